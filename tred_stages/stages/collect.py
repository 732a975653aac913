"""Gather an input's shards into `hits.h5` and `summary.json`. No torch here."""

from __future__ import annotations

import json
import os
from typing import Any

from tred_stages.files import write_text
from tred_stages.resolve import Setup
from tred_stages.results.hits import MEASURED, hit_table, write_hits
from tred_stages.results.summary import FORMAT_VERSION, stage_totals, totals
from tred_stages.stages.job import STAGES, Job, Progress, store_path
from tred_stages.store.reader import Store
from tred_stages.version import versions


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job."""
    stores = [Store(path, "readout") for path in job.stores]
    summary = _summary(job, setup, stores)
    # Shards hold ascending events, so sorting each one sorts them all.
    tables = (
        hit_table(
            {name: Store(store.path).read(f"hits/{name}") for name in MEASURED}, setup.detector
        )
        for store in stores
        if store.rows("hits/t")
    )
    write_hits(job.output / "hits.h5", tables, summary)
    write_text(job.output / "summary.json", json.dumps(summary, indent=2) + "\n")
    progress(1.0)


def _summary(job: Job, setup: Setup, stores: list[Store]) -> dict[str, Any]:
    stages, paths = {}, {}
    for stage in STAGES:
        records = [store.attributes["stages"][stage] for store in stores]
        records = records[:1] if stage == "response" else records
        stages[stage] = stage_totals(records)
        # Relative, so that an output folder can be moved with its cache.
        paths[stage] = [
            os.path.relpath(
                store_path(setup.settings.cache_dir, stage, record["key"], shard).resolve(),
                job.output.resolve(),
            )
            for shard, record in enumerate(records)
        ]
    return {
        "format_version": FORMAT_VERSION,
        "key": job.key,
        "input": str(job.source),
        **totals([store.attributes["ledger"] for store in stores]),
        "stages": stages,
        "stores": paths,
        "notices": [*setup.notices, *job.notices],
        "settings": setup.settings.model_dump(mode="json", exclude={"inputs"}),
        "versions": versions(),
    }
