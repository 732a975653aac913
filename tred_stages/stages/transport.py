"""The transport stage: one shard of an input file to a store of pieces, sorted by event."""

from __future__ import annotations

from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import Setup
from tred_stages.stages.job import Job, Progress
from tred_stages.stages.shards import survey
from tred_stages.stages.tensors import write_columns
from tred_stages.stages.work import working
from tred_stages.transport.module import Transport
from tred_stages.transport.portion import transport_events

_COORDINATES = "cm on each axis of the plane, then µs"
_UNITS = dict.fromkeys(("start", "end", "sigma"), _COORDINATES)
_UNITS |= {"electrons": "electrons", "birth": "µs"}


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job."""
    assert job.source is not None
    settings, file = setup.settings, SegmentFile(job.source)
    portions = survey(file, job.shards)[job.shard] if job.portions is None else job.portions
    with working(job, setup) as work:
        module = Transport(
            setup.detector, setup.groups, settings.transport, settings.seed, job.stem
        )
        module.to(work.device)
        for number, portion in enumerate(portions):
            with work.computing():
                slices = work.excluded(file.slices(*portion.rows))
                result = transport_events(module, slices, portion.events)
            work.count(result.ledger)
            for group, pieces in enumerate(result.pieces):
                write_columns(work.writer, f"{group}/pieces", pieces, _UNITS)
            progress((number + 1) / len(portions))
