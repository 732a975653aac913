"""The truth job: stores of hits, pieces and responses to a store of the hits' sources.

For wires it needs only the pieces, and stores the charge that arrives on each channel.
"""

from tred_stages.chain import Chain, PixelChain, WireChain
from tred_stages.readout.pixels.hits import Hits
from tred_stages.store.layout.response import stored_responses
from tred_stages.store.layout.tables import whole_events
from tred_stages.store.layout.tensors import read_columns, write_columns
from tred_stages.store.work import Work, watched

_SLICE_PIECES = 5000


def run(work: Work) -> None:
    """Write the shard's store of truth."""
    chain = Chain.of(work.setup, work.device)
    if isinstance(chain, WireChain):
        _true_charge(work, chain)
    else:
        _sources_of_hits(work)


def _true_charge(work: Work, chain: WireChain) -> None:
    transport = work.stores["transport"]
    advance = work.advancing(transport, "pieces/event")
    for group in range(len(work.setup.groups)):
        for pieces in watched(whole_events(transport, group, _SLICE_PIECES, work.device), advance):
            for truth in work.computed(chain.true_charge(group, pieces)):
                write_columns(work.writer, f"{group}/truth", truth, {"electrons": "electrons"})


def _sources_of_hits(work: Work) -> None:
    setup, readout, transport = work.setup, work.stores["readout"], work.stores["transport"]
    if not readout.rows("hits/t"):
        return
    hits = read_columns(readout, "hits", Hits, 0, readout.rows("hits/t"), work.device)
    responses = stored_responses(work.stores["response"], setup.groups, work.device)
    chain = PixelChain(setup, work.device, responses)
    advance, groups = work.advancing(transport, "pieces/event"), range(len(setup.groups))
    slices = (whole_events(transport, group, _SLICE_PIECES, work.device) for group in groups)
    pieces = [work.excluded(watched(each, advance)) for each in slices]
    for sources in work.computed(chain.truth(pieces, hits)):
        write_columns(work.writer, "truth", sources, {"electrons": "electrons"})
