"""The built-in wire detectors, and the configs of the others."""

from copy import deepcopy

import numpy as np
import pytest

from tests.support import ROOT, segment, segments
from tests.wire_support import PROTODUNE
from tred_stages import InputError, Simulation
from tred_stages.detector.wires.digitiser import pulse, pulse_width
from tred_stages.detector.wires.presets import WIRE_PRESETS
from tred_stages.formats.wirecell.wires import read_wires
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings

FILES = {
    "protodune-sp": "protodune-wires-larsoft-v4",
    "protodune-hd": "protodunehd-wires-larsoft-v1",
    "dune-hd": "dune10kt-1x2x6-wires-larsoft-v1",
}


@pytest.mark.parametrize("name", WIRE_PRESETS)
def test_a_presets_wires_and_channels_are_those_of_wire_cells_file(data, name):
    path = data / "wirecell" / f"{FILES[name]}.json.bz2"
    ours, theirs = WIRE_PRESETS[name].wires(), deepcopy(read_wires(path))
    # The far detector's file lists some of the shortest wires out of turn.
    for plane in range(ours.plane.max() + 1):
        rows = np.flatnonzero(theirs.plane == plane)
        _, y, z = np.diff(ours.ends[rows[500 % len(rows)]], axis=0)[0]
        place = theirs.ends[rows].mean(1) @ [0, -z, y]
        order = rows[np.argsort(place * np.sign(place[-1] - place[0]))]
        theirs.ends[rows], theirs.channel[rows] = theirs.ends[order], theirs.channel[order]
    for column in ("plane", "anode", "channel"):
        assert np.array_equal(getattr(ours, column), getattr(theirs, column))
    along = ours.ends[:, 1:] - ours.ends[:, :1]
    along /= np.linalg.norm(along, axis=2, keepdims=True)
    distance = np.linalg.norm(np.cross(theirs.ends - ours.ends[:, :1], along), axis=2)
    assert distance.max() < 0.02 * 0.4667

    given = ({}, {"detector.wires": path})
    built, read = (resolve(load_settings({"detector.name": name}, g)).detector for g in given)
    assert np.array_equal(built.wiring.rows, read.wiring.rows)
    # In the far detector's file, the last U wire of each face overhangs the frame by 1.3 mm.
    overhang = 0.13 * (name == "dune-hd")
    assert built.wiring.length == pytest.approx(read.wiring.length, abs=0.01 + overhang)
    for a, b in zip(built.tpcs, read.tpcs, strict=True):
        assert (*a.low, *a.high) == pytest.approx((*b.low, *b.high), abs=0.01)


@pytest.mark.parametrize(
    ("name", "tpcs", "channels", "drift"),
    [("protodune-hd", 4, 10_240, 352.942), ("dune-hd", 24, 30_720, 359.9)],
)
def test_a_preset_needs_no_file_and_gets_no_notice(name, tpcs, channels, drift):
    setup = resolve(load_settings({"detector.name": name}))
    assert [tpc.high[0] - tpc.low[0] for tpc in setup.detector.tpcs] == pytest.approx(
        [drift] * tpcs
    )
    assert setup.detector.wiring.channel.tolist() == list(range(channels))
    assert (setup.digitiser.bits, len(setup.groups), setup.notices) == (14, 3, ())


def test_a_presets_electronics_yield_to_the_user_and_change_with_the_preset():
    def electronics(*sources):
        given = load_settings(*sources).continuous
        return given.period, given.bits, given.post_gain

    hd = {"detector.name": "ProtoDUNE-HD"}
    assert electronics(hd) == electronics(ROOT / "config" / "config.yaml", hd) == (0.512, 14, 1)
    assert electronics({"continuous.bits": 12}, hd) == (0.512, 12, 1)
    assert electronics(load_settings(), hd) == (0.512, 14, 1)
    assert electronics(load_settings(hd, {"continuous.bits": 10}), PROTODUNE) == (0.5, 10, 1.1365)


# From Wire-Cell's parameters: counts for the area of 1 fC in mV µs, and the baseline of W.
COLD = 14 * 2.7918
ELECTRONICS = {
    "protodune-sp": (COLD * 1.1365 * 4096 / 1400, 900.2),
    "protodune-hd": (COLD * 16384 / 1400, 3601.0),
    "dune-hd": (COLD * 1.1365 * 16384 / 1400, 3601.0),
    "iceberg": (COLD * 2 / 2.2 * 16384 / 1400, 2340.6),
    "dune-vd": (COLD * 11 / 14 * 4096 / 2000, 409.6),
    "protodune-vd": (COLD * 7.8 / 14 * 16384 / 1400, 3601.0),
    "icarus": (1 / 0.0321, 399.1),  # its calibration, in fC per count and µs
    "microboone": (COLD * 1.2 * 4096 / 2000, 473.1),
    "sbnd": (COLD * 4096 / 1800, 650.8),
}


@pytest.mark.parametrize("name", ELECTRONICS)
def test_each_config_is_found_by_name_and_gives_its_detectors_counts(small, name):
    files = {each: small[each] for each in ("detector.wires", "response.file")}
    setup = resolve(load_settings(name, files))
    area, baseline = ELECTRONICS[name]
    assert setup.digitiser.gain * setup.digitiser.period * 6241.5 == pytest.approx(area, rel=2e-3)
    assert setup.digitiser.channels["baseline"][-1] == pytest.approx(baseline, abs=0.1)
    assert not [notice for notice in setup.notices if "electronics" in notice]


def test_a_config_without_its_wires_file_asks_for_it():
    with pytest.raises(InputError, match=r"give its wires file as detector\.wires"):
        resolve(load_settings("sbnd"))


def test_a_wires_file_with_the_default_electronics_gets_a_notice(small):
    wires = {"detector.wires": small["detector.wires"], "continuous.period": 0.512}
    (notice,) = resolve(load_settings(wires)).notices
    assert "wires.json.bz2: is read out with the default electronics" in notice
    assert resolve(load_settings(wires, {"continuous.bits": 14})).notices == ()


def test_the_warm_pulse_has_the_height_and_the_area_of_its_formula():
    time = np.arange(1300) * 0.01
    expected = (1 - np.exp(-0.405 * (time / 1.3) ** 2)) * np.exp(-0.125 * (time / 1.3) ** 2)
    found = pulse(1.3, 0.01, "warm") * pulse_width(1.3, "warm") / 0.01
    assert found[:1300] == pytest.approx(expected, abs=1e-5)


def test_protodune_hd_gives_the_counts_of_its_14_bits():
    quiet = {"detector.name": "protodune-hd", "readout.noise": False, "response.wires": 1}
    result = Simulation(quiet, {"device": "cpu"}).run(segments(segment((300, 300, 100))))
    on_w = result.regions[result.regions["channel"] % 2560 >= 1600]
    area = (on_w["adc"] - 3601.0).sum() * 0.512
    femtocoulombs = result.summary["electrons"]["arrived"] / 6241.5
    assert area / femtocoulombs == pytest.approx(ELECTRONICS["protodune-hd"][0], rel=0.01)
