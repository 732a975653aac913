"""The truth job: stores of hits, pieces and responses to a store of the hits' sources."""

from __future__ import annotations

from tred_stages.chain import PixelChain
from tred_stages.readout.pixels.hits import Hits
from tred_stages.resolve import Setup
from tred_stages.store.job import Job, Progress
from tred_stages.store.layout.response import stored_responses
from tred_stages.store.layout.tables import whole_events
from tred_stages.store.layout.tensors import read_columns, write_columns
from tred_stages.store.work import watched, working

_SLICE_PIECES = 5000


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job."""
    with working(job, setup, progress) as work:
        readout, transport, responses = work.inputs
        if not readout.rows("hits/t"):
            return
        hits = read_columns(readout, "hits", Hits, 0, readout.rows("hits/t"), work.device)
        chain = PixelChain(
            setup, work.device, stored_responses(responses, setup.groups, work.device)
        )
        advance, groups = work.advancing(transport, "pieces/event"), range(len(setup.groups))
        slices = (whole_events(transport, group, _SLICE_PIECES, work.device) for group in groups)
        with work.computing():
            sources = chain.truth([work.excluded(watched(each, advance)) for each in slices], hits)
        write_columns(work.writer, "truth", sources, {"electrons": "electrons"})
