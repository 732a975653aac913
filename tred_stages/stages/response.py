"""The response stage: settings to a store of field responses, one per group."""

from tred_stages.chain import Chain
from tred_stages.store.layout.response import write_response
from tred_stages.store.work import Work


def run(work: Work) -> None:
    """Solve or load each group's response, and write their store."""
    for branch in Chain.of(work.setup, work.device).branches:
        with work.computing():
            response = branch.response
        write_response(work.writer, branch.number, response)
        work.progress((branch.number + 1) / len(work.setup.groups))
