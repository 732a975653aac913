"""The response stage: settings to a store of field responses, one per group."""

from __future__ import annotations

from tred_stages.resolve import Setup
from tred_stages.response.module import FieldResponse, Response
from tred_stages.stages.job import Job, Progress
from tred_stages.stages.response_store import write_response
from tred_stages.stages.work import working


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job."""
    with working(job, setup) as work:
        for group in range(len(setup.groups)):
            with work.computing():
                response: FieldResponse = Response(setup, group)(work.device)
            write_response(work.writer, group, response)
            progress((group + 1) / len(setup.groups))
