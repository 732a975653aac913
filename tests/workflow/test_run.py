import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from tests.support import QUICK, ROOT, cli, few_tracks, segment, set_options, write_segments
from tests.workflow.support import command
from tred_stages import Simulation, read_hits, read_summary
from tred_stages.store.reader import Store

pytestmark = pytest.mark.xdist_group("run")

SETTINGS = QUICK | {"response.ticks": 400, "cache.step": 0}
OPTIONS = set_options(SETTINGS)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A finished run of one input, in two shards."""
    folder = tmp_path_factory.mktemp("run")
    write_segments(folder / "a.h5", few_tracks())
    done = cli("run", "a.h5", "-o", "out", "--set", "shards=2", *OPTIONS, cwd=folder)
    assert "out/a/hits.h5" in done.stdout
    return folder


def test_the_workflow_gives_the_hits_of_the_python_interface(folder):
    hits, expected = read_hits(folder / "out/a"), Simulation(SETTINGS).run(folder / "a.h5").hits
    exact = ["event_id", "tpc", "t", "iy", "iz", "y", "z"]
    assert set(hits["event_id"]) == {2, 7, 11}
    assert hits[exact].tolist() == sorted(hits[exact].tolist()) == expected[exact].tolist()
    assert hits["charge"] == approx(expected["charge"], abs=0.1)


def test_hits_lie_under_their_track(folder):
    hits = read_hits(folder / "out/a")
    hits = hits[hits["event_id"] == 7]
    along = (hits["y"] + 3) / 4
    assert np.abs(hits["z"] - (-2 + 4 * along)).max() < 0.7
    assert np.abs(hits["t"] - (5.13 + 3 * along) / 0.159645).max() < 3.5


def test_the_summary_accounts_for_every_row_and_electron(folder):
    summary = read_summary(folder / "out/a")
    electrons, hits = summary["electrons"], read_hits(folder / "out/a")
    counts = [summary[name] for name in ("events", "segments", "skipped_segments", "hits")]
    assert counts == [3, 5, 1, len(hits)]
    assert electrons["ionized"] == approx(27 / 23.6e-6, rel=1e-9)
    fates = sum(electrons[name] for name in ("recombined", "outside", "attached", "arrived"))
    assert fates == approx(electrons["ionized"], rel=1e-9)
    assert electrons["rasterized"] == approx(electrons["arrived"], rel=1e-6)
    assert electrons["in_hits"] == approx(hits["charge"].sum(dtype=float), rel=1e-6)
    assert all(stage["compute_s"] < stage["wall_s"] for stage in summary["stages"].values())
    assert len(list((folder / "out/logs").glob("*/*.log"))) >= 10


def test_waveforms_hold_all_the_induced_charge(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    total = 0
    for event in (2, 7, 11):
        command(capsys, "waveforms", "out/a", "--event", event, "-o", "w.npz")
        with np.load(folder / "w.npz") as arrays:
            assert set(arrays) == {"event", "tick", "tpc", "iy", "iz", "tick0", "charge"}
            total += arrays["charge"].sum(dtype=float)
    assert total == approx(read_summary(folder / "out/a")["electrons"]["induced"], rel=1e-6)


def test_plain_snakemake_gives_bit_identical_hits_for_several_inputs(folder, tmp_path):
    write_segments(tmp_path / "outside.h5", [segment((90, 0, 0))])
    values = SETTINGS | {
        "inputs": [str(folder / "a.h5"), "outside.h5"],
        "output": "out",
        "shards": 2,
    }
    (tmp_path / "c.yaml").write_text("".join(f"{k}: {v}\n" for k, v in values.items()))
    command = [
        sys.executable,
        "-m",
        "snakemake",
        "--cores",
        "2",
        "--configfile",
        tmp_path / "c.yaml",
    ]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert read_hits(tmp_path / "out/a").tobytes() == read_hits(folder / "out/a").tobytes()
    assert len(read_hits(tmp_path / "out/outside")) == 0


def test_a_scan_of_the_threshold_reruns_only_the_readout(folder, tmp_path, capsys):
    out = shutil.copytree(folder / "out", tmp_path / "out")
    scan = {"shards": 2, "scan.readout.threshold": "7000,12000", "cache.keep": "convolve"}
    said = command(capsys, "run", folder / "a.h5", "-o", out, *set_options(scan), *OPTIONS)
    assert said.splitlines()[:2] == ["readout:   2 jobs done", "collect:   2 jobs done"]
    before, after = read_summary(out / "a"), read_summary(out / "readout.threshold=12000/a")
    rerun = [stage for stage, entry in after["stages"].items() if entry != before["stages"][stage]]
    assert rerun == ["readout"]
    assert after["hits"] < before["hits"]
    assert len((out / "scan.csv").read_text().splitlines()) == 3
    # The new readout stores are not kept, and those that `out/a` refers to are spared.
    kept = {store.name for store in out.glob("cache/readout/*")}
    assert kept == {Path(name).name for name in before["stores"]["readout"]}


def test_the_stages_run_by_hand(folder, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command(capsys, "response", "-o", "r.zarr", *OPTIONS)
    command(capsys, "transport", folder / "a.h5", "-o", "p.zarr", *OPTIONS)
    command(capsys, "rasterize", "p.zarr", "-o", "q.zarr")
    command(capsys, "convolve", "q.zarr", "--response", "r.zarr", "-o", "i.zarr")
    command(capsys, "readout", "i.zarr", "-o", "h.zarr")
    times = Store(tmp_path / "h.zarr").read("hits/t")
    assert sorted(times) == sorted(read_hits(folder / "out/a")["t"])
    refused = command(capsys, "readout", "q.zarr", "-o", "x.zarr", status=2)
    assert "written by the rasterize stage" in refused


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.h5"], "nowhere.h5: no such file"),
        (["short.h5"], "short.h5: the segments have no field 'dE'"),
        (["a.h5", "--set", "readout.treshold=1"], "did you mean 'readout.threshold'?"),
        (["a.h5", "--detector", "ndlr"], "did you mean 'ndlar'?"),
    ],
)
def test_a_mistake_gives_one_line_and_touches_nothing(folder, arguments, message):
    def state():
        return {path: path.stat().st_mtime_ns for path in (folder / "out").rglob("*")}

    row = segment((0, 0, 0))
    del row["dE"]
    write_segments(folder / "short.h5", [row])
    before = state()
    (line,) = cli("run", *arguments, "-o", "out", cwd=folder, status=2).stderr.splitlines()
    assert message in line
    assert state() == before


def test_planning_and_help_import_no_torch():
    modules = "tred_stages.cli.main, tred_stages.workflow.run.launch, tred_stages.stages.collect"
    code = f"import sys, {modules}; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
