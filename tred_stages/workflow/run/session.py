"""A run that plain Snakemake conducts, from a checkout or as a module of another workflow."""

from __future__ import annotations

import atexit
import sys
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from tred_stages.errors import InputError
from tred_stages.files.locks import BusyError, locked
from tred_stages.files.writing import write_text
from tred_stages.results.summary import read_summary
from tred_stages.settings import Settings
from tred_stages.workflow.plan.frozen import FrozenPlan, arrival, freeze, set_receipts
from tred_stages.workflow.plan.placement import Machine, local_cards, place
from tred_stages.workflow.plan.planner import Plan, Planner, makes_store
from tred_stages.workflow.plan.reasons import other_values
from tred_stages.workflow.run.layout import Layout, result_names
from tred_stages.workflow.run.running import clear_marks, extend, running
from tred_stages.workflow.run.warm import warm_process
from tred_stages.workflow.state import LOCK, failure_cause, make_old, receipt


class Session:
    """A run under plain Snakemake.

    It plans, and takes the output folder, only once the DAG needs one of its jobs.
    """

    def __init__(self, settings: Settings, output: object, machine: Machine, dry_run: bool) -> None:
        """`output` is that setting as it was given."""
        # Snakemake has no hook that runs however it ends, so this is undone when the process does.
        self._stack, self._machine = ExitStack(), machine
        atexit.register(self._stack.close)
        self._scratch = Path(self._stack.enter_context(TemporaryDirectory())) if dry_run else None
        self.planner = Planner(settings, self._scratch)
        self.results = result_names(self.planner)
        self.layout = Layout.of(self.planner, output)
        self.state = settings.output_dir  # the folder with the receipts
        # Snakemake has its records of our jobs under their receipts' names. So a dry run uses
        # the real receipts if it can, which say nothing that the next run does not work out anew.
        if self._scratch is not None and (self.layout.private or not self._borrow()):
            self.state = self._scratch
            self.layout.state = "" if self.layout.private else f"{self._scratch}/"
        self.made: dict[Path, str] = {}  # the inputs that other rules make, as those spell them
        self.awaited: set[Path] = set()  # the made inputs that are yet to be planned
        self.present: list[Path] = []  # the made inputs whose files were there at the start
        self._plan: Plan | None = None
        self._outdated: dict[Path, set[tuple[str, Path]] | None] = {}  # for `prompt`
        self._said: set[str] = set()  # Inputs that are planned in turn have the same notices.

    def start(self, made_as: Callable[[Path], str | None], looks: bool = False) -> FrozenPlan:
        """Plan all inputs but those that `made_as` names as some rule's output.

        With `looks`, Snakemake was asked for a graph or a table, and will run nothing.
        """
        self._machine = replace(self._machine, looks=looks)
        planner, settings = self.planner, self.planner.settings
        if not self.layout.private:
            self.made = {path: name for path in settings.inputs if (name := made_as(path))}
        self.awaited, self.present = set(self.made), list(filter(Path.is_file, self.made))
        self.add([path for path in planner.places if path not in self.made])
        for path in self.made:
            # With a receipt, Snakemake plans the input at once unless its rule is to run. Without
            # a file, which may have been temporary, the settings alone tell whether it is needed.
            name, there = arrival(path), path.is_file()
            if there:
                write_text(self.state / receipt(name), "")
            self.layout.set_ticket(name, due=not there and not self._settled(path))
        return FrozenPlan(self._scratch or settings.output_dir)

    def add(self, paths: Iterable[Path]) -> None:
        """Plan inputs that are there, and set the receipts and tickets of their jobs."""
        plan = self.planner.plan(paths)
        self.awaited -= {result.source for result in plan.results}
        if self._scratch is not None:
            pending = plan.pending()
            waiting = freeze(plan, pending, place(plan, self._machine, ()), self._scratch)
            among = None if self._plan is None else set(plan.jobs)
            set_receipts(self.state, plan.jobs.keys() - waiting, among)
            self._plan = plan
        elif self._plan is not None:
            pending = extend(self._plan, plan, self._machine)
        else:
            self._plan, pending = plan, self._stack.enter_context(running(plan, self._machine))
            clear_marks(Path.cwd(), self.layout.results)
            self._stack.callback(_show_failure, plan.settings)
            if (pending or self.made) and not (self._machine.cluster or self._machine.looks):
                self._stack.enter_context(warm_process())
        due = set(pending)
        for name, job in plan.jobs.items():
            if not (makes_store(job) or self.layout.private):
                result = job.output.relative_to(self.layout.folder)
                self.layout.set_ticket(f"{job.stage}/{result}", name in due)
        for kind, texts in (("note", plan.notices), ("warning", plan.warnings)):
            for text in texts:
                if text not in self._said:
                    self._said.add(text)
                    print(f"{kind}: {text}", file=sys.stderr)

    def prompt(self, stage: str, result: str, forced: bool) -> None:
        """Make the survey of an input run, if `stage` is `forced` or is due for its `result`."""
        path = self.results[result][0]
        if path not in self._outdated:
            try:
                plan = self.planner.plan([path] if path.is_file() else [])
                jobs = (plan.jobs[name] for name in plan.pending())
                self._outdated[path] = {(job.stage, job.output) for job in jobs}
            except (InputError, OSError):  # The survey names the fault, if its rule leaves one.
                self._outdated[path] = None
        outdated = self._outdated[path]
        if forced or outdated is None or (stage, self.layout.folder / result) in outdated:
            make_old(self.state / receipt(arrival(path)))
            self.layout.set_ticket(arrival(path), due=True)

    def cards(self) -> int:
        """How many of this machine's cards the jobs of inputs that are yet to come may use."""
        settings = self.planner.settings
        spared = settings.device == "auto" and settings.cache.keeps("convolve")
        return 0 if spared or self._machine.cluster else local_cards(settings.device)[0]

    def _borrow(self) -> bool:
        """Hold the output folder for a dry run, if it has had a run and has none now."""
        with suppress(BusyError, InputError):
            if (lock := self.layout.folder / LOCK).exists():
                self._stack.enter_context(locked(lock, refusal="in use"))
                return True
        return False

    def _settled(self, path: Path) -> bool:
        """Whether an input's results were made with these settings, and with the files that they
        name.
        """
        planner, output = self.planner, self.layout.folder
        idle = dict.fromkeys(("device", "memory_gb", "output"))
        try:
            return all(
                summary["settings"] | idle == planner.points[point].described | idle
                and not other_values(output, folder, summary["key"], planner.keys[point])
                for point, folder in planner.places[path]
                for summary in [read_summary(folder)]
            )
        except InputError:
            return False


def _show_failure(settings: Settings) -> None:
    if (cause := failure_cause(settings)) is not None:
        print(f"error: {cause}", file=sys.stderr)
