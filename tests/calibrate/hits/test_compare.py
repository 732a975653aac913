"""The command, on the hits of muons that were simulated with known constants."""

import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import yaml
from typer.testing import CliRunner

from tests.support import QUICK
from tred_stages import Simulation
from tred_stages.calibrate.hits.anodes import Anodes
from tred_stages.calibrate.hits.cleaning import clean
from tred_stages.calibrate.hits.constants import CONSTANTS, Space
from tred_stages.calibrate.hits.recorded import reconcile
from tred_stages.cli.main import app
from tred_stages.errors import InputError
from tred_stages.formats.hits.reader import read_hit_file
from tred_stages.generate.cosmics import crossing_muons
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings
from tred_stages.transport.tables import Segments

pytestmark = pytest.mark.filterwarnings("ignore:the far field is off")
STORE = Path(__file__).parents[2] / "store"
TRUE = {"transport.lifetime": 450, "readout.threshold": 5500, "readout.gain": 4.5}


def compare(path, *options, settings=QUICK):
    given = [f"--set={name}={value}" for name, value in settings.items()]
    done = CliRunner().invoke(app, ["compare", str(path), *given, *map(str, options)])
    if done.exception:
        raise done.exception
    return done.output


def write_hits(path, true):
    """Short, steep muons near the anode and the cathode, which say most about the lifetime."""
    random = np.random.default_rng(5)
    centre = random.uniform(-9, 9, (48, 3))
    centre[:, 0] = np.tile([-12, -12, 12, 12], 12)
    half = random.normal(size=(48, 3)) * (1, 0, 1) + (0, 4.5, 0)
    muons = Segments.from_numpy(crossing_muons(centre - half, centre + half, random), "cpu")
    with h5py.File(path, "w") as file:
        file["hits"] = Simulation(QUICK, true).run(muons).hits
    return path


@pytest.fixture(scope="module")
def hits(tmp_path_factory):
    return write_hits(tmp_path_factory.mktemp("compare") / "hits.h5", TRUE)


def test_the_fit_finds_a_leak(tmp_path):
    path = write_hits(tmp_path / "hits.h5", {"readout.leak_time": 6})
    compare(path, "--fit", "leak_time", "-o", tmp_path)
    found = json.loads((tmp_path / "comparison.json").read_text())["fit"]["parameters"]["leak_time"]
    assert abs(found["value"] - 6) < 3 * found["error"] < 3


