import json

import pytest
import torch
from matplotlib.image import imread
from pytest import approx
from torch.profiler import record_function
from typer.testing import CliRunner

from tests.support import QUICK, few_tracks, segment, set_options, write_segments
from tred_stages import InputError
from tred_stages.cli.main import app
from tred_stages.settings.load import load_settings
from tred_stages.sparse import Blocks
from tred_stages.studies.catalog import study_names
from tred_stages.studies.context import paper_settings
from tred_stages.studies.deviation import deviations, largest_charge, window_deviations
from tred_stages.studies.measure import operations, peak_mb, spread
from tred_stages.studies.runner import run_study


@pytest.fixture
def tracks(tmp_path):
    return write_segments(tmp_path / "a $x^$ b.h5", few_tracks())


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_the_command_writes_numbers_and_a_figure(tmp_path, tracks):
    invoke("study", "Occupancy", "-o", tmp_path / "out", "--input", tracks, *set_options(QUICK))
    result = json.loads((tmp_path / "out" / "occupancy.json").read_text())
    assert result["input"]["name"] == tracks.name
    assert result["settings"]["detector"]["name"] == "singlecube"
    assert result["versions"]["torch"].startswith(torch.__version__.partition("+")[0])
    assert result["machine"]["cores"] >= 1
    assert imread(tmp_path / "out" / "occupancy.png").std() > 0.05
    assert not list((tmp_path / "out").glob(".*"))


def test_the_command_lists_the_studies():
    lines = invoke("study").output.splitlines()
    assert [line.split()[0] for line in lines] == study_names()
    assert {"bin-size", "runtime-share", "speed"} < set(study_names())
    assert all(len(line.split()) > 3 for line in lines)


def test_a_study_is_measured_again_exactly_when_something_changed(tmp_path, tracks):
    def finished(*settings, **options):
        options = {"input": tracks} | options
        return run_study("occupancy", tmp_path, QUICK, *settings, **options)["finished"]

    first = finished()
    (tmp_path / "occupancy.png").unlink()
    assert finished() == first
    assert (tmp_path / "occupancy.png").exists()
    assert finished({"inputs": [tracks]}, input=None) == first
    others = [finished({"seed": 1}), finished(quick=True), finished(force=True)]
    for path in (tmp_path / "cache" / "studies").iterdir():
        path.write_text("{")
    others.append(finished())
    write_segments(tracks, few_tracks()[:2])
    assert len({first, *others, finished()}) == 6


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("sped", {}, "did you mean 'speed'"),
        ("speed", {"input": "absent.h5"}, "absent.h5"),
        ("speed", {"peer": "absent"}, "no such folder"),
        ("speed", {"peer": "."}, "not a checkout of WireCell/tred"),
        ("occupancy", {"input": "far.h5"}, "no charge in the detector singlecube.*--detector"),
        ("scaling", {"input": "far.h5"}, "no charge in the detector singlecube"),
        ("batching", {"input": "far.h5"}, "no charge in the detector singlecube"),
        ("speed", {"input": "point.h5"}, "no length"),
    ],
)
def test_mistakes_are_named(tmp_path, name, options, message):
    write_segments(tmp_path / "far.h5", [segment((500, 0, 0), (501, 0, 0))])
    write_segments(tmp_path / "point.h5", [segment((0, 0, 0))])
    paths = {option: tmp_path / value for option, value in options.items()}
    with pytest.raises(InputError, match=message):
        run_study(name, tmp_path / "out", QUICK, quick=True, **paths)
    assert not list(tmp_path.glob("out/*.json"))


def test_the_users_own_settings_overlay_the_papers():
    settings = paper_settings(load_settings({"convolve.batch_blocks": 7, "seed": 3}), {"seed": 4})
    assert (settings.convolve.method, settings.convolve.batch_blocks) == ("full_fft", 7)
    assert settings.seed == 4


def test_peak_memory_counts_what_is_held_at_once():
    def work():
        both = [torch.empty(10**6), torch.empty(500_000)]
        both.clear()
        torch.empty(10**6)

    assert peak_mb(work, torch.device("cpu")) == approx(6)


def test_time_goes_to_the_operations_that_ran():
    def work():
        with record_function("outer"), record_function("inner"):
            torch.zeros(1000)

    found = operations(work, ["outer", "inner", "absent"], 2)
    assert found["outer"]["max"] >= found["inner"]["max"] > found["absent"]["max"] == 0
    assert spread([3, 1, 8]) == {"median": 3, "min": 1, "max": 8, "values": [3, 1, 8]}


def test_deviation_accumulates_along_an_electrode_and_not_beyond():
    def signal(*rows):
        corners, data = zip(*rows, strict=True)
        return Blocks.from_rows(torch.tensor(corners), torch.tensor(data, dtype=torch.float32))

    found = signal(([0, 0], [1, 1]), ([0, 8], [5, -4]), ([1, -2], [0, 2]))
    reference = signal(([0, 0], [1, 0]), ([2, 4], [-9, 6]))
    assert deviations(found, reference).tolist() == [6, 2, 9]
    assert deviations(found, reference, every=2).tolist() == [2, 2, 3]
    assert window_deviations(found, reference, 1).tolist() == [5, 2, 9]
    assert window_deviations(found, reference, 2).tolist() == [1, 2, 3]
    assert largest_charge(found) == 3


def test_a_stage_writes_a_trace_when_asked(tmp_path, tracks):
    options = [*set_options(QUICK), "-o", tmp_path / "pieces.zarr"]
    invoke("transport", tracks, *options)
    assert not list(tmp_path.glob("*.json"))
    options = ["--set", "rasterize.method=closed_form", "-o", tmp_path / "charge.zarr"]
    invoke("rasterize", tmp_path / "pieces.zarr", *options, "--profile")
    events = json.loads((tmp_path / "charge.trace.json").read_text())["traceEvents"]
    assert {"effective charge", "binning charge", "aten::erf"} < {e.get("name") for e in events}
