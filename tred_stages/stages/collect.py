"""Gather an input's shards into `hits.h5` or `frames.h5`, and `summary.json`. No torch here."""

from collections import defaultdict
from typing import Any

from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import Setup
from tred_stages.results.collect import COLLECTORS
from tred_stages.results.folder import detector_text
from tred_stages.results.pixels.far_field import left_out, noticed
from tred_stages.results.summary import FORMAT_VERSION, stage_totals, totals, write_summary
from tred_stages.results.timing import event_starts
from tred_stages.store.job import Job, Progress
from tred_stages.store.reader import Store
from tred_stages.store.stages import RESULT_STAGES, STAGES, STORE_STAGES
from tred_stages.version import versions


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Write an input's result table and summary, from the stores of the collected stages."""
    stores = [Store(path) for path in job.stores]
    ledgers = _by_shard(stores, "ledger")
    records = _by_shard(stores, "stages")
    stages = {}
    for stage in filter(records[0].__contains__, STORE_STAGES):
        shards = records if STAGES[stage].sharded else records[:1]
        stages[stage] = stage_totals([shard[stage] for shard in shards])
    summary = {
        "format_version": FORMAT_VERSION,
        "key": job.key,
        **totals(ledgers),
        "drift_speeds": setup.drift_speeds,
        "stages": stages,
        **job.facts,
        "versions": versions(),
    }
    summary = noticed(summary | left_out(ledgers, setup))
    assert job.source is not None
    source = SegmentFile(job.source).selected(setup.settings)
    starts = event_starts(source.slices(), setup.detector, setup.settings.transport.skip_pdg)
    for name in _stale(setup):  # First, so that an interruption cannot leave them beside new hits.
        (job.output / name).unlink(missing_ok=True)
    about = summary | {"detector": detector_text(setup.detector), "starts": starts}
    COLLECTORS[setup.result_file](job.output / setup.result_file, setup, stores, source, about)
    for name in COLLECTORS.keys() - {setup.result_file}:
        (job.output / name).unlink(missing_ok=True)
    write_summary(job.output, summary)
    progress(1.0)


def _stale(setup: Setup) -> list[str]:
    """The files that new hits outdate: those made from hits, and those no longer asked for."""
    stages = (STAGES[name] for name in RESULT_STAGES)
    outdated = (s for s in stages if "collect" in s.reads or not s.is_on(setup.settings))
    return [name for stage in outdated for name in stage.files]


def _by_shard(stores: list[Store], attribute: str) -> list[dict[str, Any]]:
    """One attribute for each shard, merged over that shard's stores."""
    merged: dict[int, dict[str, Any]] = defaultdict(dict)
    for store in stores:
        merged[store.attributes["shard"]] |= store.attributes[attribute]
    return list(merged.values())
