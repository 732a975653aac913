"""The response stage: settings to a store of field responses, one per group."""

from __future__ import annotations

from tred_stages.chain import Chain
from tred_stages.resolve import Setup
from tred_stages.store.job import Job, Progress
from tred_stages.store.layout.response import write_response
from tred_stages.store.work import working


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job."""
    with working(job, setup, progress) as work:
        for branch in Chain.of(setup, work.device).branches:
            with work.computing():
                response = branch.response
            write_response(work.writer, branch.number, response)
            progress((branch.number + 1) / len(setup.groups))
