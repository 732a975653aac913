"""The rasterize stage: a store of pieces to a store of charge blocks."""

from __future__ import annotations

from tred_stages.raster.methods import rasterizer
from tred_stages.resolve import Setup
from tred_stages.stages.job import Job, Progress
from tred_stages.stages.pieces_store import count_pieces, whole_events
from tred_stages.stages.tensors import electrode_axes, write_blocks
from tred_stages.stages.work import working

_SLICE_PIECES = 200_000


def run(job: Job, setup: Setup, progress: Progress) -> None:
    """Run one job."""
    settings = setup.settings
    with working(job, setup) as work:
        (store,) = work.inputs
        done, total = 0, count_pieces(store)

        def advance(pieces: int) -> None:
            nonlocal done
            done += pieces
            progress(done / total)

        for number, group in enumerate(setup.groups):
            module = rasterizer(group.grid, settings.rasterize).to(work.device)
            cells = [f"{axis}_cell" for axis in electrode_axes(group.grid.axes)]
            axes = ["event", "plane", *cells, "tick", "birth"]
            for pieces in whole_events(store, number, _SLICE_PIECES, work.device):
                for blocks in work.computed(module.stream(pieces, work.batch_bytes, advance)):
                    if setup.collects(number):
                        work.count({"rasterized": float(blocks.total())})
                    write_blocks(work.writer, f"{number}/charge", blocks, axes, settings.cache.step)
