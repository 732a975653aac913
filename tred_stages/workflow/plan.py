"""The plan of a run: every job, with its key, frozen before any of them starts."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from pydantic import BaseModel

from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import Setup, resolve
from tred_stages.sample import write_sample
from tred_stages.settings import Settings
from tred_stages.stages.job import Job
from tred_stages.stages.keys import Keys, geometry_digest
from tred_stages.stages.shards import survey
from tred_stages.store.digests import FileDigests, source_digest, value_digest
from tred_stages.workflow.jobs import is_done, job_name, jobs_for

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
        for job, upstream in jobs_for(file, settings.output_dir / folder, settings, keys):
            jobs.setdefault(job_name(job), job)
            needs[job_name(job)] = tuple(map(job_name, upstream))
    targets = tuple(name for name, job in jobs.items() if job.stage == "collect")
    plan = Plan(settings=settings, notices=setup.notices, jobs=jobs, needs=needs, targets=targets)
    _survey_inputs(plan, files)
    digests.save()
    return plan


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
