"""The readout stage: a store of current to a store of hits, or of regions for wires."""

from __future__ import annotations

from collections.abc import Iterator

from tred_stages.chain import Branch, Chain, Far
from tred_stages.convolve.current import Current
from tred_stages.stages import convolve
from tred_stages.store.layout.blocks import read_current
from tred_stages.store.layout.far_field import passed_on, read_anodes
from tred_stages.store.layout.tables import write_readout
from tred_stages.store.work import Work


def run(work: Work) -> None:
    """Write the store."""
    work.ledger[work.setup.table] = 0
    for branch in Chain.of(work.setup, work.device).branches:
        currents, far = work.excluded(_current(work, branch)), _far(work, branch)
        for rows in work.computed(branch.read(currents, work.job.stem, work.ledger, far)):
            write_readout(work.writer, work.setup.table, branch.number, rows)


def _far(work: Work, branch: Branch) -> Far | None:
    if not work.setup.settings.response.far_field:
        return None
    live, group = work.live.get("convolve"), branch.number
    anodes = convolve.anodes(live, group) if live else read_anodes(work.stores["convolve"], group)
    return branch.far_field(anodes), passed_on(work, group)


def _current(work: Work, branch: Branch) -> Iterator[Current]:
    if "convolve" in work.live:
        yield from work.parts("convolve", convolve.stream, branch.number)
        return
    store = work.stores["convolve"]
    advance = work.advancing(store, "electrodes")
    for current, electrodes in read_current(store, branch.number, branch.chain.budget, work.device):
        yield current
        advance(electrodes)
