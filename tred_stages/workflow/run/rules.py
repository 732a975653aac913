"""What the Snakefile and its rules call."""

import json
import os
import re
import shlex
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import yaml
from snakemake.io import ancient, touch

from tred_stages.errors import InputError
from tred_stages.files.digests import value_digest
from tred_stages.files.reading import plain_stem
from tred_stages.files.writing import write_text
from tred_stages.results.folder import RESULT_FILES
from tred_stages.settings import Settings
from tred_stages.settings.load import load_settings
from tred_stages.store.stages import RESULT_STAGES, STAGES, STORE_STAGES, read_by
from tred_stages.workflow import snakefile
from tred_stages.workflow.plan.frozen import FrozenPlan, Step, arrival
from tred_stages.workflow.plan.placement import Machine
from tred_stages.workflow.plan.planner import Planner
from tred_stages.workflow.run import client
from tred_stages.workflow.run.launch import FROZEN
from tred_stages.workflow.run.layout import UNSPELLABLE, Layout, any_of, roundabout
from tred_stages.workflow.run.profiles import check_submittable
from tred_stages.workflow.run.requests import Requests
from tred_stages.workflow.run.session import Session
from tred_stages.workflow.run.watch import when_false
from tred_stages.workflow.snakemake_internals import (
    Internals,
    is_in_storage,
    never_waiting,
    waiting_for_checkpoint,
)
from tred_stages.workflow.state import STATE, STUDY_SETTINGS

# The variables by which a rule's shell finds our Python and the client. Snakemake reruns a rule
# whose command has changed, so the command itself must not hold their paths.
_PYTHON, _CLIENT = "TRED_STAGES_PYTHON", "TRED_STAGES_CLIENT"

Files = Callable[[Any], list[str]]  # of a job's wildcards
_URL = re.compile(r"[A-Za-z][\w+.-]*://")


