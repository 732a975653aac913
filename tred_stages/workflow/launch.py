"""Start Snakemake on a frozen plan."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from tred_stages.errors import InputError, WorkflowError
from tred_stages.workflow.plan import Plan
from tred_stages.workflow.rules import FROZEN, STATE, log_file
from tred_stages.workflow.worker import report_file

_POLL = 0.1  # s


def snakefile() -> Path:
    """Ours: in the package if that came from a wheel, else at the root of the checkout."""
    package = Path(__file__).parents[1]
    bundled = package / "bundled" / "Snakefile"
    return bundled if bundled.exists() else package.parent / "Snakefile"


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold an output folder. The system lets go of the lock when its holder dies."""
    (folder / STATE).mkdir(parents=True, exist_ok=True)
    try:
        with FileLock(folder / STATE / "lock", timeout=0):
            yield
    except Timeout:
        raise InputError(f"{folder}: another run is using this folder") from None


def launch(
    plan: Plan, cores: int, arguments: Sequence[str], verbose: bool, watch: Callable[[], None]
) -> None:
    """Run the frozen `plan`, calling `watch` now and then."""
    folder = plan.settings.output_dir
    command = [
        *(sys.executable, "-m", "snakemake", "--snakefile", str(snakefile())),
        *("--config", f"{FROZEN}=1", "--cores", str(cores), "--scheduler", "greedy"),
        *("--nolock", "--rerun-incomplete", *arguments),
    ]
    log = folder / log_file("snakemake")
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("w") as stream:
        output = None if verbose else stream
        with subprocess.Popen(command, cwd=folder, stdout=output, stderr=output) as process:
            while process.poll() is None:
                watch()
                with suppress(subprocess.TimeoutExpired):
                    process.wait(_POLL)
    watch()
    if process.returncode:
        raise _cause(plan, log)


def _cause(plan: Plan, log: Path) -> Exception:
    folder = plan.settings.output_dir
    for name in plan.jobs:
        if (path := folder / report_file(name, "mistake")).exists():
            return InputError(path.read_text(encoding="utf-8"))
        if (path := folder / report_file(name, "failure")).exists():
            cause = path.read_text(encoding="utf-8")
            return WorkflowError(f"{name} failed: {cause}\nIts log: {folder / log_file(name)}")
    ending = log.read_text(errors="replace").splitlines()[-15:]
    return WorkflowError("\n".join(["Snakemake failed:", *ending]))
