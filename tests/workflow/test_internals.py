"""The behaviours that `workflow/snakemake_internals.py` buys, where no other file tests them."""

import re
import subprocess
import sys
from base64 import urlsafe_b64encode

import yaml

from tests.support import ROOT, few_tracks, write_segments
from tests.workflow.support import small
from tests.workflow.test_module import snakemake
from tred_stages.settings.load import load_settings
from tred_stages.workflow import snakemake_internals
from tred_stages.workflow.plan.planner import make_plan
from tred_stages.workflow.run.running import running


def config_of(settings, path):
    path.write_text(yaml.safe_dump(load_settings(settings).model_dump(mode="json")))
    return ["--directory", path.parent, "--configfile", path]


def test_every_function_names_a_test_that_exists():
    source = (ROOT / "tred_stages/workflow/snakemake_internals.py").read_text()
    tests = "".join(path.read_text() for path in (ROOT / "tests/workflow").glob("test_*.py"))
    named = re.findall(r"Test: (\w+)", source)
    assert len(named) > len(re.findall(r"^(?:    )?def [a-z]", source, re.MULTILINE))
    assert [name for name in named if f"def {name}(" not in tests] == []


def test_the_launcher_does_not_wait_for_snakemakes_timers(tmp_path):
    (tmp_path / "Snakefile").write_text(
        "import threading\n"
        "threading.Timer(60, lambda: open('waited', 'w')).start()\n"
        "rule all:\n    input: []\n"
    )
    command = [sys.executable, "-c", snakemake_internals.LAUNCHER, "--cores", "1"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert not (tmp_path / "waited").exists()


def test_a_dry_run_of_snakemake_makes_no_output_folder(tmp_path):
    given = config_of(small(tmp_path), tmp_path / "c.yaml")
    assert "convolve" in snakemake(ROOT, "-n", *given)
    assert not (tmp_path / "out").exists()


def test_a_config_files_paths_start_from_its_own_folder(tmp_path):
    (tmp_path / "study").mkdir()
    write_segments(tmp_path / "study/a.h5", few_tracks())
    (tmp_path / "study/c.yaml").write_text("inputs: [a.h5]\ndetector: {name: singlecube}\n")
    given = ["--directory", tmp_path, "--configfile", tmp_path / "study/c.yaml"]
    assert "collect" in snakemake(ROOT, "-n", "results/a/hits.h5", *given)


def test_results_that_snakemake_cannot_name_are_refused_under_directory(tmp_path):
    given = config_of(small(tmp_path) | {"output": tmp_path / "{a}"}, tmp_path / "c.yaml")
    assert "cannot name results" in snakemake(ROOT, "-n", *given, status=2)


def test_a_jobs_own_snakemake_follows_the_plan_of_the_main_one(tmp_path):
    settings = small(tmp_path)
    with running(make_plan(load_settings(settings))) as pending:
        receipt = tmp_path / f"out/.workflow/done/{pending[0]}"
        as_a_job = ["--mode", "subprocess", "--nolock"]
        given = config_of(settings, tmp_path / "c.yaml")
        snakemake(ROOT, receipt, *as_a_job, *given)
    assert receipt.exists()
    assert len(list(tmp_path.glob("out/cache/response/*.zarr"))) == 1


def test_a_killed_snakemakes_lock_and_marks_do_not_stop_the_next(finished, tmp_path):
    locks, marks = (tmp_path / ".snakemake" / name for name in ("locks", "incomplete"))
    locks.mkdir(parents=True)
    marks.mkdir()
    (locks / "0.output.lock").write_text("out/.workflow/done/readout/a\nout/a/hits.h5\n")
    (locks / "0.input.lock").write_text("")
    mine, ours = (urlsafe_b64encode(name).decode() for name in (b"mine.txt", b"out/a/hits.h5"))
    for name in (mine, ours):
        (marks / name).write_text("{}")
    (tmp_path / "out/a/summary.json").unlink()
    (tmp_path / "c.yaml").write_text(
        yaml.safe_dump(finished | {"inputs": ["a.h5"], "output": "out"})
    )
    given = ["--directory", tmp_path, "--configfile", tmp_path / "c.yaml"]
    assert snakemake(ROOT, *given) == {"collect"}
    assert [mark.name for mark in marks.iterdir()] == [mine]
