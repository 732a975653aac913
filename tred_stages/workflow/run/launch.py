"""Start Snakemake on a frozen plan."""

import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from tred_stages.errors import InputError, WorkflowError
from tred_stages.workflow import snakefile
from tred_stages.workflow.plan.frozen import set_receipts
from tred_stages.workflow.plan.placement import Machine
from tred_stages.workflow.plan.planner import Plan
from tred_stages.workflow.run.running import rehearse, stop_jobs
from tred_stages.workflow.snakemake_internals import LAUNCHER
from tred_stages.workflow.state import ending, failure_cause, log_file, reports

# The config key by which a run says that it has frozen the plan, and gives its pid.
FROZEN = "frozen"

_SHORTEST_POLL = 0.1  # s
# Watching takes no more than this share of the time, however slow the file system.
_WATCHING_SHARE = 0.05
# Seconds for Snakemake to end by itself after an interrupt, and then once it has been told to.
_GRACE, _PATIENCE = 3, 60
_SLURM_CAUSE = re.compile(r".*SLURM (?:status is|sbatch failed).*")


def launch(plan: Plan, arguments: Sequence[str], verbose: bool, watch: Callable[[], None]) -> None:
    """Run the frozen `plan`, calling `watch` now and then."""
    folder = plan.settings.output_dir
    command = _command(arguments)
    log = folder / log_file("snakemake")
    log.parent.mkdir(parents=True, exist_ok=True)
    with log.open("w") as stream:
        output = None if verbose else stream
        process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)
        try:
            halted = _follow(process, folder, watch)
        except BaseException:
            stop_jobs(plan)
            _interrupt(process)
            raise
    watch()
    if process.returncode or halted:
        raise _cause(plan, log, process.returncode)


def look(plan: Plan, machine: Machine, arguments: Sequence[str]) -> None:
    """Let Snakemake show a graph or a table of `plan`, while its output folder is in use."""
    with TemporaryDirectory() as scratch:
        set_receipts(Path(scratch), rehearse(plan, machine, Path(scratch)))
        if subprocess.run(_command(arguments), cwd=scratch, check=False).returncode:
            raise WorkflowError("Snakemake failed; its message is above")


def _command(arguments: Sequence[str]) -> list[str]:
    return [
        *(sys.executable, "-P", "-c", LAUNCHER, "--snakefile", str(snakefile())),
        *("--config", f"{FROZEN}={os.getpid()}", "--rerun-triggers", "mtime"),
        *("--scheduler", "greedy", "--nolock", *arguments),
    ]


def _follow(process: subprocess.Popen[bytes], folder: Path, watch: Callable[[], None]) -> bool:
    """Wait for Snakemake. True if it was halted because a job met a user's mistake."""
    halted = False
    while process.poll() is None:
        started = time.monotonic()
        watch()
        if not halted and reports(folder, "mistake"):
            # Running jobs finish, but no more start: they would meet it too, retries and all.
            process.terminate()
            halted = True
        with suppress(subprocess.TimeoutExpired):
            process.wait(max(_SHORTEST_POLL, (time.monotonic() - started) / _WATCHING_SHARE))
    return halted


def _interrupt(process: subprocess.Popen[bytes]) -> None:
    """Let Snakemake cancel its jobs. A terminal's Ctrl-C has reached it already."""
    try:
        with suppress(subprocess.TimeoutExpired):
            process.wait(_GRACE)
        process.send_signal(signal.SIGINT)
        with suppress(subprocess.TimeoutExpired):
            process.wait(_PATIENCE)
    finally:
        process.kill()
        process.wait()


def _cause(plan: Plan, log: Path, status: int) -> Exception:
    cause, text = failure_cause(plan.settings), log.read_text(errors="replace")
    slurm = list(dict.fromkeys(_SLURM_CAUSE.findall(text)))[:3]
    if cause is not None:
        return type(cause)("\n".join([str(cause), *slurm]))
    if status < 0:
        return WorkflowError("Snakemake was killed; the same command resumes")
    if status == 2 and (refused := re.search(r"^(?:\S+: )?error: (.*)", text, re.MULTILINE)):
        return InputError(refused[1])  # by the Snakefile, or of an argument or a profile's option
    # A rule that is not in the plan, such as a study, has only its log to show.
    failed = re.search(r"^ +log: (logs/study/\S+)", text.partition("Error in ")[2], re.MULTILINE)
    told = ending(plan.settings.output_dir / failed[1]) if failed else ending(log, 15)
    return WorkflowError("\n".join(["Snakemake failed:", *(slurm or [told]), f"Its log: {log}"]))
