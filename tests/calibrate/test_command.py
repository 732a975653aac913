import json
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from typer.testing import CliRunner

from tests.support import QUICK, few_tracks, run_in_process, segment, set_options, write_segments
from tred_stages import InputError, read_waveforms
from tred_stages.calibrate.results import fragment, with_error
from tred_stages.cli.main import app
from tred_stages.settings.load import load_settings

TRUE = {"transport.lifetime": 800, "transport.transverse_diffusion": 11}


# The fit's model is torch's. These settings keep the compiled kernels, which differ from it by a
# few electrons, out of the reference too.
IN_TORCH = {"rasterize.precision": "float64", "convolve.precision": "float64"}


def simulate(folder, rows, events, settings):
    source = write_segments(folder / "tracks.h5", rows)
    run_in_process(settings, {"inputs": source, "output": folder})
    for event in events:
        np.savez(folder / f"{event}.npz", **read_waveforms(folder / "tracks", event))
    return source


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reference")
    simulate(folder, few_tracks(), (2, 7, 11), QUICK | TRUE | IN_TORCH)
    return folder


def calibrate(source, references, output, *options, settings=QUICK):
    arguments = ["calibrate", source, *references, "-o", output, *set_options(settings), *options]
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def changed(files, folder, change):
    arrays = dict(np.load(files / "7.npz"))
    arrays |= change(arrays)
    np.savez(folder / "changed.npz", **{n: a for n, a in arrays.items() if a is not None})
    return folder / "changed.npz"


def test_the_workflows_waveforms_give_a_fragment_of_the_true_values(files, tmp_path):
    options = ("--fit", "Lifetime, transport.transverse_diffusion", "--fit", "lifetime")
    done = calibrate(files / "tracks.h5", files.glob("*.npz"), tmp_path, *options)
    assert done.exit_code == 0
    assert "step 1: loss" in done.output
    found = load_settings(tmp_path / "calibration.yaml").transport
    assert (found.lifetime, found.transverse_diffusion) == approx((800, 11), rel=1e-3)
    record = json.loads((tmp_path / "calibration.json").read_bytes())
    assert record["events"] == [2, 7, 11]
    assert record["parameters"]["lifetime"]["value"] == approx(found.lifetime, rel=1e-8)
    assert (tmp_path / "calibration.png").read_bytes().startswith(b"\x89PNG")


def test_the_compiled_kernels_waveforms_give_the_true_values_within_half_a_percent(tmp_path):
    source = simulate(tmp_path, few_tracks(), (2, 7, 11), QUICK | TRUE)
    calibrate(source, tmp_path.glob("*.npz"), tmp_path, "--fit", "lifetime,transverse_diffusion")
    found = load_settings(tmp_path / "calibration.yaml").transport
    assert (found.lifetime, found.transverse_diffusion) == approx((800, 11), rel=5e-3)


def test_waveforms_that_were_not_rounded_leave_no_loss(tmp_path):
    source = simulate(
        tmp_path, few_tracks(), (2, 7, 11), QUICK | TRUE | IN_TORCH | {"cache.step": 0}
    )
    options = ("--fit", "lifetime,transverse_diffusion")
    assert calibrate(source, tmp_path.glob("*.npz"), tmp_path / "fit", *options).exit_code == 0
    first, *_, last = json.loads((tmp_path / "fit/calibration.json").read_bytes())["history"]
    assert last["loss"] < 1e-6 * first["loss"]


def test_rows_may_be_split_shuffled_and_of_any_length(files, tmp_path):
    def cut(arrays):
        order = np.random.default_rng(0).permutation(2 * len(arrays["charge"]))
        rows = {name: np.tile(arrays[name], 2) for name in ("tpc", "iy", "iz", "tick0")}
        part = arrays["charge"][:, 5:50].astype(np.float64)
        rows |= {"tick0": rows["tick0"] + 5, "charge": np.concatenate([0.3 * part, 0.7 * part])}
        return {name: values[order] for name, values in rows.items()}

    settings = QUICK | {"transport.transverse_diffusion": 11}
    reference = changed(files, tmp_path, cut)
    calibrate(files / "tracks.h5", [reference], tmp_path, "--fit", "lifetime", settings=settings)
    assert load_settings(tmp_path / "calibration.yaml").transport.lifetime == approx(800, rel=1e-3)


