"""The convolve stage: stores of charge and of responses to a store of current."""

from __future__ import annotations

from collections.abc import Iterator

from tred_stages.convolve.methods import convolver
from tred_stages.resolve import Setup
from tred_stages.sparse import Blocks
from tred_stages.stages.current_store import write_current
from tred_stages.stages.job import Job, Progress
from tred_stages.stages.response_store import stored_response
from tred_stages.stages.tensors import read_blocks
from tred_stages.stages.work import working


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job."""
    settings = setup.settings
    with working(job, setup) as work:
        store, responses = work.inputs
        rows = [store.rows(f"{group}/charge/data") for group in range(len(setup.groups))]

        def charge(group: int) -> Iterator[Blocks]:
            for start, stop in store.chunks(f"{group}/charge/data"):
                progress((sum(rows[:group]) + start) / sum(rows))
                yield read_blocks(store, f"{group}/charge", start, stop, work.device)

        for number, group in enumerate(setup.groups):
            response = stored_response(responses, number, group.grid, work.device)
            module = convolver(response, setup.detector.planes, settings.convolve)
            stream = module.stream(work.excluded(charge(number)), work.batch_bytes)
            for current in work.computed(stream):
                if setup.collects(number):
                    work.count({"induced": float(current.total())})
                write_current(work.writer, number, current, settings.cache.step)
