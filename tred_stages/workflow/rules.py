"""What the Snakefile and its rules call.

Snakemake never touches a store. A rule's output is a receipt, an empty file named after the job,
and the receipts are set from the cache before the DAG is built. So Snakemake cannot delete a store
that another run is reading, and no user's text gets into a pattern or a shell command.
"""

from __future__ import annotations

import shlex
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from tred_stages.errors import InputError
from tred_stages.files import write_text
from tred_stages.settings import load_settings
from tred_stages.workflow.jobs import is_done
from tred_stages.workflow.plan import Plan, make_plan

# Relative to the output folder, which is Snakemake's working directory.
STATE = Path(".workflow")
PLAN_FILE = STATE / "plan.json"

# The config key by which `tred-stages run` says that the plan is already frozen.
FROZEN = "frozen"


def receipt(name: str) -> str:
    """The output of the job `name`, which may be a pattern."""
    return f"{STATE}/done/{name}"


def log_file(name: str) -> str:
    """The log of the job `name`, which may be a pattern."""
    return f"logs/{name}.log"


def job_command(stage: str) -> str:
    """The shell command of a stage's rule."""
    python = shlex.quote(sys.executable).replace("{", "{{").replace("}", "}}")
    return (
        f"{python} -m tred_stages job {stage}/{{wildcards.job}} --threads {{threads}}"
        " > {log:q} 2>&1"
    )


def freeze(plan: Plan) -> None:
    """Write the plan for the jobs to read, and a receipt for each job that is done."""
    folder = plan.settings.output_dir
    write_text(folder / PLAN_FILE, plan.model_dump_json())
    shutil.rmtree(folder / STATE / "reports", ignore_errors=True)
    for name, job in plan.jobs.items():
        path = folder / receipt(name)
        if not is_done(job):
            path.unlink(missing_ok=True)
        elif not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch()


def frozen_plan() -> Plan:
    """The plan of the run whose output folder is the working directory."""
    return Plan.model_validate_json(PLAN_FILE.read_bytes())


def load_plan(files: Sequence[Path], overrides: Mapping[str, Any]) -> Plan:
    """The plan for Snakemake's config files and `--config` values."""
    if overrides.get(FROZEN):
        return frozen_plan()
    try:
        plan = make_plan(load_settings(*files, overrides))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        raise SystemExit(2) from None
    freeze(plan)
    return plan


def threads_per_job(plan: Plan, cores: int) -> int:
    """Shards side by side use cores better than threads do, so threads get what is left over."""
    pending = [plan.jobs[name] for name in plan.pending()]
    widest = max(
        (sum(job.stage == s for job in pending) for s in {j.stage for j in pending}), default=1
    )
    return max(1, cores // widest)
