"""A run that plain Snakemake conducts, from a checkout or as a module of another workflow."""

import atexit
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from tred_stages.errors import InputError
from tred_stages.files.locks import BusyError, locked
from tred_stages.settings import Settings
from tred_stages.store.stages import RESULT_STAGES
from tred_stages.workflow.plan.frozen import FrozenPlan, arrival, set_receipts
from tred_stages.workflow.plan.outlines import remember
from tred_stages.workflow.plan.placement import Machine, local_cards
from tred_stages.workflow.plan.planner import Plan, Planner, makes_store
from tred_stages.workflow.run.layout import Layout, result_names
from tred_stages.workflow.run.running import extend, refresh_summaries, rehearse, running
from tred_stages.workflow.run.warm import warm_process
from tred_stages.workflow.state import LOCK, failure_cause, make_old, receipt


class Session:
    """A run under plain Snakemake.

    It plans, and takes the output folder, only once the DAG needs one of its jobs.
    """

    def __init__(self, settings: Settings, output: object, machine: Machine, dry_run: bool) -> None:
        """`output` is that setting as it was given."""
        self._stack, self._machine = ExitStack(), machine
        atexit.register(self.close)  # Snakemake has no hook that runs however it ends.
        # Where the plan is frozen if no job is going to run.
        self._scratch = self._new_scratch() if dry_run else None
        self.planner = Planner(settings, self._scratch)
        self.results = result_names(self.planner)
        self.layout = Layout.of(self.planner, output)
        self.state = settings.output_dir  # the folder with the receipts
        self._beside_a_run = False  # whose receipts these are, so that they must stay as they are
        # Snakemake has its records of our jobs under their receipts' names. So a dry run uses
        # the real receipts if it can, which say nothing that the next run does not work out anew.
        if self._scratch is not None and (self.layout.private or not self._borrow()):
            self.state = self._scratch
            prefix = "" if self.layout.private else f"{self._scratch}/"
            self.layout.state = self.layout.tickets = prefix
        self.made: dict[Path, str] = {}  # the inputs that other rules make, as those spell them
        self.awaited: set[Path] = set()  # the made inputs that are yet to be planned
        self.present: set[Path] = set()  # the made inputs whose files were there at the start
        self._plan: Plan | None = None
        # For each awaited input that was asked about: its due jobs' stages and outputs, if known.
        self._due: dict[Path, set[tuple[str, Path]] | None] = {}
        self._said: set[str] = set()  # Inputs that are planned in turn have the same notices.

    @property
    def runs_jobs(self) -> bool:
        """Whether this is a real run, and neither a dry run nor a look."""
        return self._scratch is None and not self._machine.looks

    def start(
        self,
        made_as: Callable[[Path], str | None],
        looks: bool = False,
        forced: frozenset[str] = frozenset(),
    ) -> FrozenPlan:
        """Plan all inputs but those that `made_as` names as some rule's output.

        With `looks`, Snakemake was asked for a graph or a table, and will run nothing.
        `forced` are the stages and jobs that must compute again.
        """
        self._machine = replace(self._machine, looks=looks)
        planner, settings = self.planner, self.planner.settings
        planner.forced = forced
        if not self.layout.private:
            self.made = {path: name for path in settings.inputs if (name := made_as(path))}
        self.awaited, self.present = set(self.made), set(filter(Path.is_file, self.made))
        self.add([path for path in planner.places if path not in self.made])
        for path in () if self._beside_a_run else self.present:
            # With a new receipt, Snakemake has us plan the input at once unless its rule is to run.
            make_old(passed := self.state / receipt(arrival(path)))
            passed.touch()
        # Snakemake may list the folder of tickets only once, before these inputs are planned.
        for result, (path, _) in self.results.items():
            for stage in RESULT_STAGES if path in self.made else ():
                self.layout.set_ticket(f"{stage}/{result}", due=False)
        return FrozenPlan(self._scratch or settings.output_dir)

    def add(self, paths: Iterable[Path]) -> None:
        """Plan inputs that are there, and set the receipts and tickets of their jobs."""
        plan = self.planner.plan(paths)
        self.awaited.difference_update(plan.outlines)
        due = set(self._publish(plan))
        for name, job in plan.jobs.items():
            if not (makes_store(job) or self.layout.private):
                result = job.output.relative_to(self.layout.folder)
                self.layout.set_ticket(f"{job.stage}/{result}", name in due)
        for kind, texts in (("note", plan.notices), ("warning", plan.warnings)):
            for text in texts:
                if text not in self._said:
                    self._said.add(text)
                    print(f"{kind}: {text}", file=sys.stderr)

    def is_due(self, stage: str, result: str) -> bool:
        """Whether `stage` may have to run for the `result` of an awaited input."""
        due = self._due_jobs(self.results[result][0])
        return due is None or (stage, self.layout.folder / result) in due

    def has_work(self, path: Path) -> bool:
        """Whether any job may have to run for an input that is yet to be planned."""
        return self._due_jobs(path) != set()

    def cards(self) -> int:
        """How many of this machine's cards the jobs of inputs that are yet to come may use."""
        settings = self.planner.settings
        spared = settings.device == "auto" and settings.cache.keeps("convolve")
        return 0 if spared or self._machine.cluster else local_cards(settings.device)[0]

    def close(self) -> None:
        """End the run, and give up the output folder."""
        self._stack.close()

    def _publish(self, plan: Plan) -> list[str]:
        """Freeze the plan of some inputs, and set its receipts. Returns the jobs that are due."""
        if self._scratch is None and self._plan is not None:
            for path, outline in plan.outlines.items():
                remember(self.layout.folder, path, outline)
            return extend(self._plan, plan, self._machine)
        if self._scratch is None:
            try:
                return self._take_folder(plan)
            except BusyError:
                if not self._machine.looks:
                    raise
            self._scratch, self._beside_a_run = self._new_scratch(), True
            self.layout.tickets = f"{self._scratch}/"
        done = rehearse(plan, self._machine, self._scratch)
        if not self._beside_a_run:
            set_receipts(self.state, done, None if self._plan is None else set(plan.jobs))
        self._plan = plan
        return plan.pending()

    def _take_folder(self, plan: Plan) -> list[str]:
        pending = self._stack.enter_context(running(plan, self._machine))
        self._plan = plan
        if self.runs_jobs:
            self._stack.callback(self._complete_scan, plan)
            self._stack.callback(_show_failure, plan.settings)
            if (pending or self.made) and not self._machine.cluster:
                self._stack.enter_context(warm_process())
        return pending

    def _due_jobs(self, path: Path) -> set[tuple[str, Path]] | None:
        if path not in self._due:
            self._due[path] = None
            if (plan := self._foreseen(path)) is not None:
                if self.runs_jobs:
                    refresh_summaries(plan)
                jobs = (plan.jobs[name] for name in plan.pending())
                self._due[path] = {(job.stage, job.output) for job in jobs}
        return self._due[path]

    def _foreseen(self, path: Path) -> Plan | None:
        """The plan of an input before its survey: from its file, or else from its outline."""
        try:
            return self.planner.plan([path]) if path.is_file() else self.planner.recall(path)
        except InputError, OSError:  # The survey names the fault, if its rule leaves one.
            return None

    def _complete_scan(self, plan: Plan) -> None:
        """Add the inputs that this run had no need to plan, as a scan's table lists them too."""
        for path in self.awaited if plan.settings.has_points else ():
            if (more := self._foreseen(path)) is None:
                return
            plan.include(more)

    def _new_scratch(self) -> Path:
        return Path(self._stack.enter_context(TemporaryDirectory()))

    def _borrow(self) -> bool:
        """Hold the output folder for a dry run, if it has had a run and has none now."""
        with suppress(BusyError, InputError):
            if (lock := self.layout.folder / LOCK).exists():
                self._stack.enter_context(locked(lock, refusal="in use"))
                return True
        return False


def _show_failure(settings: Settings) -> None:
    if (cause := failure_cause(settings)) is not None:
        print(f"error: {cause}", file=sys.stderr)
