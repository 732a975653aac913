"""Gather an input's shards into `hits.h5` or `frames.h5`, and `summary.json`. No torch here."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable
from itertools import accumulate
from typing import Any

from numpy.typing import NDArray

from tred_stages.files import write_text
from tred_stages.resolve import Setup
from tred_stages.results.hits import MEASURED, SOURCE, hit_table, truth_table, write_hits
from tred_stages.results.summary import FORMAT_VERSION, stage_totals, totals
from tred_stages.stages.collect_frames import collect_frames
from tred_stages.stages.job import UPSTREAM, Job, Progress, store_path
from tred_stages.store.reader import Store
from tred_stages.version import versions

# What earlier runs may have left in a result folder, and a new result would make stale.
_DERIVED = ("packets.h5", "report.html")


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job. It reads each shard's readout store, then any truth stores."""
    stores = [Store(path) for path in job.stores]
    readouts, truths = stores[: job.shards], stores[job.shards :]
    summary = _summary(job, setup, truths or readouts)
    for name in _DERIVED:  # First, so that an interruption cannot leave them beside new hits.
        (job.output / name).unlink(missing_ok=True)
    if setup.digitiser is None:
        _collect_hits(job, setup, readouts, truths, summary)
    else:
        collect_frames(job.output / "frames.h5", setup, readouts, summary)
    (job.output / ("hits.h5" if setup.digitiser else "frames.h5")).unlink(missing_ok=True)
    write_text(job.output / "summary.json", json.dumps(summary, indent=2) + "\n")
    progress(1.0)


def _collect_hits(
    job: Job, setup: Setup, readouts: list[Store], truths: list[Store], summary: dict[str, Any]
) -> None:
    # Shards hold ascending events, so sorting each one sorts them all.
    hits = (
        hit_table(_columns(store, "hits", MEASURED), setup.detector)
        for store in readouts
        if store.rows("hits/t")
    )
    firsts = accumulate((store.rows("hits/t") for store in readouts), initial=0)
    truth = (
        truth_table(_columns(store, "truth", SOURCE.names or ()), first)
        for store, first in zip(truths, firsts, strict=False)
        if store.rows("truth/hit")
    )
    write_hits(job.output / "hits.h5", hits, truth if truths else None, summary)


def _columns(store: Store, table: str, names: Iterable[str]) -> dict[str, NDArray[Any]]:
    fresh = Store(store.path)  # which keeps no chunk in memory afterwards
    return {name: fresh.read(f"{table}/{name}") for name in names}


def _summary(job: Job, setup: Setup, stores: list[Store]) -> dict[str, Any]:
    stages, paths = {}, {}
    for stage in (name for name in UPSTREAM if name in stores[0].attributes["stages"]):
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
        "input_digest": job.source_digest,
        **totals([store.attributes["ledger"] for store in stores]),
        "stages": stages,
        "stores": paths,
        "notices": [*setup.notices, *job.notices],
        "settings": setup.settings.model_dump(mode="json", exclude={"inputs"}),
        "versions": versions(),
    }
