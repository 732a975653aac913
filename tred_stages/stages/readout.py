"""The readout stage: a store of current to a store of hits, or of regions for wires."""

from __future__ import annotations

from collections.abc import Iterator

from tred_stages.chain import Chain
from tred_stages.convolve.current import Current
from tred_stages.resolve import Setup
from tred_stages.store.job import Job, Progress
from tred_stages.store.layout.blocks import read_current
from tred_stages.store.layout.tables import write_readout
from tred_stages.store.work import working


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job."""
    with working(job, setup, progress) as work:
        (store,) = work.inputs
        chain, advance = Chain.of(setup, work.device), work.advancing(store, "electrodes")
        work.ledger[setup.table] = 0

        def currents(group: int) -> Iterator[Current]:
            for current, electrodes in read_current(store, group, chain.budget, work.device):
                yield current
                advance(electrodes)

        for branch in chain.branches:
            stream = branch.read(work.excluded(currents(branch.number)), job.stem, work.ledger)
            for rows in work.computed(stream):
                write_readout(work.writer, setup.table, branch.number, rows)
