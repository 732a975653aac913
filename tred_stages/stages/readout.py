"""The readout stage: a store of current to a store of hits."""

from __future__ import annotations

from tred_stages.convolve.current import Current
from tred_stages.readout.schemes import readout
from tred_stages.resolve import Setup
from tred_stages.runtime import fitted
from tred_stages.stages.current_store import read_current
from tred_stages.stages.job import Job, Progress
from tred_stages.stages.tensors import write_columns
from tred_stages.stages.work import working

_UNITS = {"t": "µs", "since": "µs", "charge": "electrons", "adc": "counts"}


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job."""
    with working(job, setup) as work:
        (store,) = work.inputs
        groups = range(len(setup.groups))
        done, total = 0, sum(store.rows(f"{group}/electrodes") for group in groups)
        for group in groups:
            module = readout(setup, group, job.stem).to(work.device)
            for current, pixels in read_current(store, group, work.batch_bytes, work.device):
                for _, hits in work.computed(fitted(module, current, Current.halves)):
                    work.count({"hits": len(hits), "in_hits": float(hits.charge.sum())})
                    write_columns(work.writer, "hits", hits, _UNITS)
                done += pixels
                progress(done / total)