class Rules:
    """The parts of our rules, within Snakemake's `workflow`.

    Every process of Snakemake's parses the Snakefile. Only the main one plans, and not even that
    under `tred-stages run`; the others follow the frozen plan.
    """

    _parsed: ClassVar[dict[tuple[int, str], Rules]] = {}

    @classmethod
    def of(cls, workflow: Any, config: Mapping[str, Any], checkpoints: Any) -> Rules:
        """The rules for a config. Each `use rule` parses a module again, and gets the same ones."""
        key = id(workflow), repr(config)
        if key not in cls._parsed:
            cls._parsed[key] = cls(workflow, config, checkpoints)
        return cls._parsed[key]

    def __init__(self, workflow: Any, config: Mapping[str, Any], checkpoints: Any) -> None:
        self._snakemake, self._checkpoints = Internals(workflow), checkpoints
        self._session: Session | None = None
        self._spelled: dict[Path, str] = {}  # inputs, as the config has them
        self._stages: dict[str, str] = {}  # by their rules' commands
        self._frozen: FrozenPlan | None = None
        os.environ.update({_PYTHON: sys.executable, _CLIENT: client.__file__})
        self.machine = Machine(self._snakemake.cores(), self._snakemake.submits_jobs())
        self.asks = Requests(self._snakemake, self.machine, lambda: self._plan.settings, self._step)
        with _explained():
            check_local(self._snakemake, config)
            self.layout = self._layout(config)
            if self.machine.cluster:
                os.environ.pop(client.ADDRESS, None)  # A job must stay within its allocation.
                check_submittable(self.layout.folder, snakefile())
                self._snakemake.limit_resource("lane", 1)
        # Where Snakemake must work, for the names of the layout to hold.
        self.workdir = Path.cwd()
        if self.layout.private:
            self.workdir = self._session.state if self._session else self.layout.folder

    def receipt(self, stage: str) -> Any:
        """The output of a stage's job: an empty file, which says that its store is in the cache."""
        return touch(self.layout.receipt(f"{stage}/{{job}}"))

    def results(self, stage: str) -> list[Any]:
        """The files that a stage writes into the result folder `{job}`."""
        if self.layout.private:
            return [self.receipt(stage)]
        names = any_of(self._session.results) if self._session else ".+"
        return self.layout.files(stage, f"{{job,{names}}}")

    def waits_for(self, stage: str) -> Files:
        """The receipts and results of the earlier jobs that a job of `stage` reads.

        Where an earlier stage runs in memory, these are what that stage reads in turn.
        """

        def files(wildcards: Any) -> list[str]:
            if self._unplanned(stage, wildcards):
                return []
            jobs = self._step(stage, wildcards).waits_for
            found = []
            for earlier in read_by(stage):
                if earlier in STORE_STAGES or self.layout.private:
                    found += [self.layout.receipt(name) for name in jobs.get(earlier, [])]
                elif earlier in jobs:
                    found.append(self.layout.files(earlier, wildcards.job)[0])
            return list(dict.fromkeys(found))

        return files

    def segments(self, stage: str) -> Files:
        """A job's input file, if a rule makes it. Its content is in the job's name in any case."""

        def files(wildcards: Any) -> list[str]:
            if self._session is None:
                return []
            source, made = self._step(stage, wildcards).job.source, self._session.made
            return [ancient(made[source])] if source in made else []

        return files

    def ticket(self, stage: str) -> Files:
        """A file that is new exactly if a job's results are not those of the settings.

        List it last among a rule's inputs: see `snakemake_internals.never_waiting`.
        """

        def files(wildcards: Any) -> list[str]:
            if self._session is None or self.layout.private:
                return []
            self._step(stage, wildcards)  # which may have to plan it first
            return [self.layout.ticket(f"{stage}/{wildcards.job}")]

        return never_waiting(files)

    def made_input(self, wildcards: Any) -> list[str]:
        """For the checkpoint: the file that another rule makes."""
        source = Path(self._plan.row(f"survey/{wildcards.job}"))
        return [self._session.made[source]] if self._session else []

    def everything(self, wildcards: Any) -> list[str]:
        """All results, as files or as receipts."""
        if self._session is None or self.layout.private:
            return [self.layout.receipt(name) for name in self._plan.targets()]
        points = self._session.planner.points
        return [
            file
            for name, (_, point) in self._session.results.items()
            for stage in RESULT_STAGES
            if STAGES[stage].is_on(points[point].settings)
            for file in self.layout.files(stage, name)
        ]

    def kept_stores(self, wildcards: Any) -> list[str]:
        """The stores that are to be kept, and are missing though no result waits for them."""
        plan, session = self._plan, self._session
        if session is not None:
            awaited = sorted(session.awaited)
            needed = [path for path in awaited if path in session.present or session.has_work(path)]
            for path in set(needed) - session.present:
                self._demand(path)
            for path in needed:
                self._await(path)
        stores = (name for name in plan.targets() if name.partition("/")[0] in STORE_STAGES)
        return [self.layout.receipt(name) for name in stores]

    def study_settings(self, wildcards: Any) -> str:
        """A config file that is written at each start, so that a study's rule always runs.

        The study has a cache of its own, which knows better than Snakemake whether the input, the
        code or the machine has changed.
        """
        return self._study_settings

    def command(self, stage: str) -> str:
        """The shell command of a stage's rule."""
        start = f'"${_PYTHON}" -I -S "${_CLIENT}" {_words(self.layout.results or ".")}'
        command = f"{start} {stage}/{{wildcards.job:q}} {{threads}} > {{log:q}} 2>&1"
        self._stages[command] = stage
        return command

    def study_command(self) -> str:
        """The shell command of a study's rule."""
        start = f'"${_PYTHON}" -P -m tred_stages study'
        output = _words(f"--output={self.layout.results}studies")
        return f"{start} {{params.study}} {output} -c {{input:q}} > {{log:q}} 2>&1"

    def _layout(self, config: Mapping[str, Any]) -> Layout:
        snakemake = self._snakemake
        main, module = snakemake.is_main_process(), snakemake.is_module()
        if not module and (launcher := config.get(FROZEN)):
            if main:  # Alone, Snakemake would go on starting jobs in a folder that is not held.
                when_false(lambda: os.getppid() == int(launcher), lambda: os._exit(1))
            return Layout(folder=Path.cwd())
        # This leads the Snakemake of a job to the plan, past config files that may have changed.
        variable = f"TRED_STAGES_LAYOUT_{value_digest(repr(config) if module else '')}"
        if not main and variable in os.environ:
            return Layout.model_validate(json.loads(os.environ[variable]))
        defaults = snakefile().parent / "config/config.yaml"
        if module:
            settings = load_settings(config)
        else:
            files = snakemake.config_files()
            settings = load_settings(defaults, *files, snakemake.config_arguments())
        if not main:
            return Layout.of(Planner(settings), config.get("output"))
        dry_run = snakemake.is_dry_run()
        self._session = Session(settings, config.get("output"), self.machine, dry_run)
        self._spelled = roundabout(config.get("inputs"))
        if module:
            _check_module(snakemake, self._session)
        if self._session.layout.private and (module or snakemake.has_directory_option()):
            raise InputError(
                f"{settings.output_dir}: Snakemake cannot name results with {{, }}, <, > or bytes "
                "that are not UTF-8 in their path; rename the output or the input, or use "
                "`tred-stages run`"
            )
        os.environ[variable] = json.dumps(self._session.layout.model_dump(mode="json"))
        return self._session.layout

    @property
    def _plan(self) -> FrozenPlan:
        """The frozen plan. It is made when Snakemake, with all rules known, first needs it."""
        if self._frozen is None:
            with _explained():
                self._frozen = self._start()
            self._prepare_snakemake(self._frozen)
        return self._frozen

    def _start(self) -> FrozenPlan:
        if not self.workdir.samefile(Path.cwd()):
            raise InputError("workdir: put it before the module, whose paths start from it")
        if self._session is None:
            return FrozenPlan(self.layout.folder)
        commands, files = self._snakemake.forced()
        stages = {stage for command, stage in self._stages.items() if command in commands}
        jobs = {file.removeprefix(self.layout.receipt("")) for file in files}
        looks = self._snakemake.only_looks()
        return self._session.start(self._made_as, looks, frozenset(stages | jobs))

    def _prepare_snakemake(self, plan: FrozenPlan) -> None:
        snakemake, session = self._snakemake, self._session
        self.asks.pass_on({stage: command for command, stage in self._stages.items()})
        snakemake.overlook_marks({*self._stages, self.study_command()})
        if session:
            snakemake.overlook_changed_inputs(self._is_finished)
            if session.runs_jobs:
                snakemake.clear_lock(f"{self.layout.state}{STATE}/")
        if cards := session.cards() if session and session.made else plan.row("cards"):
            snakemake.limit_resource("gpu", cards)

    @cached_property
    def _study_settings(self) -> str:
        path, plan = f"{self.layout.state}{STUDY_SETTINGS}", self._plan
        if self._snakemake.is_main_process():
            write_settings(Path(path), Settings.model_validate(plan.row("settings")))
        return path

    def _is_finished(self, command: str, wildcards: Any) -> bool:
        """Whether the job with this shell command is one of ours that the plan has as done."""
        if (stage := self._stages.get(command)) is None:
            return False  # a rule of the user's
        if stage == "survey":
            return True
        with suppress(KeyError):  # Its input is yet to be planned.
            return not self._plan.step(f"{stage}/{wildcards.job}").pending
        return False

    def _made_as(self, path: Path) -> str | None:
        """The name by which a rule makes an input file, if one does."""
        for name in filter(None, (self._spelled.get(path), os.path.relpath(path), str(path))):
            if not UNSPELLABLE.search(name) and self._snakemake.is_made_by_a_rule(name):
                return name
        return None

    def _unplanned(self, stage: str, wildcards: Any) -> bool:
        """Whether a job's own Snakemake asks about results that the run had no need to plan."""
        try:
            return self._session is None and not self._plan.row(f"{stage}/{wildcards.job}")
        except KeyError:
            return True

    def _step(self, stage: str, wildcards: Any) -> Step:
        plan, session = self._plan, self._session
        if session is not None and stage not in STORE_STAGES and not self.layout.private:
            source, point = session.results[wildcards.job]
            if not STAGES[stage].is_on(session.planner.points[point].settings):
                with _explained():
                    wanted = self.layout.files(stage, wildcards.job)[0]
                    raise InputError(f"{wanted}: is written only with {STAGES[stage].switch}: true")
            try:
                self._await(source)
            except waiting_for_checkpoint():
                # Snakemake itself passes the survey of a file that is there. But behind another
                # checkpoint it comes back only to a survey that it has run, and it would take a
                # checkpoint that reads our results for finished before it came back.
                passed_over = (
                    source not in session.present or self._snakemake.has_other_checkpoints()
                )
                if passed_over and session.is_due(stage, wildcards.job):
                    self._demand(source)
                raise
        return plan.step(f"{stage}/{wildcards.job}")

    def _await(self, path: Path) -> None:
        """Plan an input that a rule makes. Until it has, tell Snakemake to come back."""
        assert self._session is not None
        if path in self._session.awaited:
            self._checkpoints.survey.get(job=arrival(path).partition("/")[2])
            with _explained():
                self._session.add([path])

    def _demand(self, path: Path) -> None:
        """Have an input's survey run, and before it the rule that makes a missing input."""
        self._snakemake.force(self.layout.receipt(arrival(path)))


