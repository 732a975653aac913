import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from tests.larnd import decoder, real_files, small_files, small_layout
from tests.readout.support import IDEAL, module, pulses, read_out
from tests.support import QUICK, run_in_process, segment, write_segments
from tred_stages import InputError
from tred_stages.formats.larndsim.channels import read_bad_channels, read_pixel_table
from tred_stages.resolve.pixels.channels import Status, read_pixel_files
from tred_stages.results.summary import read_summary

COULOMBS = 1.602176634e-19


def table(path, keys=(0,), values=(6000.0,), default=7000.0):
    np.savez(path, keys=np.array(keys), values=np.array(values), default=np.array([default]))
    return path


def listing(path, channels):
    path.write_text(json.dumps(channels))
    return path


@pytest.mark.parametrize("unit", [1, COULOMBS])
def test_each_pixel_triggers_at_its_own_threshold(tmp_path, unit):
    keys = [5 + 140 * (3 + 280 * 1), 3 + 140 * 5]
    path = table(tmp_path / "t.npz", keys, np.array([1050, 9050]) * unit, default=4050)
    current = pulses([100.0] * 110, pixels=[(0, 3, 5), (0, 5, 3), (1, 3, 5)])
    hits = read_out(current, thresholds_file=path, **IDEAL)
    first = {(tpc, iy): t for tpc, iy, t in hits[["tpc", "iy", "t"]].tolist()[::-1]}
    assert first == approx({(1, 3): 1.1 + 1.8, (0, 3): 4.1 + 1.8, (0, 5): 9.1 + 1.8})


@pytest.mark.parametrize("unit", [1, 1e-3, 1e-12])
def test_gains_and_pedestals_set_each_pixels_adc(tmp_path, unit):
    gains = table(tmp_path / "g.npz", [1], [8 * unit], default=4 * unit)
    pedestals = table(tmp_path / "p.npz", [2], [400.0], default=580)
    hits = read_out(pulses([2e4], pixels=3), gains_file=gains, pedestals_file=pedestals, **IDEAL)
    assert hits["charge"] == approx(2e4)
    assert hits["adc"].tolist() == [round((mv - 288) * 256 / 1012) for mv in (660, 740, 480)]


def test_the_2x2_has_a_file_per_module_with_its_own_pixels_and_the_global_tpc(tmp_path):
    sizes = [(280, 140), (280, 140), (320, 160), (280, 140)]
    paths = [
        table(tmp_path / f"{m}.npz", [9 + nz * (7 + ny * (2 * m + 1))], [1000.0], default=1e5)
        for m, (ny, nz) in enumerate(sizes)
    ]
    current = pulses([2000.0], pixels=[(tpc, 7, iz) for tpc in range(8) for iz in (8, 9)])
    detector = {"detector.name": "2x2"}
    hits = read_out(current, detector=detector, thresholds_file=paths, **IDEAL)
    assert hits[["tpc", "iz"]].tolist() == [(1, 9), (3, 9), (5, 9), (7, 9)]
    for wrong, cause in [
        (paths[0], "one file per module"),
        (paths[:3], "lists 3 files, but the detector has 4 modules"),
        (paths[::-1], "made for another detector or module"),
    ]:
        with pytest.raises(InputError, match=cause):
            module(detector=detector, thresholds_file=wrong)


def test_pixels_that_take_the_default_and_a_setting_that_gives_way_get_notices(tmp_path):
    notices = module(thresholds_file=table(tmp_path / "t.npz"), threshold=5000)[1].notices
    assert "78,399 of 78,400 pixels are not listed" in notices[0]
    assert "readout.threshold has no effect" in notices[1]


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"keys": [0, 1], "values": [6e3, np.nan]}, "values, row 1: .* not nan"),
        ({"values": [-5.0]}, "must be a positive number"),
        ({"values": [6.0]}, "6 is no threshold in electrons or coulombs"),
        ({"keys": [0, 1]}, "lists of one length"),
        ({"keys": [-1]}, "keys, row 0"),
        ({"keys": [0.5]}, "keys, row 0"),
        ({"keys": [3, 3], "values": [6e3, 7e3]}, "key 3 has two different values"),
        ({"keys": [0, 78_400], "values": [6e3, 7e3]}, "another detector"),
        ({"default": np.inf}, "default"),
        ({"values": [None]}, "pickle"),
    ],
)
def test_a_bad_table_is_refused_with_its_name_and_the_cause(tmp_path, arrays, cause):
    with pytest.raises(InputError, match=rf"t\.npz: .*{cause}"):
        module(thresholds_file=table(tmp_path / "t.npz", **arrays))


@given(st.data())
def test_a_damaged_table_is_read_right_or_refused(tmp_path_factory, data):
    path = table(tmp_path_factory.mktemp("damaged") / "t.npz", [4, 2], [6000.0, 5000.0])
    content = bytearray(path.read_bytes())
    content[data.draw(st.integers(0, len(content) - 1))] ^= data.draw(st.integers(1, 255))
    path.write_bytes(content)
    try:
        found = read_pixel_table(path, "threshold")
    except InputError as error:
        assert "t.npz" in str(error)
    else:
        assert (found.keys.tolist(), found.values.tolist()) == ([2, 4], [5000, 6000])


