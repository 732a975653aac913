"""Drive the script that makes a store, with any earlier ones that run in memory."""

from collections.abc import Sequence
from importlib import import_module
from pathlib import Path

from tred_stages.devices import threads
from tred_stages.resolve import Setup
from tred_stages.store.job import Job, Progress
from tred_stages.store.reader import HeldStore, Store
from tred_stages.store.stages import STAGES
from tred_stages.store.work import Work

# The last response that was made in memory, for the next shard that this process takes.
_responses: dict[Path, dict[str, bytes]] = {}


def run(job: Job, setup: Setup, progress: Progress, in_memory: Sequence[Job] = ()) -> None:
    """Make a job's store. The jobs `in_memory`, each after those that it needs, get none."""
    made: dict[Path, Store | Work] = {}
    for earlier in in_memory:
        if STAGES[earlier.stage].streamed:
            made[earlier.output] = Work(earlier, setup, progress, made)
        else:
            files = _responses.get(earlier.output) or _held(earlier, setup)
            made[earlier.output] = HeldStore(earlier.output, files)
    _run(Work(job, setup, progress, made))


def _held(job: Job, setup: Setup) -> dict[str, bytes]:
    """The files of a small store, made in memory.

    One thread makes them, as in a job of their own.
    """
    files: dict[str, bytes] = {}
    with threads(1):
        _run(Work(job, setup, lambda fraction: None, {}), files)
    if job.stage == "response":
        _responses.clear()
        _responses[job.output] = files
    return files


def _run(work: Work, held: dict[str, bytes] | None = None) -> None:
    work.run(import_module(f"tred_stages.stages.{work.job.stage}").run, held)
