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
from tred_stages.calibrate.hits.constants import CONSTANTS, Space
from tred_stages.cli.main import app
from tred_stages.errors import InputError
from tred_stages.generate.muons import muon_segments
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings

pytestmark = pytest.mark.filterwarnings("ignore:the far field is off")
STORE = Path(__file__).parents[2] / "store"
TRUE = {"transport.lifetime": 450, "readout.threshold": 5500, "readout.gain": 4.5}


def compare(path, *options, settings=QUICK):
    given = [f"--set={name}={value}" for name, value in settings.items()]
    done = CliRunner().invoke(app, ["compare", str(path), *given, *map(str, options)])
    if done.exception:
        raise done.exception
    return done.output


@pytest.fixture(scope="module")
def hits(tmp_path_factory):
    """Short, steep muons near the anode and the cathode, which say most about the lifetime."""
    random = np.random.default_rng(5)
    centre = random.uniform(-9, 9, (48, 3))
    centre[:, 0] = np.tile([-12, -12, 12, 12], 12)
    half = random.normal(size=(48, 3)) * (1, 0, 1) + (0, 4.5, 0)
    table = Simulation(QUICK, TRUE).run(muon_segments(centre - half, centre + half, random)).hits
    path = tmp_path_factory.mktemp("compare") / "hits.h5"
    with h5py.File(path, "w") as file:
        file["hits"] = table
    return path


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
