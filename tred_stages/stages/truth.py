"""The truth job: stores of hits, pieces and responses to a store of the hits' sources."""

from __future__ import annotations

from collections.abc import Iterator

from tred_stages.readout.hits import Hits
from tred_stages.resolve import Setup
from tred_stages.stages.job import Job, Progress
from tred_stages.stages.pieces_store import count_pieces, whole_events
from tred_stages.stages.response_store import stored_response
from tred_stages.stages.tensors import read_columns, write_columns
from tred_stages.stages.work import working
from tred_stages.transport.tables import Pieces
from tred_stages.truth.events import match_hits
from tred_stages.truth.matcher import Matcher

_SLICE_PIECES = 5000


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job."""
    with working(job, setup) as work:
        readout, transport, responses = work.inputs
        if not readout.rows("hits/t"):
            return
        hits = read_columns(readout, "hits", Hits, 0, readout.rows("hits/t"), work.device)
        done, total = 0, count_pieces(transport)

        def pieces(group: int) -> Iterator[Pieces]:
            nonlocal done
            for part in whole_events(transport, group, _SLICE_PIECES, work.device):
                yield part
                done += len(part)
                progress(done / total)

        fields = [
            stored_response(responses, n, g.grid, work.device) for n, g in enumerate(setup.groups)
        ]
        with work.computing():
            planes = setup.detector.planes
            matchers = [Matcher(field, planes, setup.settings).to(work.device) for field in fields]
            slices = [work.excluded(pieces(group)) for group in range(len(fields))]
            sources = match_hits(matchers, slices, hits, work.batch_bytes)
        write_columns(work.writer, "truth", sources, {"electrons": "electrons"})
