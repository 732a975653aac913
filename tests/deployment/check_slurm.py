"""The workflow through a real Slurm. `make test-slurm` starts one and runs this file."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

from tests.manual import blocks
from tests.support import QUICK, ROOT, cli, few_tracks, run_in_process, set_options, write_segments
from tred_stages import read_hits

if "TRED_STAGES_TEST_CLUSTER" not in os.environ:
    pytest.exit("these tests cancel jobs, so they run only under `make test-slurm`", 1)

SETTINGS = QUICK | {"response.ticks": 400, "memory_gb": 2}
SITE = """
default-resources:
  slurm_partition: {partition}
slurm-status-command: squeue # there is no accounting here
slurm-init-seconds-before-status-checks: 1
seconds-between-status-checks: 1
"""
PATIENCE = 900  # s


def queue():
    """The jobs that Slurm has been given."""
    formats = {"id": "%i", "name": "%k", "state": "%T", "on": "%P"}
    formats |= {"cores": "%c", "memory": "%m", "time": "%l"}
    command = ["squeue", "--noheader", "--states=all", "--sort=i", "-o", "|".join(formats.values())]
    lines = subprocess.check_output(command, text=True).splitlines()
    return [dict(zip(formats, line.split("|"), strict=True)) for line in lines]


@pytest.fixture
def submitted():
    """A function that lists this test's jobs, of a rule or group whose name starts as given."""
    before = len(queue())
    return lambda name="": [j for j in queue()[before:] if j["name"].startswith(f"rule_{name}")]


def site_profile(folder, partition="other"):
    (folder / "site.yaml").write_text(SITE.format(partition=partition))
    return folder / "site.yaml"


def on_slurm(folder, partition="other"):
    return ["--profile", "slurm", "--profile", site_profile(folder, partition).name]


@contextmanager
def running(*arguments, cwd):
    with subprocess.Popen([sys.executable, "-m", *map(str, arguments)], cwd=cwd) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(find, process):
    deadline = time.monotonic() + PATIENCE
    while not (found := find()):
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.2)
    return found


def local_hits(path, folder, shards):
    run_in_process(SETTINGS, {"inputs": [path], "output": folder / "local", "shards": shards})
    hits = read_hits(folder / "local" / path.stem)
    assert len(hits) > 20
    return hits


def test_slurm_gives_the_local_hits_though_a_job_is_killed(tmp_path, submitted):
    folder = tmp_path / "Zoë {a} $HOME 100%"
    folder.mkdir()
    path = write_segments(folder / "a.h5", few_tracks())
    options = [path, "-o", "out", "--set", "shards=2", *set_options(SETTINGS), *on_slurm(folder)]
    with running("tred_stages", "run", *options, cwd=folder) as process:
        victim = wait_for(lambda: submitted("shard"), process)[0]
        subprocess.run(["scancel", victim["id"]], check=True)
        assert process.wait(PATIENCE) == 0
    assert read_hits(folder / "out/a").tobytes() == local_hits(path, tmp_path, 2).tobytes()

    # One job for each shard's four stages, and the killed one again with twice as much.
    shards = [(job["state"], job["memory"], job["time"]) for job in submitted("shard")]
    assert shards == [
        ("CANCELLED", "2000M", "1:05:00"),
        ("COMPLETED", "2000M", "1:05:00"),
        ("COMPLETED", "4000M", "2:10:00"),
    ]
    assert [job["on"] for job in submitted()] == ["other"] * 5
    cli("run", *options, cwd=folder)
    assert len(submitted()) == 5


def test_plain_snakemake_runs_the_scan_that_it_started_with(tmp_path, submitted):
    path = write_segments(tmp_path / "a.h5", few_tracks())
    values = SETTINGS | {"inputs": path, "output": tmp_path / "out"}
    values |= {"scan": {"seed": [0, 1]}, "export.truth": True, "export.report": True}
    config = tmp_path / "c.yaml"
    config.write_text("".join(f"{name}: {value}\n" for name, value in values.items()))
    profiles = ["--profile", "workflow/profiles/slurm", "--profile", site_profile(tmp_path)]
    with running("snakemake", *profiles, "--configfile", config, cwd=ROOT) as process:
        wait_for(submitted, process)
        config.write_text("readout.threshold: 20000\n")
        assert process.wait(PATIENCE) == 0
    first, second = (read_hits(tmp_path / f"out/seed={seed}/a") for seed in (0, 1))
    assert first.tobytes() == local_hits(path, tmp_path, 1).tobytes() != second.tobytes()
    assert len(list(tmp_path.glob("out/**/report.html"))) == 2
    # The two readouts and the two truths take turns.
    (job,) = submitted("shard")
    assert (job["cores"], job["memory"], job["time"]) == ("1", "2000M", "2:10:00")


def test_the_manuals_production_runs_as_a_module(tmp_path, submitted):
    (production,) = blocks(ROOT / "docs/snakemake.md", ("snakemake",))
    (tmp_path / "Snakefile").write_text(production)
    profiles = ["--profile", ROOT / "workflow/profiles/slurm", "--profile", site_profile(tmp_path)]
    coarse = ["--config", "response={ticks: 128}", "cache={keep: [readout]}"]
    for _ in range(2):  # The second time, nothing is submitted.
        with running("snakemake", *profiles, *coarse, cwd=tmp_path) as process:
            assert process.wait(PATIENCE) == 0
        # For each input: `generate`, all five stages in memory, `collect` and `count`.
        assert [job["state"] for job in submitted()] == ["COMPLETED"] * 8
    for run in ("10", "20"):
        hits = read_hits(tmp_path / "sim" / run)
        assert int((tmp_path / f"counts/{run}.txt").read_text()) == len(hits) > 5


def test_a_study_has_a_node_and_all_its_cores(tmp_path, submitted):
    path = write_segments(tmp_path / "a.h5", few_tracks())
    options = [*set_options(SETTINGS), *on_slurm(tmp_path)]
    cli("run", path, *options, "--", "study_occupancy", cwd=tmp_path)
    result = json.loads((tmp_path / "results/studies/occupancy.json").read_text())
    assert result["input"]["name"] == "a.h5"
    assert result["settings"]["response"]["ticks"] == 400
    assert result["machine"]["threads"] == result["machine"]["cores"]
    (job,) = submitted()
    described = subprocess.check_output(["scontrol", "show", "job", job["id"]], text=True)
    assert "OverSubscribe=NO" in described


def test_a_mistake_that_only_a_node_can_see_stops_the_run(tmp_path, submitted):
    options = set_options(SETTINGS | {"device": "cuda:63"})
    done = cli("run", *options, *on_slurm(tmp_path), cwd=tmp_path, status=2)
    assert "no 'cuda:63' here" in done.stderr
    commands = [["scontrol", "show", "job", job["id"]] for job in submitted()]
    described = [subprocess.check_output(command, text=True) for command in commands]
    assert ["gpu" in text for text in described] == [False, True]  # the response, and a shard


def test_a_refusal_by_slurm_is_shown(tmp_path, submitted):
    done = cli("run", *set_options(SETTINGS), *on_slurm(tmp_path, "none"), cwd=tmp_path, status=1)
    assert "invalid partition" in done.stderr.lower()
    assert not submitted()


def test_a_folder_that_the_shell_would_rewrite_is_refused(tmp_path, submitted):
    options = ["-o", "it's $HOME", *set_options(SETTINGS), *on_slurm(tmp_path)]
    assert "cannot pass this path" in cli("run", *options, cwd=tmp_path, status=2).stderr
    assert not submitted()
