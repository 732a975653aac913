"""The report job: a result folder gets its `report.html`."""

from tred_stages.plots.report.page import write_report
from tred_stages.resolve import Setup
from tred_stages.store.job import Job, Progress


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Write the input's `report.html`."""
    write_report(job.output, job.key)
    progress(1.0)
