"""The fast rasterizer: a Gaussian factorises, and so do quadrature and interpolation."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from tred_stages.detector.grid import Grid
from tred_stages.raster.base import Rasterizer
from tred_stages.raster.line import LineRule
from tred_stages.settings.rasterize import RasterizeSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import (
    Groups,
    owners,
    pick,
    pick_columns,
    ragged_product,
    ragged_range,
)
from tred_stages.transport.tables import Pieces

# Blocks are formed in classes of about equal numbers of points, padded to these sizes.
_CLASS_SIZES = (2, 4, 8, 12, 16, 24, 32, *(48 * 2**k for k in range(28)))
# Numbers in the arrays of one matrix product, so that they stay in a CPU's cache.
_CHUNK_CELLS = 2**21


class Separable(Rasterizer):
    """Puts points along each piece, and forms each block as one matrix product over them."""

    class_sizes: Tensor

    def __init__(
        self, grid: Grid, settings: RasterizeSettings, shapes: Tensor | None = None
    ) -> None:
        super().__init__(grid, settings, shapes)
        self.line = LineRule(grid.axes)
        self.register_buffer("class_sizes", torch.tensor(_CLASS_SIZES, device="cpu"))

    def cost(self, pieces: Pieces) -> Tensor:
        """Bytes for a piece's (point, block) pairs, and for its blocks if it shares none."""
        start, end, sigma = self.in_grid_units(pieces)
        panels, order = self.line(start, end, sigma)
        width = 1 + 2 * (sigma.detach() * self.settings.reach + self.margin) / self.periods
        pairs = panels * order * width.prod(1)
        blocks = width.prod(1) * (1 + ((end - start).detach().abs() / self.periods / width).sum(1))
        pair_bytes = 200 + self.dtype.itemsize * sum(rule.cells for rule in self.rules)
        return pairs * pair_bytes + blocks * self.block_bytes

    def forward(self, pieces: Pieces) -> Blocks:
        """Rasterize one batch."""
        start, end, sigma = self.in_grid_units(pieces)
        piece, fraction, share = self._points(start, end, sigma)
        start, step, sigma = (pick_columns(x.T, piece).T for x in (start, end - start, sigma))
        centre = start + fraction[:, None] * step
        first, counts = self.block_range(centre, centre, sigma)

        # On each axis, one row of weights for every block that a point reaches. A pair of a point
        # and a block takes one row from each axis. Pairs that get too little go at once.
        point, mass = torch.arange(len(piece), device=piece.device), torch.ones_like(share)
        weights: list[Tensor] = []
        numbers: list[Tensor] = []
        rows: list[Tensor] = []
        for axis, rule in reversed(list(enumerate(self.rules))):  # Time makes the fewest pairs.
            lowest, count, middle, width = (t[:, axis] for t in (first, counts, centre, sigma))
            owner, step = ragged_range(count)
            numbers.insert(0, pick(lowest, owner) + step)
            offset = pick(middle, owner) - numbers[0] * rule.periods
            weights.insert(0, rule(offset, pick(width, owner)))
            repeats = pick(count, point)
            pair = owners(repeats)
            # The rows of a point are consecutive, and so are the new pairs of an old one.
            shift = pick(count.cumsum(0), point) - repeats.cumsum(0)
            row = pick(shift, pair) + torch.arange(len(pair), device=pair.device)
            mass = pick(mass, pair) * pick(weights[0].sum(1), row)
            kept = (mass > self.cutoff).nonzero()[:, 0]
            pair, mass = pick(pair, kept), pick(mass, kept)
            point, rows = pick(point, pair), [pick(row, kept), *(pick(r, pair) for r in rows)]
        owner, share = pick(piece, point), pick(share, point)

        # Each piece is scaled as a whole, so that it keeps its charge.
        totals = Groups.of_sorted(owner).sum(share * mass)
        amplitude = (share * pick(pieces.electrons / totals, owner)).to(self.dtype)

        block = [pick(n, row) for n, row in zip(numbers, rows, strict=True)]
        groups, corners = self.grouped(pieces, self.birth_ticks(pieces), owner, block)
        data = self._blocks(groups, amplitude, weights, rows)
        return Blocks(corners, data.view(len(groups), *self.block_shape))

    def _points(self, start: Tensor, end: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each point's piece, its place along it from 0 to 1, and its share of the charge."""
        panels, order = self.line(start, end, sigma)
        piece, (panel, node) = ragged_product([panels, order])
        rule, panels = order[piece] - 1, panels[piece]
        fraction = (panel + self.line.nodes[rule, node]) / panels
        return piece, fraction, self.line.weights[rule, node] / panels

    def _blocks(
        self, groups: Groups, amplitude: Tensor, weights: list[Tensor], rows: list[Tensor]
    ) -> Tensor:
        """Sum the outer products of each group's pairs: [blocks, sub-cells, ticks]."""
        sub_cells = math.prod(self.block_shape[2:-2])
        data = amplitude.new_empty(len(groups), sub_cells, self.settings.block_ticks)
        classes = Groups.of(torch.bucketize(groups.counts, self.class_sizes))
        for members in classes.order.split(classes.counts.tolist()):
            size = int(groups.counts[members].max()) if len(members) else 1
            slots = torch.arange(size, device=members.device)
            for chunk in members.split(max(1, _CHUNK_CELLS // (sub_cells * (size + 32)))):
                count = groups.counts[chunk, None]
                slot = groups.starts[chunk, None] + torch.minimum(slots, count - 1)
                pair = pick(groups.order, slot.flatten())
                across, *others, along = (
                    pick(w, pick(row, pair)) for w, row in zip(weights, rows, strict=True)
                )
                across = across * (pick(amplitude, pair) * (slots < count).flatten())[:, None]
                for factor in others:
                    across = (across[:, :, None] * factor[:, None]).flatten(1)
                product = across.view(len(chunk), size, sub_cells).mT @ along.view(
                    len(chunk), size, self.settings.block_ticks
                )
                data.index_copy_(0, chunk, product)
        return data
