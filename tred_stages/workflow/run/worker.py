"""Run one job of a frozen plan, making again any store that it finds missing or damaged."""

import logging
import os
import signal
import sys
import time
from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path

from tred_stages.errors import InputError, WorkflowError
from tred_stages.files.digests import FileDigests, value_digest
from tred_stages.files.locks import locked
from tred_stages.files.writing import write_text
from tred_stages.resolve import Setup, resolve
from tred_stages.settings import Settings
from tred_stages.store.cache import cache_lock, remove_store
from tred_stages.store.keys import Keys
from tred_stages.store.reader import DamagedStoreError, ReplacedStoreError
from tred_stages.workflow.plan.frozen import FrozenPlan, Step
from tred_stages.workflow.plan.jobs import is_done
from tred_stages.workflow.plan.planner import make_plan, makes_store
from tred_stages.workflow.run.execute import execute, let_threads_sleep
from tred_stages.workflow.run.watch import when_false
from tred_stages.workflow.state import COMPILING, WRITERS_LOCK, receipt, report, withdraw

_INTERVAL = 0.25  # s between two reports of progress
_MOST_REBUILDS = 3  # of one store, by one job


def run_job(name: str, threads: int) -> None:
    """Be the process of the job `name`, in the output folder. It ends when its run does."""
    os.environ["OMP_NUM_THREADS"] = os.environ["MKL_NUM_THREADS"] = str(threads)
    let_threads_sleep()
    if "torch" in sys.modules:  # from the warm process
        sys.modules["torch"].set_num_threads(threads)
    plan = FrozenPlan(Path.cwd())
    # Leaving by an exception removes what is half written.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("stopped before it had finished"))
    when_false(plan.is_current, lambda: os.kill(os.getpid(), signal.SIGTERM))
    logging.getLogger("tred_stages.compiled").addHandler(_ToTheRun(plan.folder))
    perform(plan, name)


class _ToTheRun(logging.Handler):
    """Puts a line about compiling into the job's log, and leaves it for the run to show."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self._file = folder / COMPILING

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)
        with suppress(OSError, InputError):
            write_text(self._file, record.getMessage())


def perform(plan: FrozenPlan, name: str) -> None:
    """Run the job `name`, unless another run has done it meanwhile, and report on it."""
    step = None if name.startswith("survey/") else plan.step(name)
    withdraw(plan.folder, name, "mistake", "failure")
    report(plan.folder, name, "progress", "0")
    try:
        if step is None:
            _survey(plan.settings, Path(plan.row(name)))
        elif step.pending or not makes_store(step.job):  # Snakemake may have removed results.
            with locked(cache_lock(plan.settings.cache_dir), shared=True):
                for each in (step, *map(plan.step, step.followers)):
                    _Worker(plan, name).make(each, again=each.job.forced)
    except KeyboardInterrupt:
        withdraw(plan.folder, name, "progress")
        raise
    except (InputError, OSError) as error:
        report(
            plan.folder, name, "mistake", _explain(error, step.job.output if step else plan.folder)
        )
        raise
    except Exception as error:
        report(plan.folder, name, "failure", f"{type(error).__name__}: {error}")
        raise
    withdraw(plan.folder, name, "progress")


def _survey(settings: Settings, path: Path) -> None:
    """Check an input, and leave in the cache what planning it needs."""
    plan = make_plan(settings.model_copy(update={"inputs": [path]}))
    plan.digests.save()
    plan.surveys.save()


def _explain(error: Exception, place: Path) -> str:
    if isinstance(error, OSError) and error.errno:
        return f"{error.filename or place}: {os.strerror(error.errno)}"
    return str(error)


class _Worker:
    def __init__(self, plan: FrozenPlan, name: str) -> None:
        self._plan, self._name = plan, name
        self._notes: list[str] = []
        self._rebuilds: Counter[Path] = Counter()
        self._made: list[Step] = []
        self._reported = 0.0

    def make(self, step: Step, again: bool = False) -> None:
        """Run a job, after any earlier job whose store is missing or damaged.

        A job that is done runs only `again`.
        """
        needed: list[Step] = []
        while again or not is_done(step.job):
            in_memory, needed = self._sources(step)
            for earlier in needed:
                self.make(earlier)
            try:
                self._execute(step, in_memory)
                self._made.append(step)
                break
            except DamagedStoreError as error:
                self._rebuilds[error.path] += 1
                ours = any(earlier.job.output == error.path for earlier in needed)
                if not ours or self._rebuilds[error.path] > _MOST_REBUILDS:
                    raise
                if not isinstance(error, ReplacedStoreError):
                    self._notes.append(str(error))
                    report(self._plan.folder, self._name, "note", "\n".join(self._notes))
                print(error, flush=True)
        for earlier in needed:
            if earlier.last_readers is not None and all(map(self._has_run, earlier.last_readers)):
                remove_store(earlier.job.output)

    def _sources(self, step: Step) -> tuple[list[Step], list[Step]]:
        """The earlier jobs that a job runs in memory, in order, and those whose output it reads."""
        in_memory: dict[str, Step] = {}
        read: dict[str, Step] = {}

        def visit(step: Step) -> None:
            for name in step.needs:
                earlier = self._plan.step(name)
                if earlier.in_memory and (earlier.job.forced or not is_done(earlier.job)):
                    visit(earlier)
                    in_memory[name] = earlier
                else:
                    read[name] = earlier

        visit(step)
        return list(in_memory.values()), list(read.values())

    def _execute(self, step: Step, in_memory: list[Step]) -> None:
        job, steps = step.job, [*in_memory, step]
        stages = ", ".join(each.job.stage for each in steps)
        print(f"{stages}: {job.source}, shard {job.shard + 1} of {job.shards}", flush=True)
        setup = resolve(self._plan.point_settings(step.point))
        self._check_recipes(steps, setup)
        with ExitStack() as stack:
            if not makes_store(job):
                stack.enter_context(locked(self._plan.folder / WRITERS_LOCK, shared=True))
                if not self._plan.is_current():
                    raise WorkflowError("a later run has taken the folder")
            earlier = [each.job.model_copy(update={"device": job.device}) for each in in_memory]
            execute(job, setup, self._progress, earlier)
        if makes_store(job):
            try:
                self._check_recipes(steps, setup)
            except InputError, OSError:
                remove_store(job.output)
                raise
        print(f"{job.stage}: done: {job.output}", flush=True)

    def _check_recipes(self, steps: list[Step], setup: Setup) -> None:
        """Refuse to file a result under a key that no longer describes it."""
        keys = Keys(setup, FileDigests.of_cache(setup.settings.cache_dir))
        for step in steps:
            job = step.job
            if (
                value_digest(keys.recipe(job.stage, job.stem, job.source, job.shards))
                != step.recipe
            ):
                raise InputError(
                    f"{job.source}: a file or the code that {job.stage} uses changed during the "
                    "run; run it again"
                )

    def _has_run(self, name: str) -> bool:
        step = self._plan.step(name)
        if step.pending and (self._plan.folder / receipt(name)).exists():
            return True
        return step in self._made if step.job.forced else is_done(step.job)

    def _progress(self, fraction: float) -> None:
        if time.monotonic() - self._reported > _INTERVAL:
            self._reported = time.monotonic()
            report(self._plan.folder, self._name, "progress", f"{fraction:.3f}")
