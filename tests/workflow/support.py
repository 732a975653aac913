"""The workflow without its start-up costs: the same plan, lock, workers and commands."""

import atexit
import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack, nullcontext
from functools import cache
from tempfile import NamedTemporaryFile

import pytest

from tests.support import QUICK, ROOT, few_tracks, write_segments
from tred_stages.cli.main import main
from tred_stages.settings.load import load_settings
from tred_stages.workflow.plan.frozen import FrozenPlan
from tred_stages.workflow.plan.planner import make_plan
from tred_stages.workflow.run.client import ADDRESS
from tred_stages.workflow.run.running import running
from tred_stages.workflow.run.warm import warm_process
from tred_stages.workflow.run.worker import perform
from tred_stages.workflow.snakemake_internals import LAUNCHER

CHAIN = ["transport", "rasterize", "convolve", "readout", "collect"]

# Snakemake, with the tests' one warm process in place of its own. In test_kills.py and
# test_run.py it is the plain `python -m snakemake`.
_SHARE_WARM_PROCESS = """
import contextlib, tred_stages.workflow.run.warm as warm
warm.warm_process = contextlib.nullcontext
"""
# Imports Snakemake once, which takes longer than most of its runs here. For each line of its input
# it forks a copy, which leaves this script for the launcher, and it prints the copy's exit status.
_FORK_ON_REQUEST = """
import gc, json, os, sys
gc.disable()
import snakemake.cli, snakemake.workflow, tred_stages.workflow.run.rules
gc.freeze()

while (line := sys.stdin.readline()) and (copy := os.fork()):
    print(os.waitstatus_to_exitcode(os.waitpid(copy, 0)[1]), flush=True)
if not line:
    os._exit(0)
folder, sys.argv[1:], variables, log = json.loads(line)
os.chdir(folder)
os.environ.clear()
os.environ.update(variables)
os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
os.dup2(os.open(log, os.O_WRONLY), 1)
os.dup2(1, 2)
"""
_PYTHON_PATH = os.environ.get("PYTHONPATH")  # before any test has changed it


def onwards(stage):
    """The stages that a change in `stage` reaches."""
    return {"response", *CHAIN[1:]} if stage == "response" else set(CHAIN[CHAIN.index(stage) :])


def small(folder, name="a.h5"):
    """The settings of a small run in `folder`, whose input is written if it is not there."""
    if not (folder / name).exists():
        write_segments(folder / name, few_tracks())
    return QUICK | {"device": "cpu", "inputs": [folder / name], "output": folder / "out"}


def plan_of(*settings, forced=()):
    return make_plan(load_settings(*settings), forced=frozenset(forced))


def run(*settings, after=lambda job: None, forced=()):
    """Run the pending jobs in order, and return them."""
    plan = plan_of(*settings, forced=forced)
    with running(plan) as pending:
        frozen = FrozenPlan(plan.settings.output_dir)
        for name in pending:
            perform(frozen, name)
            after(plan.jobs[name])
    return [plan.jobs[name] for name in pending]


def stages(jobs):
    return {job.stage for job in jobs}


def options(settings):
    """Settings as options of a command."""
    texts = {
        name: [str(item) for item in value] if isinstance(value, list) else value
        for name, value in settings.items()
    }
    return [text for name, value in texts.items() for text in ("--set", f"{name}={value}")]


def command(capsys, *arguments, status=0):
    """What `tred-stages` prints, when it is run in this process."""
    capsys.readouterr()
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as ended:
        patch.setattr(sys, "argv", ["tred-stages", *map(str, arguments)])
        if arguments[0] == "run":
            patch.setattr("tred_stages.workflow.run.warm.warm_process", nullcontext)
            for name, value in _warm_address().items():
                patch.setenv(name, value)
        main()
    printed = "".join(capsys.readouterr())
    assert ended.value.code == status, printed
    return printed


def snakemake_output(folder, *arguments, python=sys.executable):
    """The exit status of Snakemake in `folder`, and what it said."""
    arguments, variables = list(map(str, arguments)), os.environ | _warm_address()
    if python != sys.executable or variables.get("PYTHONPATH") != _PYTHON_PATH:
        words = [python, "-c", _SHARE_WARM_PROCESS + LAUNCHER, *arguments]
        done = subprocess.run(words, cwd=folder, env=variables, capture_output=True, text=True)
        return done.returncode, done.stdout + done.stderr
    with NamedTemporaryFile("r") as log:
        request = [os.path.abspath(folder), arguments, variables, log.name]
        print(json.dumps(request), file=_forker().stdin, flush=True)
        return int(_forker().stdout.readline()), log.read()


def snakemake(folder, *arguments, status=0, python=sys.executable, killed=None):
    """The rules that ran, or would; after a failure, what was said; None if it was `killed`."""
    ended, said = snakemake_output(folder, "--cores", "1", *arguments, python=python)
    if ended == killed:
        return None
    assert ended == status, said
    assert "Traceback" not in said, said
    ran = re.findall(r"^ *(?:local)?(?:rule|checkpoint) (\w+):$", said, re.MULTILINE)
    return said if status else set(ran) - {"all"}


@cache
def _forker():
    """The process that forks Snakemakes, which lasts as long as the tests."""
    words = [sys.executable, "-c", _SHARE_WARM_PROCESS + _FORK_ON_REQUEST + LAUNCHER]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = subprocess.Popen(words, cwd=ROOT, text=True, **pipes)
    atexit.register(process.communicate)
    return process


@cache
def _warm_address():
    """The variable that leads to a warm process, which lasts as long as the tests."""
    stack = ExitStack()
    atexit.register(stack.close)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(ROOT))  # Without the stand-in for torch of test_rules.py.
        stack.enter_context(warm_process())
    return {ADDRESS: os.environ.pop(ADDRESS)} if ADDRESS in os.environ else {}


def snapshot(folder):
    """Every file below `folder`, with its time."""
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def chunk_of(store):
    """The largest chunk file of a store."""
    return max((p for p in store.rglob("0") if p.is_file()), key=lambda p: p.stat().st_size)
