"""The convolve stage: stores of charge and of responses to a store of current."""

from __future__ import annotations

from tred_stages.chain import Chain
from tred_stages.resolve import Setup
from tred_stages.store.job import Job, Progress
from tred_stages.store.layout.blocks import read_charge, write_current
from tred_stages.store.layout.response import stored_responses
from tred_stages.store.work import watched, working


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job."""
    with working(job, setup, progress) as work:
        store, responses = work.inputs
        advance = work.advancing(store, "charge/data")
        chain = Chain.of(setup, work.device, stored_responses(responses, setup.groups, work.device))
        for branch in chain.branches:
            charge = work.excluded(watched(read_charge(store, branch.number, work.device), advance))
            for current in work.computed(branch.current(charge, work.ledger)):
                write_current(work.writer, branch.number, current, setup.settings.cache.step)
