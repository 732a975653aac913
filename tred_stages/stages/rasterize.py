"""The rasterize stage: a store of pieces to a store of charge blocks."""

from __future__ import annotations

from tred_stages.chain import Chain
from tred_stages.resolve import Setup
from tred_stages.store.job import Job, Progress
from tred_stages.store.layout.blocks import write_charge
from tred_stages.store.layout.tables import whole_events
from tred_stages.store.work import working

_SLICE_PIECES = 200_000


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job."""
    with working(job, setup, progress) as work:
        (store,) = work.inputs
        advance = work.advancing(store, "pieces/event")
        for branch in Chain.of(setup, work.device).branches:
            for pieces in whole_events(store, branch.number, _SLICE_PIECES, work.device):
                for blocks in work.computed(branch.charge(pieces, work.ledger, advance)):
                    write_charge(work.writer, branch.number, blocks, setup.settings.cache.step)
