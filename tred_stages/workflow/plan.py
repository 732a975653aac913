"""The plan of a run: every job, with its key, frozen before any of them starts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

from pydantic import BaseModel

from tred_stages.errors import InputError
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import Setup, resolve
from tred_stages.results.hits import hits_key
from tred_stages.results.summary import read_summary
from tred_stages.sample import write_sample
from tred_stages.settings import Settings
from tred_stages.stages.job import STAGES, UPSTREAM, Job, store_path
from tred_stages.stages.keys import Keys, geometry_digest, stage_key
from tred_stages.stages.shards import default_shards, survey
from tred_stages.store.digests import FileDigests, source_digest, value_digest

# Folders of our own, beside the results in the output folder.
RESERVED = ("cache", "logs")


class Plan(BaseModel):
    """Jobs by name (`stage/key-shard`), each after those that it needs."""

    settings: Settings
    notices: tuple[str, ...]
    jobs: dict[str, Job]
    needs: dict[str, tuple[str, ...]]
    targets: tuple[str, ...]

    def pending(self) -> list[str]:
        """The jobs that must run for the targets to be up to date."""
        wanted = set(self.targets)
        found = []
        for name in reversed(self.jobs):
            if name in wanted and not is_done(self.jobs[name]):
                found.append(name)
                wanted.update(self.needs[name])
        return found[::-1]


def is_done(job: Job) -> bool:
    """Whether a job's output is there."""
    if job.stage in STAGES:
        return job.output.is_dir()
    try:
        return bool(read_summary(job.output)["key"] == job.key == hits_key(job.output / "hits.h5"))
    except InputError:
        return False


def job_name(job: Job) -> str:
    """The name of a job in a plan."""
    return f"{job.stage}/{job.key}-{job.shard}"


def file_digests(settings: Settings) -> FileDigests:
    """The cache's memory of files."""
    return FileDigests(settings.cache_dir / "digests.json")


def make_plan(settings: Settings) -> Plan:
    """Check the settings and the inputs, and work out every job."""
    setup = resolve(settings)
    files = [SegmentFile(path) for path in dict.fromkeys(settings.inputs or [_sample(setup)])]
    digests = file_digests(settings)
    keys = Keys(setup, digests)
    jobs: dict[str, Job] = {}
    needs: dict[str, tuple[str, ...]] = {}
    for file, folder in zip(files, _result_names([file.path for file in files]), strict=True):
        for job, upstream in _jobs_for(file, settings.output_dir / folder, settings, keys):
            jobs.setdefault(job_name(job), job)
            needs[job_name(job)] = tuple(map(job_name, upstream))
    targets = tuple(name for name, job in jobs.items() if job.stage == "collect")
    plan = Plan(settings=settings, notices=setup.notices, jobs=jobs, needs=needs, targets=targets)
    _survey_inputs(plan, files)
    digests.save()
    return plan


def _jobs_for(
    file: SegmentFile, folder: Path, settings: Settings, keys: Keys
) -> Iterator[tuple[Job, Sequence[Job]]]:
    """One input's jobs, each with those that it needs."""
    shards, stem = settings.shards or default_shards(file), file.path.stem
    made: dict[str, list[Job]] = {}
    for stage in STAGES:
        recipe = keys.recipe(stage, stem, file.path, shards)
        key = stage_key(stage, recipe, [made[name][0].key for name in UPSTREAM[stage]])
        made[stage] = []
        for shard in range(1 if stage == "response" else shards):
            upstream = [made[name][shard % len(made[name])] for name in UPSTREAM[stage]]
            job = Job(
                stage=stage,
                key=key,
                output=store_path(settings.cache_dir, stage, key, shard),
                stores=tuple(needed.output for needed in upstream),
                source=file.path,
                stem=stem,
                shard=shard,
                shards=shards,
            )
            made[stage].append(job)
            yield job, upstream
    readouts = made["readout"]
    key = value_digest([readouts[0].key, folder.name, source_digest("tred_stages.stages.collect")])
    stores = tuple(job.output for job in readouts)
    yield Job(stage="collect", key=key, output=folder, stores=stores, source=file.path), readouts


def _survey_inputs(plan: Plan, files: Sequence[SegmentFile]) -> None:
    """Read the inputs that are to be transported, so that a bad row stops the run now."""
    waiting = [plan.jobs[name] for name in plan.pending() if plan.jobs[name].stage == "transport"]
    shards = {job.source: job.shards for job in waiting}
    surveys = {file.path: survey(file, shards[file.path]) for file in files if file.path in shards}
    for job in waiting:
        assert job.source is not None
        portions = surveys[job.source][job.shard]
        plan.jobs[job_name(job)] = job.model_copy(update={"portions": portions})


def _result_names(paths: Sequence[Path]) -> list[str]:
    """Each input's stem, with a digest of its path where the stem alone would collide."""
    uses = Counter(name.casefold() for name in (*RESERVED, *(path.stem for path in paths)))
    return [
        path.stem
        if uses[path.stem.casefold()] == 1
        else f"{path.stem}-{value_digest(str(path))[:8]}"
        for path in paths
    ]


def _sample(setup: Setup) -> Path:
    """The generated sample for this detector, in the cache."""
    name = value_digest([geometry_digest(setup), source_digest("tred_stages.sample")])
    path = setup.settings.cache_dir / "sample" / name / "sample.h5"
    if not path.exists():
        write_sample(path, setup.detector)
    return path
