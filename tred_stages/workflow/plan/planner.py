"""The plan of a run: every job, with its key, known before any of them starts."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from tred_stages.files.digests import FileDigests, source_digest, value_digest
from tred_stages.files.reading import plain_stem, require_file
from tred_stages.formats.segments import SegmentFile
from tred_stages.generate.sample import write_sample
from tred_stages.resolve import Setup, resolve
from tred_stages.results.packets.hardware import hardware
from tred_stages.settings import Settings
from tred_stages.store.job import Job
from tred_stages.store.keys import Keys, Recipe
from tred_stages.store.references import store_label
from tred_stages.store.stages import STAGES, STORE_STAGES
from tred_stages.workflow.plan.folders import result_folders
from tred_stages.workflow.plan.jobs import is_done, job_name, jobs_for
from tred_stages.workflow.plan.outlines import Outline, remembered
from tred_stages.workflow.plan.scan import Point, scan_points
from tred_stages.workflow.plan.surveys import Surveys, survey_key


@dataclass(frozen=True)
class Result:
    """One input at one point: a folder of results, and the jobs that lead to it."""

    folder: Path
    source: Path
    point: int
    names: tuple[str, ...]
    notices: tuple[str, ...]  # about the settings
    warnings: tuple[str, ...]  # about the input
    facts: dict[str, Any]  # what its summary says of things that rerun nothing, such as paths


@dataclass
class Plan:
    """A run's jobs by name (`stage/key-shard`), each after the jobs that it needs."""

    settings: Settings
    points: list[Point]
    digests: FileDigests
    surveys: Surveys
    forced: frozenset[str] = frozenset()  # the stages and jobs that must compute again
    outlines: dict[Path, Outline] = field(default_factory=dict)  # of the inputs
    results: list[Result] = field(default_factory=list)
    jobs: dict[str, Job] = field(default_factory=dict)
    needs: dict[str, tuple[str, ...]] = field(default_factory=dict)
    recipes: dict[str, Recipe] = field(default_factory=dict)
    # The first result that each job serves, whose settings it runs with.
    serves: dict[str, Result] = field(default_factory=dict)

    @property
    def notices(self) -> list[str]:
        """What the user should know about how the settings were read."""
        texts = [text for result in self.results for text in result.notices]
        texts += [
            f"the name {stem} is taken, so the results of {result.source} are in {name}"
            for result in self.results
            if (name := result.folder.name) != (stem := plain_stem(result.source))
        ]
        return list(dict.fromkeys(texts))

    @property
    def warnings(self) -> list[str]:
        """What looks wrong in the inputs."""
        return list(dict.fromkeys(text for result in self.results for text in result.warnings))

    @property
    def targets(self) -> list[str]:
        """The jobs whose output a run leaves behind: results, and the stores that are kept."""
        return [name for name, job in self.jobs.items() if self.settings.cache.keeps(job.stage)]

    @cached_property
    def in_memory(self) -> set[str]:
        """The jobs that get no store, but run as a part of each job that needs them.

        Two kinds of store that are not kept are still written, and removed once they have been
        read: the readout's, and a large one that several jobs share, as the points of a scan do.
        """
        readers = Counter(needed for needs in self.needs.values() for needed in needs)
        return {
            name
            for name, job in self.jobs.items()
            if not self.settings.cache.keeps(job.stage)
            and job.stage != "readout"
            and (not STAGES[job.stage].streamed or readers[name] == 1)
        }

    def reads(self, name: str) -> list[str]:
        """The jobs whose output a job reads, itself or through those that it runs in memory."""
        found = (self.reads(n) if n in self.in_memory else [n] for n in self.needs[name])
        return list(dict.fromkeys(each for names in found for each in names))

    def stages(self, name: str) -> tuple[str, ...]:
        """The stages that a job runs: those in memory, and last its own."""
        earlier = (self.stages(n) for n in self.needs[name] if n in self.in_memory)
        return *dict.fromkeys(s for stages in earlier for s in stages), self.jobs[name].stage

    def redone(self) -> set[str]:
        """The jobs that compute though they may be done: the forced ones, and all after them."""
        found: set[str] = set()
        for name, job in self.jobs.items():
            if self.forced & {name, job.stage} or found.intersection(self.needs[name]):
                found.add(name)
        return found

    def pending(self) -> list[str]:
        """The jobs that must run for the targets to be up to date."""
        wanted, redone = set(self.targets), self.redone()

        def is_due(name: str) -> bool:
            return name in redone or not is_done(self.jobs[name])

        # New results take the place of the files that were derived from the old ones.
        outdated: set[str] = set()
        for name, job in self.jobs.items():
            if not makes_store(job) and (outdated & set(self.needs[name]) or is_due(name)):
                outdated.add(name)
        found = []
        for name, job in reversed(self.jobs.items()):
            if name in outdated or (name in wanted and makes_store(job) and is_due(name)):
                found.append(name)
                wanted.update(self.needs[name])
        return found[::-1]

    def by_stage(self, names: Iterable[str]) -> dict[str, list[str]]:
        """Jobs grouped by their stage, in the order in which stages run."""
        stages: dict[str, list[str]] = {job.stage: [] for job in self.jobs.values()}
        for name in names:
            stages[self.jobs[name].stage].append(name)
        return {stage: members for stage, members in stages.items() if members}

    def include(self, more: Plan) -> None:
        """Add the plan of further inputs."""
        self.in_memory.update(more.in_memory)
        self.results += more.results
        for table in ("outlines", "jobs", "needs", "recipes", "serves"):
            getattr(self, table).update(getattr(more, table))

    def collected(self) -> Iterator[Result]:
        """The results whose summary is that of this plan."""
        for result in self.results:
            jobs = (self.jobs[name] for name in result.names)
            if all(is_done(job) for job in jobs if job.stage == "collect"):
                yield result


