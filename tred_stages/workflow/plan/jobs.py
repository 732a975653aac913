"""The jobs that one input needs."""

import hashlib
from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from tred_stages.files.digests import FileDigests, value_digest
from tred_stages.files.reading import plain_stem
from tred_stages.resolve import Setup
from tred_stages.results.folder import recorded_key
from tred_stages.results.packets.hardware import hardware
from tred_stages.store.job import Job, store_path
from tred_stages.store.keys import Content, Keys, stage_key
from tred_stages.store.stages import STAGES, read_by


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
    source: Path, content: Content, shards: int, folder: Path, setup: Setup, keys: Keys
) -> Iterator[tuple[Job, Sequence[Job]]]:
    """One input's jobs, each with those that it needs."""
    settings, stem = setup.settings, plain_stem(source)
    of_input: dict[str, Any] = {"source": source, "stem": stem, "shards": shards}
    made: dict[str, list[Job]] = {}  # by stage, one job for each shard
    for name, stage in STAGES.items():
        if not stage.is_on(settings):
            continue
        needs = [needed for needed in read_by(name) if needed in made]
        if name == "rasterize" and not setup.modal:
            needs.remove("response")  # It reads the response only for its modes.
        recipe = keys.recipe(name, stem, content, shards)
        key = stage_key(name, recipe, [made[needed][0].key for needed in needs])
        if stage.files:
            upstream = [job for needed in needs for job in made[needed]]
            key = value_digest([key, _shown_in_result(name, source, folder, setup)])
            # A result is done only while the results that it was made from are.
            files = {path: held for job in upstream for path, held in job.files.items()}
            files |= dict.fromkeys(stage.written([setup.result_file]), key)
            stores = tuple(job.output for job in upstream if not job.files)
            job = Job(stage=name, key=key, output=folder, files=files, stores=stores, **of_input)
            made[name] = [job]
            yield job, upstream
            continue
        made[name] = []
        for shard in range(shards if stage.sharded else 1):
            upstream = [made[each][shard if STAGES[each].sharded else 0] for each in needs]
            output = store_path(settings.cache_dir, name, key, shard)
            stores = tuple(job.output for job in upstream)
            job = Job(stage=name, key=key, output=output, stores=stores, shard=shard, **of_input)
            made[name].append(job)
            yield job, upstream


def _shown_in_result(stage: str, source: Path, folder: Path, setup: Setup) -> Any:
    """What a stage's result files hold besides its own settings and the output that it reads."""
    if stage == "collect":
        return [folder.name, setup.detector.name]
    if stage == "packets":
        return packets_recipe(setup)
    if stage == "report":
        settings = setup.settings.model_dump(mode="json", exclude={"inputs"})
        return [str(source), settings, _report_pages()]
    return None


@cache
def _report_pages() -> list[str]:
    """The digests of the report's template and its script."""
    folder = Path(__file__).parents[2] / "plots" / "report"
    return [FileDigests()(folder / name) for name in ("report.html", "viewer.js")]


def packets_recipe(setup: Setup) -> dict[str, Any]:
    """What the key of the hits does not cover. It covers the input's content and the clock."""
    channels, form = hardware(setup)
    distinct = {id(anode): anode for anode in channels.anodes}
    digests = {name: hashlib.sha256(a.tobytes()).hexdigest() for name, a in distinct.items()}
    wiring = [[digests[id(anode)] for anode in channels.anodes], channels.groups]
    export = setup.settings.export.model_dump(exclude={"report"})
    return {"channels": wiring, "export": export, "format": form.version}
