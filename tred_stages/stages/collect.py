"""Gather an input's shards into `hits.h5` or `frames.h5`, and `summary.json`. No torch here."""

from __future__ import annotations

from tred_stages.resolve import Setup
from tred_stages.results.collect import COLLECTORS
from tred_stages.results.far_field import left_out, noticed
from tred_stages.results.folder import detector_text
from tred_stages.results.summary import FORMAT_VERSION, stage_totals, totals, write_summary
from tred_stages.store.job import UPSTREAM, Job, Progress
from tred_stages.store.reader import Store
from tred_stages.version import versions

# What earlier runs may have left in a result folder, and a new result would make stale.
_DERIVED = ("packets.h5", "report.html")


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job. It reads each shard's readout store, then any truth stores."""
    stores = [Store(path) for path in job.stores]
    last = [store.attributes for store in stores[-job.shards :]]  # which know all before them
    summary = {
        "format_version": FORMAT_VERSION,
        "key": job.key,
        **totals([each["ledger"] for each in last]),
        "stages": {
            stage: stage_totals(
                [x["stages"][stage] for x in last[: 1 if stage == "response" else None]]
            )
            for stage in UPSTREAM
            if stage in last[0]["stages"]
        },
        **job.facts,
        "versions": versions(),
    }
    summary = noticed(summary | left_out([each["ledger"] for each in last], setup))
    for name in _DERIVED:  # First, so that an interruption cannot leave them beside new hits.
        (job.output / name).unlink(missing_ok=True)
    about = summary | {"detector": detector_text(setup.detector)}
    COLLECTORS[setup.result_file](job.output / setup.result_file, setup, stores, about)
    for name in COLLECTORS.keys() - {setup.result_file}:
        (job.output / name).unlink(missing_ok=True)
    write_summary(job.output, summary)
    progress(1.0)