def makes_store(job: Job) -> bool:
    """Whether a job writes a store in the cache. The others write into a result folder."""
    return job.stage in STORE_STAGES


class Planner:
    """Settings that have been checked, with the result folders of their inputs.

    It writes nothing but the sample, if there are no inputs; with `scratch`, that goes there.
    """

    def __init__(self, settings: Settings, scratch: Path | None = None) -> None:
        # The default follows the current folder, which is another in a job and as Snakemake ends.
        settings = settings.model_copy(update={"output": settings.output_dir})
        self.settings, self.points = settings, scan_points(settings)
        self.forced: frozenset[str] = frozenset()  # for its plans
        self._digests = FileDigests.of_cache(settings.cache_dir)
        self.setups = [resolve(point.settings) for point in self.points]
        for setup in self.setups:
            if setup.settings.export.packets:
                hardware(setup)  # to refuse it before any input is made
        self.keys = [Keys(setup, self._digests) for setup in self.setups]
        self.places: dict[Path, list[tuple[int, Path]]] = defaultdict(list)  # points and folders
        for number, point in enumerate(self.points):
            paths = list(dict.fromkeys(settings.inputs)) or [_sample(self.setups[number], scratch)]
            parent = settings.output_dir / point.name
            folders = result_folders(paths, parent, settings, self._digests)
            for path, folder in zip(paths, folders, strict=True):
                self.places[path].append((number, folder))

    def plan(self, paths: Iterable[Path]) -> Plan:
        """Check some of the inputs, and work out their jobs."""
        plan = self._empty_plan()
        for path in (paths := list(paths)):
            require_file(path)
        for path in paths:
            file = SegmentFile(path)  # One at a time: a text file is parsed whole.
            outline = Outline(self.keys[0].content(path), {})
            digest = outline.content.digest
            for number, _ in self.places[path]:
                setup = self.setups[number]
                survey = plan.surveys(file.selected(setup.settings), digest, setup)
                outline.surveys[survey_key(path, digest, setup)] = survey
            self._add_input(plan, path, outline)
        return plan

    def recall(self, path: Path) -> Plan | None:
        """The plan that an input had when its file was last there, under today's settings and code.

        It tells which results are outdated, but cannot be run. None if only the file could tell.
        """
        if (outline := remembered(self.settings.output_dir, path)) is None:
            return None
        keys = {survey_key(path, outline.content.digest, setup) for setup in self.setups}
        if not keys <= outline.surveys.keys():
            return None
        plan = self._empty_plan()
        self._add_input(plan, path, outline)
        return plan

    def _empty_plan(self) -> Plan:
        surveys = Surveys(self.settings.cache_dir)
        return Plan(self.settings, self.points, self._digests, surveys, self.forced)

    def _add_input(self, plan: Plan, path: Path, outline: Outline) -> None:
        plan.outlines[path] = outline
        for number, folder in self.places[path]:
            _add_result(plan, path, folder, number, self.setups[number], self.keys[number])


