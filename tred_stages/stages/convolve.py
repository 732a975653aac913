"""The convolve stage: stores of charge and of responses to a store of current."""

from collections.abc import Iterator

from tred_stages.chain import Branch, Chain
from tred_stages.convolve.base import Floor
from tred_stages.convolve.current import Current
from tred_stages.convolve.pixels.far_field.anode import Anode
from tred_stages.sparse import Blocks
from tred_stages.stages import rasterize
from tred_stages.store.layout.blocks import read_charge, write_current
from tred_stages.store.layout.pixels.far_field import passed_on, write_far_field
from tred_stages.store.layout.response import stored_responses
from tred_stages.store.layout.tensors import as_stored
from tred_stages.store.work import Work, watched


def run(work: Work) -> None:
    """Convolve the shard's charge, and write the store of current."""
    for group in range(len(work.setup.groups)):
        if work.setup.settings.response.far_field:
            write_far_field(work.writer, group, anodes(work, group), passed_on(work, group))
        for current in _current(work, group):
            write_current(work.writer, group, current, work.setup.settings.cache.step)


def stream(work: Work, group: int, floor: Floor | None = None) -> Iterator[Current]:
    """A group's current as the store would give it back, bit for bit, without the store.

    With a `floor`, it may lack the pads that the readout would pass over.
    """
    step = work.setup.settings.cache.step
    for current in _current(work, group, floor):
        yield Current(as_stored(current.fine, step), as_stored(current.coarse, step))


def anodes(work: Work, group: int) -> dict[int, Anode]:
    """A group's anodes for the far field, as the store would record them."""
    return _chain(work).anodes(group)


def _chain(work: Work) -> Chain:
    responses = stored_responses(work.stores["response"], work.setup.groups, work.device)
    return Chain.of(work.setup, work.device, responses)


def _current(work: Work, group: int, floor: Floor | None = None) -> Iterator[Current]:
    branch = _chain(work).branches[group]
    branch.left_out(passed_on(work, group), work.ledger)
    charge = work.excluded(_charge(work, branch))
    return work.computed(branch.current(charge, work.ledger, floor))


def _charge(work: Work, branch: Branch) -> Iterator[Blocks]:
    if "rasterize" in work.live:
        return work.parts("rasterize", rasterize.stream, branch.number)
    store = work.stores["rasterize"]
    charge = read_charge(store, branch.number, work.device, branch.response.shapes)
    return watched(charge, work.advancing(store, "charge/data"))
