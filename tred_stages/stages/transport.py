"""The transport stage: one shard of an input file to a store of pieces, sorted by event."""

from tred_stages.chain import Chain
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve.shards import survey
from tred_stages.store.layout.tables import write_pieces
from tred_stages.store.work import Work


def run(work: Work) -> None:
    """Drift the shard's segments, and write the store of pieces."""
    job, setup = work.job, work.setup
    assert job.source is not None
    file = SegmentFile(job.source).selected(setup.settings)
    if (portions := job.portions) is None:
        portions = survey(file, job.shards, setup.detector, setup.settings.transport.skip_pdg)[
            job.shard
        ]
    chain = Chain.of(setup, work.device)
    for number, portion in enumerate(portions):
        with work.computing():
            slices = work.excluded(file.slices(*portion.rows))
            groups = chain.pieces(slices, portion.events, job.stem, work.ledger)
        for group, pieces in enumerate(groups):
            write_pieces(work.writer, group, pieces)
        work.progress((number + 1) / len(portions))