def write_settings(path: Path, settings: Settings) -> None:
    """Write a config file that gives a study the run's settings, input and cache."""
    values = settings.model_dump(mode="json")
    values["cache"]["dir"] = str(settings.cache_dir)
    write_text(path, yaml.safe_dump(values))


def check_local(snakemake: Internals, config: Mapping[str, Any]) -> None:
    """Refuse storage providers. Jobs find their stores, inputs and results by path."""
    advice = "let rules of your own copy inputs and results, with storage()"
    if snakemake.has_default_storage():
        raise InputError(
            f"--default-storage-provider: the simulation needs a shared file system; leave out the "
            f"option, and {advice}"
        )
    for setting in ("inputs", "output"):
        given = config.get(setting)
        for name in given if isinstance(given, list | tuple) else [given]:
            if is_in_storage(name) or _URL.match(str(name)):
                raise InputError(f"{setting}: {name} is not on a file system; {advice}")


def _check_module(snakemake: Internals, session: Session) -> None:
    """Refuse what would send the other rules to the wrong files."""
    if snakemake.has_prefix():
        raise InputError("the module's prefix: put it into the settings `output` and `inputs`")
    for name, (source, _) in session.results.items():
        plain = (session.layout.folder / name).with_name(plain_stem(source))
        if Path(name).name != plain.name and any((plain / file).exists() for file in RESULT_FILES):
            raise InputError(
                f"{plain}: holds other results than those of {source}; remove it, or choose "
                "another output"
            )


def _words(*words: str) -> str:
    return shlex.join(words).replace("{", "{{").replace("}", "}}")


@contextmanager
def _explained() -> Iterator[None]:
    """End Snakemake on a user's mistake, as our own command would end."""
    try:
        yield
    except (InputError, OSError) as error:
        text = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) else error
        print(f"error: {text}", file=sys.stderr)
        raise SystemExit(2) from None
