"""The readout stage: a store of current to a store of hits, or of regions for wires."""

from collections.abc import Iterator
from functools import partial

from tred_stages.chain import Branch, Chain
from tred_stages.convolve.current import Current
from tred_stages.convolve.pixels.far_field.anode import Anode
from tred_stages.convolve.pixels.far_field.module import Origin
from tred_stages.stages import convolve
from tred_stages.store.layout.blocks import read_current
from tred_stages.store.layout.pixels.far_field import passed_on, read_anodes
from tred_stages.store.layout.tables import write_readout
from tred_stages.store.work import Work


def run(work: Work) -> None:
    """Digitise the shard's current, and write the store of hits or regions."""
    work.ledger[work.setup.table] = 0
    for branch in Chain.of(work.setup, work.device).branches:
        currents = work.excluded(_current(work, branch))
        origin = None
        if work.setup.settings.response.far_field:
            origin = Origin(passed_on(work, branch.number), partial(_anodes, work, branch.number))
        for rows in work.computed(branch.read(currents, work.job.stem, work.ledger, origin)):
            write_readout(work.writer, work.setup.table, branch.number, rows)


def _anodes(work: Work, group: int) -> dict[int, Anode]:
    live = work.live.get("convolve")
    return convolve.anodes(live, group) if live else read_anodes(work.stores["convolve"], group)


def _current(work: Work, branch: Branch) -> Iterator[Current]:
    if "convolve" in work.live:
        stream = partial(convolve.stream, floor=branch.chain.floor(branch.number))
        yield from work.parts("convolve", stream, branch.number)
        return
    store = work.stores["convolve"]
    advance = work.advancing(store, "electrodes")
    for current, electrodes in read_current(store, branch.number, branch.chain.budget, work.device):
        yield current
        advance(electrodes)
