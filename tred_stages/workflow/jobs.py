"""The jobs that one input needs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

from tred_stages.errors import InputError
from tred_stages.formats.segments import SegmentFile
from tred_stages.results.attributes import file_attribute
from tred_stages.results.packets import packets_keys
from tred_stages.results.summary import read_summary
from tred_stages.settings import Settings
from tred_stages.stages.job import STAGES, UPSTREAM, Job, store_path
from tred_stages.stages.keys import Keys, stage_key
from tred_stages.stages.shards import default_shards
from tred_stages.store.digests import FileDigests, source_digest, value_digest
from tred_stages.workflow.packets import packets_job


def is_done(job: Job) -> bool:
    """Whether a job's output is there."""
    if job.stage in UPSTREAM:
        return job.output.is_dir()
    if job.stage == "report":
        return _report_is_done(job)
    try:
        summary = read_summary(job.output)
        table = job.output / ("frames.h5" if "regions" in summary else "hits.h5")
        # Collecting removes the packets, so they are done only beside a whole result.
        key, collected = packets_keys(job.output) if job.stage == "packets" else (job.key, job.key)
        return bool(key == job.key and summary["key"] == collected == file_attribute(table, "key"))
    except InputError:
        return False


def _report_is_done(job: Job) -> bool:
    """A report begins with its key, which covers that of the result."""
    try:
        with (job.output / "report.html").open("rb") as file:
            return job.key.encode() in file.read(100)
    except OSError:
        return False


def job_name(job: Job) -> str:
    """The name of a job in a plan."""
    return f"{job.stage}/{job.key}-{job.shard}"


def jobs_for(
    file: SegmentFile, folder: Path, settings: Settings, keys: Keys
) -> Iterator[tuple[Job, Sequence[Job]]]:
    """One input's jobs, each with those that it needs."""
    shards, stem = settings.shards or default_shards(file), file.stem
    made: dict[str, list[Job]] = {}
    for stage in (*STAGES, "truth") if settings.export.truth else STAGES:
        if stage in STAGES:
            recipe = keys.recipe(stage, stem, file.path, shards)
        else:  # Every setting that truth uses is in the readout's lineage.
            recipe = {"code": source_digest("tred_stages.stages.truth")}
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
    read = made["readout"] + made.get("truth", [])
    key = value_digest([read[-1].key, folder.name, source_digest("tred_stages.stages.collect")])
    stores = tuple(job.output for job in read)
    collect = Job(
        stage="collect", key=key, output=folder, stores=stores, source=file.path, shards=shards
    )
    yield collect, read
    results = [collect]
    if settings.export.packets:
        results.append(packets_job(collect, settings))
        yield results[-1], [collect]
    if settings.export.report:
        shown = settings.model_dump(mode="json", exclude={"inputs"})
        key = value_digest([results[-1].key, str(file.path), shown, _report_code()])
        yield Job(stage="report", key=key, output=folder, source=file.path), results


@cache
def _report_code() -> list[str]:
    """The digests of the report's modules, its template and its script."""
    folder = Path(__file__).parents[1] / "report"
    pages = [FileDigests()(folder / name) for name in ("report.html", "viewer.js")]
    return [source_digest("tred_stages.stages.report"), *pages]
