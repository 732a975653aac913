"""The readout stage: a store of current to a store of hits, or of regions for wires."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from tred_stages.convolve.current import Current
from tred_stages.numerics.runtime import fitted
from tred_stages.readout.continuous import Continuous
from tred_stages.readout.schemes import readout
from tred_stages.resolve import Setup
from tred_stages.stages.current_store import read_current
from tred_stages.stages.job import Job, Progress
from tred_stages.stages.tensors import write_columns
from tred_stages.stages.work import Work, working

_UNITS = {"t": "µs", "since": "µs", "charge": "electrons", "adc": "counts"}


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job."""
    with working(job, setup) as work:
        (store,) = work.inputs
        electrodes = [store.rows(f"{group}/electrodes") for group in range(len(setup.groups))]

        def currents(group: int) -> Iterator[Current]:
            done = sum(electrodes[:group])
            for current, count in read_current(store, group, work.batch_bytes, work.device):
                yield current
                done += count
                progress(done / sum(electrodes))

        read_out = _pixels if setup.digitiser is None else _wires
        for group in range(len(setup.groups)):
            read_out(work, setup, group, job.stem, currents(group))


def _pixels(work: Work, setup: Setup, group: int, stem: str, currents: Iterable[Current]) -> None:
    module = readout(setup, group, stem, work.device)
    for current in currents:
        for _, (hits, counts) in work.computed(fitted(module.read, current, Current.halves)):
            work.count(counts)
            write_columns(work.writer, "hits", hits, _UNITS)


def _wires(work: Work, setup: Setup, group: int, stem: str, currents: Iterable[Current]) -> None:
    module = Continuous(setup, group, stem).to(work.device)
    work.count({"regions": 0})  # which marks the summary as that of wires
    for regions, counts in work.computed(module.stream(work.excluded(currents))):
        work.count(counts)
        columns = regions.to_numpy()
        for name, values in (columns | {"adc": columns["adc"].astype(np.uint16)}).items():
            work.writer.append(f"{group}/regions/{name}", values, units=_UNITS.get(name, ""))
