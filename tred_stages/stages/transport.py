"""The transport stage: one shard of an input file to a store of pieces, sorted by event."""

from __future__ import annotations

from tred_stages.chain import Chain
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import Setup
from tred_stages.resolve.shards import survey
from tred_stages.store.job import Job, Progress
from tred_stages.store.layout.tables import write_pieces
from tred_stages.store.work import working


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job."""
    assert job.source is not None
    file = SegmentFile(job.source).selected(setup.settings)
    portions = survey(file, job.shards)[job.shard] if job.portions is None else job.portions
    with working(job, setup, progress) as work:
        chain = Chain.of(setup, work.device)
        for number, portion in enumerate(portions):
            with work.computing():
                slices = work.excluded(file.slices(*portion.rows))
                groups = chain.pieces(slices, portion.events, job.stem, work.ledger)
            for group, pieces in enumerate(groups):
                write_pieces(work.writer, group, pieces)
            progress((number + 1) / len(portions))