def test_wires_are_calibrated_too(tmp_path):
    wires = {"detector.name": "protodune-sp", "response.wires": 3}
    rows = [
        segment((-200, 300, 100), (-199, 301, 102), 6),
        segment((90, 90, 500), (91, 92, 501), 6),
    ]
    source = simulate(tmp_path, rows, [0], wires | TRUE)
    options = ("--fit", "lifetime,transverse_diffusion")
    calibrate(source, [tmp_path / "0.npz"], tmp_path, *options, settings=wires)
    found = load_settings(tmp_path / "calibration.yaml").transport
    assert (found.lifetime, found.transverse_diffusion) == approx((800, 11), rel=1e-3)


def test_an_unfinished_fit_keeps_its_result_and_fails(files, tmp_path):
    options = ("--fit", "lifetime", "--steps", "0")
    done = calibrate(files / "tracks.h5", [files / "7.npz"], tmp_path, *options)
    assert done.exit_code == 1
    assert "not converged" in (tmp_path / "calibration.yaml").read_text()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda a: {"event": None}, "has no array 'event' to say which of the 3 events"),
        (lambda a: {"event": 8}, "holds event 8, which .*tracks.h5 lacks"),
        (lambda a: {"iy": None}, "has no array 'iy'"),
        (lambda a: {"tick": 0.1}, "has ticks of 0.1 µs, but the response has 0.05"),
        (lambda a: {"tick": np.nan}, "'tick' must be a positive number"),
        (lambda a: {"tpc": a["tpc"] + 1}, "row 0 is on tpc 1, .* does not have"),
        (lambda a: {"iz": a["iz"] - 500}, "row 0 is on .* does not have"),
        (lambda a: {"tick0": a["tick0"][1:]}, "'tick0' has .* values, not"),
        (lambda a: {"tick0": a["tick0"] + 0.5}, "not a whole number"),
        (lambda a: {"charge": a["charge"] * np.nan}, "'charge' is not a finite number"),
        (lambda a: {"charge": a["charge"][0]}, "'charge' must be rows of ticks"),
        (lambda a: {"charge": a["charge"].astype(object)}, "pickle"),
    ],
)
def test_a_bad_reference_is_refused(files, tmp_path, change, message):
    reference = changed(files, tmp_path, change)
    with pytest.raises(InputError, match=f"changed.npz: .*{message}"):
        calibrate(files / "tracks.h5", [reference], tmp_path / "out", "--fit", "lifetime")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("references", "options", "message"),
    [
        (["7.npz", "7.npz"], ["lifetime"], "give each once"),
        (["tracks.h5"], ["lifetime"], "not a whole .npy or .npz file"),
        (["absent.npz"], ["lifetime"], "absent.npz"),
        (["7.npz"], ["life_time"], "did you mean 'lifetime'"),
        (["7.npz"], [","], "name one or more"),
        (["7.npz"], ["lifetime=5"], "--set transport.lifetime=5"),
        (["7.npz"], ["box_beta"], "transport.recombination is birks"),
        (["7.npz"], ["birks_k", "--set", "transport.birks_k=0"], "cannot start from 0"),
        (["7.npz"], ["drift_speed", "--set", "transport.drift_speed=1.6"], "between 0.02 and 1"),
    ],
)
def test_bad_arguments_are_refused(files, tmp_path, references, options, message):
    with pytest.raises(InputError, match=message):
        calibrate(files / "tracks.h5", [files / r for r in references], tmp_path, "--fit", *options)


def test_a_fragment_brings_its_model_and_keeps_warnings_as_comments(tmp_path):
    parameters = {
        "box_beta": {"value": 1e-7, "error": None, "unit": "u"},
        "lifetime": {"value": 123456789.0, "error": 3.0, "unit": "µs"},
    }
    text = fragment({"parameters": parameters, "warnings": ["a\nseed: 5\x07\udcff.npz"]}, "box")
    Path(tmp_path, "a.yaml").write_text(text, encoding="utf-8")
    settings = load_settings(tmp_path / "a.yaml")
    found = settings.transport
    assert (found.recombination, found.box_beta, found.lifetime) == ("box", 1e-7, 123456789)
    assert settings.seed == 0


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2198.4927, 0.113, "2198.49 ± 0.11 µs"),
        (2198.4927, 340.0, "2198 ± 340 µs"),
        (4.0, 0.0123, "4.000 ± 0.012 µs"),
        (4.0, None, "4 µs (not determined)"),
    ],
)
def test_a_value_is_shown_to_the_digits_of_its_error(value, error, text):
    assert with_error({"value": value, "error": error, "unit": "µs"}) == text
