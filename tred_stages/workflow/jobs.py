"""The jobs that one input needs."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from tred_stages.files.digests import FileDigests, value_digest
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import Setup
from tred_stages.results.folder import PACKETS_FILE, recorded_key
from tred_stages.results.packets.hardware import hardware
from tred_stages.store.job import STAGES, UPSTREAM, Job, store_path
from tred_stages.store.keys import Keys, stage_key


def is_done(job: Job) -> bool:
    """Whether a job's output is there."""
    files = job.files.items()
    return job.output.is_dir() and all(
        recorded_key(job.output / name) == key for name, key in files
    )


def job_name(job: Job) -> str:
    """The name of a job in a plan."""
    return f"{job.stage}/{job.key}-{job.shard}"


def jobs_for(
    file: SegmentFile, shards: int, folder: Path, setup: Setup, keys: Keys
) -> Iterator[tuple[Job, Sequence[Job]]]:
    """One input's jobs, each with those that it needs."""
    settings, stem = setup.settings, file.stem
    of_input: dict[str, Any] = {"source": file.path, "stem": stem, "shards": shards}
    made: dict[str, list[Job]] = {}
    for stage in (*STAGES, "truth") if settings.export.truth else STAGES:
        # Truth has no settings of its own: all that it uses are in the readout's lineage.
        recipe = keys.recipe(stage, stem, file.path, shards)
        needs = ("transport",) if stage == "rasterize" and not setup.modal else UPSTREAM[stage]
        key = stage_key(stage, recipe, [made[name][0].key for name in needs])
        made[stage] = []
        for shard in range(1 if stage == "response" else shards):
            upstream = [made[name][shard % len(made[name])] for name in needs]
            output = store_path(settings.cache_dir, stage, key, shard)
            stores = tuple(needed.output for needed in upstream)
            job = Job(stage=stage, key=key, output=output, stores=stores, shard=shard, **of_input)
            made[stage].append(job)
            yield job, upstream
    read = made["readout"] + made.get("truth", [])

    def result_job(stage: str, name: str, before: Job, *recipe: Any, **more: Any) -> Job:
        """The job that follows `before` and writes `name`. It is done only if that one is."""
        key = value_digest([before.key, keys.recipe(stage, stem, file.path, shards), *recipe])
        files = before.files | dict.fromkeys(name.split(), key)
        return Job(stage=stage, key=key, output=folder, files=files, **of_input, **more)

    stores, names = tuple(job.output for job in read), f"{setup.result_file} summary.json"
    results = [
        result_job("collect", names, read[-1], folder.name, setup.detector.name, stores=stores)
    ]
    yield results[0], read
    if settings.export.packets:
        results.append(result_job("packets", PACKETS_FILE, results[0], packets_recipe(setup)))
        yield results[1], results[:1]
    if settings.export.report:
        shown = str(file.path), settings.model_dump(mode="json", exclude={"inputs"})
        yield result_job("report", "report.html", results[-1], shown, _report_pages()), results


@cache
def _report_pages() -> list[str]:
    """The digests of the report's template and its script."""
    folder = Path(__file__).parents[1] / "plots" / "report"
    return [FileDigests()(folder / name) for name in ("report.html", "viewer.js")]


def packets_recipe(setup: Setup) -> dict[str, Any]:
    """What the key of the hits does not cover. It covers the input's content and the clock."""
    channels, form = hardware(setup)
    distinct = {id(anode): anode for anode in channels.anodes}
    digests = {name: hashlib.sha256(a.tobytes()).hexdigest() for name, a in distinct.items()}
    wiring = [[digests[id(anode)] for anode in channels.anodes], channels.groups]
    export = setup.settings.export.model_dump(exclude={"report"})
    return {"channels": wiring, "export": export, "format": form.version}
