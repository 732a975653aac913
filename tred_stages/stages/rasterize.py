"""The rasterize stage: a store of pieces to a store of charge blocks."""

from __future__ import annotations

from collections.abc import Iterator

import torch

from tred_stages.raster.methods import rasterizer
from tred_stages.resolve import Setup
from tred_stages.stages.job import Job, Progress
from tred_stages.stages.tensors import electrode_axes, read_columns, write_blocks
from tred_stages.stages.work import working
from tred_stages.store.reader import Store
from tred_stages.transport.tables import Pieces

_SLICE_PIECES = 200_000


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job."""
    settings = setup.settings
    with working(job, setup) as work:
        (store,) = work.inputs
        total = sum(store.rows(f"{group}/pieces/event") for group in range(len(setup.groups)))
        done = 0

        def advance(pieces: int) -> None:
            nonlocal done
            done += pieces
            progress(done / total)

        for number, group in enumerate(setup.groups):
            module = rasterizer(group.grid, settings.rasterize).to(work.device)
            cells = [f"{axis}_cell" for axis in electrode_axes(group.grid.axes)]
            axes = ["event", "plane", *cells, "tick", "birth"]
            for pieces in whole_events(store, f"{number}/pieces", work.device):
                for blocks in work.computed(module.stream(pieces, work.batch_bytes, advance)):
                    work.count({"rasterized": float(blocks.total())})
                    write_blocks(work.writer, f"{number}/charge", blocks, axes, settings.cache.step)


def whole_events(store: Store, name: str, device: torch.device) -> Iterator[Pieces]:
    """The pieces of a table in slices that split no event."""
    start, rows = 0, store.rows(f"{name}/event")
    while start < rows:
        stop = min(start + _SLICE_PIECES, rows)
        last = store.read(f"{name}/event", stop - 1, stop)[0]
        while more := int((store.read(f"{name}/event", stop, stop + _SLICE_PIECES) == last).sum()):
            stop += more
        yield read_columns(store, name, Pieces, start, stop, device)
        start = stop