def make_plan(
    settings: Settings, scratch: Path | None = None, forced: frozenset[str] = frozenset()
) -> Plan:
    """Check the settings and all inputs, and work out every job."""
    planner = Planner(settings, scratch)
    planner.forced = forced
    return planner.plan(planner.places)


def _add_result(
    plan: Plan, source: Path, folder: Path, point: int, setup: Setup, keys: Keys
) -> None:
    def name_of(job: Job) -> str:
        # Points may give the same results, and each still needs them in its own folder.
        of_point = plan.settings.has_points and not makes_store(job)
        return job_name(job) + (f"-{point}" if of_point else "")

    content, surveys = plan.outlines[source]
    survey = surveys[survey_key(source, content.digest, setup)]
    found = list(jobs_for(source, content, len(survey.portions), folder, setup, keys))
    warnings = tuple(f"{source.name}: {text}" for text in survey.notices)
    names = tuple(name_of(job) for job, _ in found)
    facts = {
        "input": str(source),
        "input_digest": content.digest,
        "stores": _kept_stores(plan.settings, folder, [job for job, _ in found]),
        "notices": [*setup.notices, *warnings],
        "settings": plan.points[point].described,
    }
    if plan.settings.has_points:
        facts["nominal"] = plan.points[point].nominal
    result = Result(folder, source, point, names, setup.notices, warnings, facts)
    plan.results.append(result)
    for name, (job, upstream) in zip(names, found, strict=True):
        if name not in plan.jobs:
            if makes_store(job) and STAGES[job.stage].reads_input:
                job = job.model_copy(update={"portions": survey.portions[job.shard]})
            elif job.stage == "collect":
                job = job.model_copy(update={"facts": facts})
            plan.jobs[name], plan.serves[name] = job, result
            plan.needs[name] = tuple(map(name_of, upstream))
            plan.recipes[name] = keys.recipe(job.stage, job.stem, content, job.shards)


def _kept_stores(settings: Settings, folder: Path, jobs: Iterable[Job]) -> dict[str, list[str]]:
    # Relative, so that an output folder can be moved with its cache.
    cache = os.path.relpath(settings.cache_dir.resolve(), folder.resolve())
    stores: dict[str, list[str]] = {}
    for job in filter(makes_store, jobs):
        kept = [f"{cache}/{store_label(job.output)}"] * settings.cache.keeps(job.stage)
        stores.setdefault(job.stage, []).extend(kept)
    return stores


def _sample(setup: Setup, scratch: Path | None) -> Path:
    """The generated sample for this detector, in the cache."""
    name = value_digest([setup.geometry, source_digest("tred_stages.generate.sample")])
    path = setup.settings.cache_dir / "sample" / name / "sample.h5"
    if scratch is not None and not path.exists():
        path = scratch / path.relative_to(setup.settings.cache_dir)
    if not path.exists():
        write_sample(path, setup.detector)
    return path
