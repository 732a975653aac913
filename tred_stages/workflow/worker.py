"""Run one job of a frozen plan, and report on it through small files."""

from __future__ import annotations

import os
import time
from pathlib import Path

from tred_stages.errors import InputError
from tred_stages.files import write_text
from tred_stages.resolve import Setup, resolve
from tred_stages.stages.job import STAGES, execute
from tred_stages.stages.keys import Keys, stage_key
from tred_stages.workflow.jobs import is_done
from tred_stages.workflow.plan import Plan, file_digests
from tred_stages.workflow.rules import STATE, frozen_plan

_REPORT_INTERVAL = 0.25  # s


def report_file(name: str, kind: str) -> Path:
    """Where a job leaves its `progress`, a user's `mistake`, or a `failure`."""
    return STATE / "reports" / f"{name}.{kind}"


def run_job(name: str, threads: int) -> None:
    """Run the job `name`, in the output folder, unless another run has done it meanwhile."""
    os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = str(threads)
    plan = frozen_plan()
    job = plan.jobs[name]
    last = 0.0

    def progress(fraction: float) -> None:
        nonlocal last
        if time.monotonic() - last > _REPORT_INTERVAL:
            last = time.monotonic()
            write_text(report_file(name, "progress"), f"{fraction:.3f}")

    try:
        if not is_done(job):
            print(f"{job.stage}: {job.source}, shard {job.shard + 1} of {job.shards}", flush=True)
            progress(0.0)
            setup = resolve(plan.settings)
            _check_key(plan, name, setup)
            execute(job, setup, progress)
        print(f"{job.stage}: done: {job.output}")
    except InputError as error:
        write_text(report_file(name, "mistake"), str(error))
        raise
    except Exception as error:
        write_text(report_file(name, "failure"), f"{type(error).__name__}: {error}")
        raise


def _check_key(plan: Plan, name: str, setup: Setup) -> None:
    """Refuse to file a result under a key that no longer describes it."""
    job = plan.jobs[name]
    if job.stage in STAGES:
        keys = Keys(setup, file_digests(plan.settings))
        recipe = keys.recipe(job.stage, job.stem, job.source, job.shards)
        upstream = [plan.jobs[needed].key for needed in plan.needs[name]]
        if stage_key(job.stage, recipe, upstream) != job.key:
            raise InputError(
                f"a file or the code that {job.stage} uses changed during the run; run it again"
            )
