"""The rasterize stage: a store of pieces to a store of charge blocks."""

from __future__ import annotations

from collections.abc import Iterator

from tred_stages.chain import Chain
from tred_stages.sparse import Blocks
from tred_stages.store.layout.blocks import write_charge
from tred_stages.store.layout.tables import whole_events
from tred_stages.store.layout.tensors import as_stored
from tred_stages.store.work import Work

_SLICE_PIECES = 200_000


def run(work: Work) -> None:
    """Write the store."""
    for group in range(len(work.setup.groups)):
        for blocks in _charge(work, group):
            write_charge(work.writer, group, blocks, work.setup.settings.cache.step)


def stream(work: Work, group: int) -> Iterator[Blocks]:
    """What the store would give back of a group, bit for bit."""
    return (as_stored(blocks, work.setup.settings.cache.step) for blocks in _charge(work, group))


def _charge(work: Work, group: int) -> Iterator[Blocks]:
    store, branch = work.stores["transport"], Chain.of(work.setup, work.device).branches[group]
    advance = work.advancing(store, "pieces/event")
    for pieces in whole_events(store, group, _SLICE_PIECES, work.device):
        yield from work.computed(branch.charge(pieces, work.ledger, advance))