def test_the_fit_finds_the_true_constants_from_the_presets(hits, tmp_path):
    output = compare(hits, "--fit", "lifetime,readout.threshold", "--fit", "gain", "-o", tmp_path)
    result = json.loads((tmp_path / "comparison.json").read_text())
    fitted = load_settings(tmp_path / "calibration.yaml").model_dump()
    for setting, true in TRUE.items():
        section, name = setting.split(".")
        found = result["fit"]["parameters"][name]
        assert fitted[section][name] == found["value"]
        assert abs(found["value"] - true) < 3 * found["error"] < abs(found["start"] - true) * 1.5
    assert set(yaml.safe_load((tmp_path / "calibration.yaml").read_text())) == {
        "transport",
        "readout",
    }
    assert result["fit"]["tracks"] + result["compared"]["tracks"] == result["counts"]["tracks"]
    for name in ("hits_per_cm", "hits_per_pixel", "dqdx_median", "first_hit_median"):
        figure = result["figures"][name]
        assert abs(figure["simulated"] - figure["measured"]) < 4 * figure["error"]
    assert "step 1:" in output
    assert "gain trades against recombination" in output
    assert (tmp_path / "comparison.png").stat().st_size > 50_000


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--tracks", 4], "too few tracks: 4 .* a comparison needs 5"),
        (["--tracks", 19, "--fit", "gain"], "a fit needs 20"),
        (["--fit", "treshold"], "did you mean 'threshold'"),
        (["--fit", "gain=4"], "--set readout.gain=4"),
        (["--file-gain", 4], "holds ADC values"),
        (["--file-gain", 0.004], "must be in mV per 1000 electrons"),
        (["--set", "readout.scheme=qpix"], "not for qpix"),
        (["--tracks", 5, "--set", "readout.threshold=1e6"], "no simulated muon"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(hits, tmp_path, options, cause):
    with pytest.raises(InputError, match=cause):
        compare(hits, "-o", tmp_path, *options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("version", ["version1", "version2"])
@pytest.mark.parametrize(
    ("name", "value"),
    [("v_ref", 1568.0), ("pedestal", 600.0), ("adc_counts", 128), ("adc_rounding", "floor")],
)
def test_our_own_hits_are_decoded_only_with_the_adc_that_made_them(tmp_path, version, name, value):
    path = shutil.copy(STORE / version / "results/a/hits.h5", tmp_path)
    with h5py.File(path, "a") as file:
        settings = json.loads(file.attrs["settings"])
        if "detector" in file.attrs and name != "adc_rounding":
            detector = json.loads(file.attrs["detector"])
            for tpc in detector["tpcs"]:
                tpc["electronics"][name] = value
            file.attrs["detector"] = json.dumps(detector)
        else:
            settings["readout"][name] = value
            file.attrs["settings"] = json.dumps(settings)
    given = {"detector.name": settings["detector"]["name"]}
    with pytest.raises(InputError, match=f"made with readout.{name}={value};"):
        compare(path, "-o", tmp_path, settings=given)
    with pytest.raises(InputError, match="too few tracks"):
        compare(path, "-o", tmp_path, settings=given | {f"readout.{name}": value})


@pytest.mark.parametrize(
    ("readout", "cause"),
    [({"scheme": "qpix"}, "these are qpix's"), ({"pedestals_file": "p.npz"}, "_file=p.npz")],
)
def test_our_own_hits_of_another_readout_are_refused(hits, tmp_path, readout, cause):
    path = shutil.copy(hits, tmp_path)
    with h5py.File(path, "a") as file:
        file.attrs["settings"] = json.dumps({"readout": readout})
    with pytest.raises(InputError, match=cause):
        compare(path, "-o", tmp_path)


def test_any_seed_and_any_files_name_will_do(hits, tmp_path):
    path = shutil.copy(hits, tmp_path / os.fsdecode(b"\xe9t\xe9 $x^$.h5"))
    compare(path, "--tracks", 5, "--set", "seed=-1", "-o", tmp_path)
    assert json.loads((tmp_path / "comparison.json").read_text())["compared"]["tracks"] == 5
    assert (tmp_path / "comparison.png").stat().st_size > 50_000


def as_flow(hits, path, gain=4.522, **recorded):
    """The hits as ndlar_flow would give them, from the singlecube's ADC of 288 to 1300 mV."""
    with h5py.File(hits) as file:
        rows = file["hits"][:]
    cycles, millivolts = (rows["t"] - 2) / 0.1, rows["adc"] / 256 * (1300 - 288) + 288 - 580
    columns = {"x": -15.13 + 0.016 * cycles, "y": rows["y"], "z": rows["z"], "t_drift": cycles}
    columns |= {"Q": millivolts / gain, "io_group": np.ones(len(rows), int)}
    events = np.arange(rows["event_id"].max() + 1)
    with h5py.File(path, "w") as file:
        table = np.rec.fromarrays(list(columns.values()), names=list(columns))
        file["charge/calib_prompt_hits/data"] = table
        file["charge/events/data"] = np.rec.fromarrays([events, 0 * events], names="id,ts_start")
        file["combined/t0/data"] = np.rec.fromarrays([0 * events, 1 + 0 * events], names="ts,type")
        file["charge/events/ref/combined/t0/ref"] = np.c_[events, events]
        links = np.c_[rows["event_id"], np.arange(len(rows))]
        file["charge/events/ref/charge/calib_prompt_hits/ref"] = links
        file.create_group("run_info").attrs.update(recorded)
        file.create_group("lar_info").attrs.update(recorded)
    return path


def reconciled(path, settings=None, gain=None):
    return reconcile(read_hit_file(path), resolve(load_settings(QUICK, settings or {})), gain)


def cleaned(path, settings=None, gain=None):
    agreed = reconciled(path, settings, gain)
    return clean(agreed.file, Anodes(agreed.setup)).hits


@pytest.mark.parametrize(
    ("gain", "stated", "settings"),
    [(4.522, None, {}), (4.0, 4.0, {}), (4.522, None, {"readout.adc_rounding": "floor"})],
)
def test_the_same_hits_are_alike_from_every_format(hits, tmp_path, gain, stated, settings):
    flow = as_flow(hits, tmp_path / "flow.h5", gain, is_mc=True)
    theirs, ours = cleaned(flow, settings, stated), cleaned(hits, settings)
    for name in ours.dtype.names:
        assert theirs[name] == pytest.approx(ours[name], rel=1e-9)
    said = "".join(reconciled(flow, settings, stated).notices)
    assert ("assumed to be decoded at 4.522 mV/ke" in said) == (stated is None)


def test_a_csv_is_at_the_detectors_gain_unless_another_is_stated(tmp_path):
    (path := tmp_path / "a.csv").write_text("event_id,y,z,t,charge\n0,0.2217,0.2217,50,8000\n")
    assert "the detector's 4 mV/ke" in reconciled(path).notices[0]
    assert cleaned(path, gain=5)["charge"] - cleaned(path)["charge"] == pytest.approx([2000])


def test_simulated_packets_without_a_time_offset_keep_their_times(hits, tmp_path):
    flow = as_flow(hits, tmp_path / "flow.h5", is_mc=True)
    earlier = cleaned(flow, {"export.timestamp_offset": 0})["t"]
    assert earlier == pytest.approx(cleaned(flow)["t"] - 2)


def test_a_files_field_is_used_unless_the_settings_contradict_it(hits, tmp_path):
    flow = as_flow(hits, tmp_path / "flow.h5", e_field=0.0262, v_drift=[1.3])
    agreed = reconciled(flow)
    assert agreed.setup.detector.tpcs[0].medium.field == 0.262
    assert agreed.adopted == {"transport.field": 0.262}
    assert "set transport.drift_speed=0.13" in agreed.contradictions[0]
    assert not reconciled(flow, {"transport.drift_speed": 0.13}).contradictions
    agreed = reconciled(flow, {"transport.field": 0.5})
    assert agreed.setup.detector.tpcs[0].medium.field == 0.5
    assert "0.262 kV/cm, but the simulation has 0.5" in agreed.contradictions[0]


def test_a_comparison_records_its_assumptions_and_leaves_no_older_fit(hits, tmp_path):
    flow, older = as_flow(hits, tmp_path / "flow.h5", v_drift=1.5), tmp_path / "calibration.yaml"
    older.write_text("# Fitted by tred-stages compare.\nreadout: {gain: 4.5}\n")
    compare(flow, "--tracks", 5, "-o", tmp_path, "-c", older)
    assert older.exists()
    output = compare(flow, "--tracks", 5, "-o", tmp_path)
    assert not older.exists()
    result = json.loads((tmp_path / "comparison.json").read_text())
    assert "4.522" in result["notices"][0]
    assert f"warning: {result['warnings'][-1]}" in output
    assert "drift speed of 0.15 cm/µs" in output


def test_a_fitted_hold_keeps_the_measured_least_gap():
    setup = resolve(load_settings(QUICK))
    space = Space(list(CONSTANTS), setup, 14)
    start = space.changes(space.start)
    assert (start["readout.hold_cycles"], start["readout.busy_cycles"]) == (4, 9)
    assert (start["transport.lifetime"], start["response.pad"]) == (2200, 0.8)
    for limit in (space.low, space.high):
        front = resolve(load_settings(QUICK, space.changes(limit))).detector.tpcs[0].electronics
        assert front.hold_cycles + front.busy_cycles + 1 == 14


@pytest.mark.parametrize("name", sorted(set(CONSTANTS) - {"threshold_spread"}))
def test_an_error_is_carried_to_the_value(name):
    constant = CONSTANTS[name]
    at = constant.position(0.7 * constant.high)
    moved = abs(constant.value(at * (1 + 1e-6)) - constant.value(at))
    assert constant.error(at, 1e-6 * at) == pytest.approx(moved, rel=1e-3)
