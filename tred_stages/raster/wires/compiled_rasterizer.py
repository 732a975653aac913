"""The default rasterizer for wires on a CPU: the blocks of `Separable`, by a compiled kernel."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tred_stages.compiled.arrays import aligned, aligned_empty
from tred_stages.compiled.vector import LANES
from tred_stages.detector.grid import Grid
from tred_stages.errors import InputError
from tred_stages.raster.base import Rasterizer
from tred_stages.raster.fast_rasterizer import Separable
from tred_stages.raster.methods import rasterizer
from tred_stages.raster.quadrature import AxisRule
from tred_stages.raster.wires.charge_kernels import KEY, Axis, Lines, Pool, Rows, Rules, spread
from tred_stages.settings.rasterize import RasterizeSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import column_keys, count_before, pick, row_keys, sort
from tred_stages.sparse.kernels import suits_kernels
from tred_stages.sparse.ticks import RUN_TICKS
from tred_stages.transport.tables import Pieces

# The bytes of the blocks that are filled at a time: about one batch of the convolver's, which
# would have to join smaller parts.
_POOL_BYTES = 2**24
_FURTHEST = 2.0**50  # pitches or ticks; beyond this, float64 hardly tells them apart


class CompiledWireRasterizer(Separable):
    """Streams through a compiled kernel where it can. `forward` is torch's, and differentiable.

    Pieces are added to a pool of blocks in the order of their lowest wire. Whenever the pool is
    full, the blocks below the next piece leave it. So no block depends on the pool's size.
    """

    def stream(
        self, pieces: Pieces, batch_bytes: int, advance: Callable[[int], None] | None = None
    ) -> Iterator[Blocks]:
        """Rasterize whole events in bounded parts, which together are unique and sorted."""
        if not (self.compiled and len(pieces) and suits_kernels(*vars(pieces).values())):
            yield from super().stream(pieces, batch_bytes, advance)
            return
        lines, lowest, across, along = self._prepared(pieces)
        queue = sort(column_keys([pieces.event, pieces.plane, lowest]))[1].numpy()
        pool, used = self._pool(max(1, min(_POOL_BYTES, batch_bytes) // self.block_bytes)), 0
        while len(queue):
            done, used = spread(lines, queue, self._rules, across, along, pool, used)
            queue = queue[done:]
            keys, charge = torch.from_numpy(pool.keys[:used]), torch.from_numpy(pool.charge)
            order = sort(row_keys(keys))[1]
            keys, finished = pick(keys, order), used
            if len(queue):
                following = (int(each[queue[0]]) for each in (pieces.event, pieces.plane, lowest))
                finished = count_before(keys, list(following))
            if finished:
                yield self._as_blocks(keys[:finished], pick(charge, order[:finished]))
            if advance and done:
                advance(done)

            used -= finished
            still_open = keys[finished:].numpy(), pick(charge, order[finished:]).numpy()
            needed = used + int(lines.most_blocks[queue[:1]].sum())
            if 2 * needed > len(pool.keys) and len(queue):
                pool = self._pool(3 * needed)
            pool.keys[:used], pool.charge[:used] = still_open

    @cached_property
    def _rules(self) -> Rules:
        nodes, weights = self.line.nodes.cpu().numpy(), self.line.weights.cpu().numpy()
        axes = _axis(self.across), _axis(self.along)
        return Rules(*axes, nodes, weights, self.settings.reach, self.cutoff)

    def _prepared(self, pieces: Pieces) -> tuple[Lines, Tensor, Rows, Rows]:
        """The kernel's pieces, the lowest wire that each reaches, and room for one's weights."""
        start, end, sigma = self.in_grid_units(pieces)
        farthest = max(float(each.abs().max()) for each in (start + end, end - start, sigma))
        if not (farthest < _FURTHEST and bool((start + end + sigma).isfinite().all())):
            raise InputError("a piece's position, time or width is too large, or is not a number")
        first, counts = self.block_range(start, end, sigma)
        panels, order = self.line(start, end, sigma)
        # Rounding may take a point one block past its line's range, on either side.
        most_blocks = (counts[:, 0] + 2) * (counts[:, 1] + 2)
        labels = pieces.event, pieces.plane, self.birth_ticks(pieces)
        columns = start.T, end.T, sigma.T, pieces.electrons.double(), panels, order, *labels
        lines = Lines(*(column.contiguous().numpy() for column in (*columns, most_blocks)))

        points = int((panels * order).max())
        widths = 2 * (sigma.amax(0) * self.settings.reach + self.margin) / self.periods
        wires, runs = (widths.long() + 2).tolist()
        return lines, first[:, 0], _rows(points, wires, LANES), _rows(points, runs, RUN_TICKS)

    def _pool(self, room: int) -> Pool:
        keys, slots = np.empty((room, KEY), np.int64), np.empty(2 << room.bit_length(), np.int64)
        return Pool(keys, aligned_empty(room, self.grid.sub_cells, RUN_TICKS), slots)

    def _as_blocks(self, keys: Tensor, charge: Tensor) -> Blocks:
        corners = keys * keys.new_tensor(self.block_shape)
        return Blocks(corners, charge.view(len(keys), *self.block_shape))


def _axis(rule: AxisRule) -> Axis:
    """A Gauss rule as the kernel takes it: for each cell, only the nodes that give it something."""
    table = np.pad(rule.spread.cpu().numpy(), ((0, 0), (0, -rule.cells % LANES)))
    terms = int((table != 0).sum(0).max())
    node = np.argsort(table == 0, axis=0, kind="stable")[:terms]
    nodes, shares = rule.nodes.cpu().numpy()[node], np.take_along_axis(table, node, 0)
    return Axis(aligned(nodes), aligned(shares), rule.periods, float(rule.margin))


def _rows(points: int, blocks: int, cells: int) -> Rows:
    first, count = np.empty((2, points), np.int64)
    return Rows(first, count, aligned_empty(points, blocks, cells), np.empty((points, blocks)))


def wire_rasterizer(grid: Grid, settings: RasterizeSettings) -> Rasterizer:
    """The compiled rasterizer where it suits the settings, or else a general one."""
    layout = settings.block_pixels, settings.block_ticks, settings.precision
    gauss = settings.method != "closed_form" and settings.quadrature != "exact"
    if gauss and layout == (1, RUN_TICKS, "float32") and grid.sub_cells <= LANES:
        return CompiledWireRasterizer(grid, settings)
    return rasterizer(grid, settings)