@pytest.mark.parametrize(
    "channels", [[1], {"1-1": [0]}, {"1-1-300": [0]}, {"1-1-11": [64]}, {"1-1-11": 3}]
)
def test_a_bad_list_of_channels_is_refused(tmp_path, channels):
    with pytest.raises(InputError, match=r"bad\.json: "):
        read_bad_channels(listing(tmp_path / "bad.json", channels))


def test_bad_channels_need_a_layout(tmp_path):
    with pytest.raises(InputError, match=r"needs detector\.layout"):
        module(bad_channels_file=listing(tmp_path / "bad.json", {}))


def switched_off(setup):
    """The anode's x, y and z of each pixel on a bad channel."""
    status = read_pixel_files(setup.settings, setup.detector).status
    status = status.reshape(-1, *setup.detector.planes[0].shape)
    return [
        [tpc.anode, *(np.add(tpc.planes[0].origin, (pixel + 0.5) * tpc.planes[0].pitch))]
        for tpc, anode in zip(setup.detector.tpcs, status, strict=True)
        for pixel in np.argwhere(anode == Status.BAD_CHANNEL)
    ]


def in_order(places):
    return np.array(sorted(np.round(places, 4).tolist()))


def test_hits_on_bad_channels_and_on_pixels_without_one_are_lost_and_counted(tmp_path):
    positions = small_layout()["chip_channel_to_position"]
    del positions[11_009]
    detector = small_files(tmp_path, layout={"chip_channel_to_position": positions})
    channels = {"5-4-12": [0, 63], "1-1-11": [2], "9-9-99": [1], "All": [5]}
    bad = listing(tmp_path / "bad.json", channels)
    readout, setup = module(detector=detector, bad_channels_file=bad, **IDEAL)
    hits, ledger = readout.read(pulses([1e4], pixels=list(np.ndindex(4, 16, 16))))
    assert (ledger["lost_no_channel"], ledger["lost_bad_channel"]) == (8, 3)
    assert ledger["hits"] == len(hits) == 1024 - 11
    decode = decoder(detector)
    places = [decode(5, 4, 12, 0), decode(5, 4, 12, 63), decode(1, 1, 11, 2)]
    assert in_order(switched_off(setup)) == approx(in_order(places))
    assert "1 of its 4 bad channels read no pixel" in setup.notices[-2]
    assert "'All' is passed over" in setup.notices[-1]


def test_module_0s_own_files(data):
    folder, detector = data / "geometry", real_files(data, "module0")
    thresholds, bad = (
        folder / "module0-fake_thresholds-6ke.npz",
        folder / "module0_bad_channels.json",
    )
    _, setup = module(detector=detector, thresholds_file=thresholds, bad_channels_file=bad)
    files, given = read_pixel_files(setup.settings, setup.detector), np.load(thresholds)
    assert files.values["threshold"][given["keys"]] == approx(given["values"] / COULOMBS, rel=1e-6)
    assert (files.status == Status.NO_CHANNEL).sum() == 735
    decode, places = decoder(detector), []
    for key, channels in json.loads(bad.read_text()).items():
        for channel in set(channels) if key != "All" else ():
            with suppress(KeyError):
                places.append(decode(*map(int, key.split("-")), channel))
    assert len(places) > 1000
    assert in_order(switched_off(setup)) == approx(in_order(places), abs=1e-3)


def test_the_content_of_each_file_is_in_the_readouts_key_and_lost_hits_in_the_summary(tmp_path):
    rows = [segment((-9, -3, -3), (-8, 3, 3), energy=20.0)]
    settings = QUICK | small_files(tmp_path) | {"output": tmp_path / "out"}
    del settings["detector.name"]
    settings["inputs"] = [write_segments(tmp_path / "a.h5", rows)]
    settings["readout.thresholds_file"] = table(tmp_path / "t.npz")
    settings["readout.bad_channels_file"] = listing(tmp_path / "bad.json", {})
    run_in_process(settings)
    hits = read_summary(tmp_path / "out" / "a")["hits"]

    listing(tmp_path / "bad.json", {"1-1-11": list(range(64))})
    assert [job.stage for job in run_in_process(settings)] == ["readout", "collect"]
    summary = read_summary(tmp_path / "out" / "a")
    assert 0 < summary["lost_hits"]["bad_channel"] == hits - summary["hits"]

    chips = {tile: {11: 1000 + tile} for tile in (1, 2)} | {3: {11: 2003}, 4: {11: 2004}}
    for change in (
        lambda: table(tmp_path / "t.npz", default=6000),
        lambda: small_files(tmp_path, layout={"tile_chip_to_io": chips}),
        lambda: small_files(
            tmp_path, {"module_to_io_groups": {1: [2, 1], 2: [3, 4]}}, {"tile_chip_to_io": chips}
        ),
    ):
        change()
        assert [job.stage for job in run_in_process(settings)] == ["readout", "collect"]
    lost = read_summary(tmp_path / "out" / "a")["lost_hits"]
    assert lost["no_channel"] > 0 == lost["bad_channel"]
