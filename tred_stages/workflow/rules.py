"""What the Snakefile and its rules call.

Snakemake never touches a store. A rule's output is a receipt, an empty file named after the job,
and the receipts are set from the cache before the DAG is built. So Snakemake cannot delete a store
that another run is reading, and no user's text gets into a pattern or a shell command.
"""

from __future__ import annotations

import atexit
import os
import shlex
import sys
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import yaml

from tred_stages.errors import InputError
from tred_stages.files.writing import write_text
from tred_stages.settings import Settings
from tred_stages.settings.load import load_settings
from tred_stages.workflow.frozen import FrozenPlan, freeze
from tred_stages.workflow.plan import make_plan
from tred_stages.workflow.running import running
from tred_stages.workflow.state import failure_cause
from tred_stages.workflow.worker import when_false

# The config key by which `tred-stages run` says that it has frozen the plan, and gives its pid.
FROZEN = "frozen"
# The variable that leads the Snakemake of a remote job to the plan, past the config files.
_FOLDER = "TRED_STAGES_OUTPUT"


def python_command() -> str:
    """This interpreter, as a word of a rule's shell command."""
    return shlex.quote(sys.executable).replace("{", "{{").replace("}", "}}")


def job_command(stage: str) -> str:
    """The shell command of a stage's rule."""
    return (
        f"{python_command()} -m tred_stages job {stage}/{{wildcards.job}} --threads {{threads}}"
        " > {log:q} 2>&1"
    )


def load_plan(workflow: Any) -> FrozenPlan:
    """The plan of the run that Snakemake's `workflow` is, or is a part of."""
    try:
        return _load_plan(workflow)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
    except OSError as error:
        print(f"error: {error.filename}: {error.strerror}", file=sys.stderr)
    raise SystemExit(2)


def threads_per_job(plan: FrozenPlan, cores: int) -> int:
    """Shards side by side use cores better than threads do, so threads get what is left over."""
    return max(1, cores // max(plan.widths.values(), default=1))


def _load_plan(workflow: Any) -> FrozenPlan:
    config, main = workflow.config_settings, workflow.is_main_process
    if launcher := config.config.get(FROZEN):
        if main:  # Alone, Snakemake would go on starting jobs in a folder that is no longer held.
            when_false(lambda: os.getppid() == int(launcher), lambda: os._exit(1))
        return FrozenPlan(Path.cwd(), whole=main)
    if not main and _FOLDER in os.environ:
        return FrozenPlan(Path(os.environ[_FOLDER]))
    defaults = Path(workflow.basedir, "config/config.yaml")
    settings = load_settings(defaults, *config.configfiles, config.config)
    folder = settings.output_dir
    if not main:
        return FrozenPlan(folder)
    if workflow.overwrite_workdir is not None:
        raise InputError("--directory: give the folder as a setting: --config output=DIR")

    # Snakemake has no hook that runs however it ends, so this is undone when the process does.
    stack = ExitStack()
    atexit.register(stack.close)
    if workflow.output_settings.dryrun:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        plan = make_plan(settings, scratch=folder)
        freeze(plan, plan.pending(), (), folder)
    else:
        plan = make_plan(settings)
        if stack.enter_context(running(plan)):
            stack.callback(lambda: _show(failure_cause(settings)))
        os.environ[_FOLDER] = str(folder)
    for kind, texts in (("note", plan.notices), ("warning", plan.warnings)):
        for text in texts:
            print(f"{kind}: {text}", file=sys.stderr)
    return FrozenPlan(folder, whole=True)


def _show(cause: Exception | None) -> None:
    if cause is not None:
        print(f"error: {cause}", file=sys.stderr)


def write_settings(path: Path, settings: Settings) -> None:
    """Write a config file that gives a study the run's settings, input and cache."""
    values = settings.model_dump(mode="json")
    values["cache"]["dir"] = str(settings.cache_dir)
    write_text(path, yaml.safe_dump(values))


def study_command() -> str:
    """The shell command of a study's rule."""
    arguments = "study {params.study} -o studies -c {input:q}"
    return f"{python_command()} -m tred_stages {arguments} > {{log:q}} 2>&1"
