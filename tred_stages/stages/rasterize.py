"""The rasterize stage: a store of pieces to a store of charge blocks."""

from collections.abc import Iterator

from tred_stages.chain import Branch, Chain
from tred_stages.sparse import Blocks
from tred_stages.store.layout.blocks import write_charge
from tred_stages.store.layout.response import stored_shapes
from tred_stages.store.layout.tables import whole_events, write_pieces
from tred_stages.store.layout.tensors import as_stored
from tred_stages.store.work import Work

_SLICE_PIECES = 200_000


def run(work: Work) -> None:
    """Rasterize the shard's pieces, and write the store of charge."""
    for group in range(len(work.setup.groups)):
        branch = _branch(work, group)
        step = work.setup.settings.cache.step
        write_charge(work.writer, group, _charge(work, branch), step, branch.shapes)
        for pieces in whole_events(work.stores["transport"], group, _SLICE_PIECES, work.device):
            write_pieces(work.writer, group, pieces)  # for the far field


def stream(work: Work, group: int) -> Iterator[Blocks]:
    """A group's charge as the store would give it back, bit for bit, without the store."""
    step = work.setup.settings.cache.step
    return (as_stored(blocks, step) for blocks in _charge(work, _branch(work, group)))


def _branch(work: Work, group: int) -> Branch:
    """A group's branch. Of the response, it reads only the shapes of the modes."""
    branch = Chain.of(work.setup, work.device).branches[group]
    store = work.stores.get("response") if work.setup.modal else None
    if store and (shapes := stored_shapes(store, group, work.device)) is not None:
        branch.shapes = shapes
    return branch


def _charge(work: Work, branch: Branch) -> Iterator[Blocks]:
    store = work.stores["transport"]
    advance = work.advancing(store, "pieces/event")
    for pieces in whole_events(store, branch.number, _SLICE_PIECES, work.device):
        yield from work.computed(branch.charge(pieces, work.ledger, advance))
