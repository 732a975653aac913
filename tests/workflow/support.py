"""The workflow without Snakemake's start-up: the same plan, lock, workers and commands."""

import sys

import pytest

from tests.support import QUICK, few_tracks, write_segments
from tred_stages.cli.main import main
from tred_stages.settings.load import load_settings
from tred_stages.workflow.plan.frozen import FrozenPlan
from tred_stages.workflow.plan.planner import make_plan
from tred_stages.workflow.run.running import running
from tred_stages.workflow.run.worker import perform

CHAIN = ["transport", "rasterize", "convolve", "readout", "collect"]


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
        main()
    printed = "".join(capsys.readouterr())
    assert ended.value.code == status, printed
    return printed


def snapshot(folder):
    """Every file below `folder`, with its time."""
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def chunk_of(store):
    """The largest chunk file of a store."""
    return max((p for p in store.rglob("0") if p.is_file()), key=lambda p: p.stat().st_size)
