"""The separable rasterizer: a Gaussian factorises, and so do quadrature and interpolation.

It gives the paper's effective charge (Eq. `eff_q`) as an outer product of one short vector per
axis.
"""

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
from tred_stages.sparse.products import placed
from tred_stages.transport.tables import Pieces

# Blocks are formed in classes of about equal numbers of points, padded to these sizes.
_CLASS_SIZES = (2, 4, 8, 12, 16, 24, 32, *(48 * 2**k for k in range(28)))
# Numbers in the arrays of one matrix product, so that they stay in a CPU's cache.
_CHUNK_CELLS = 2**19


class Separable(Rasterizer):
    """Puts points along each piece, and forms each block as one matrix product over them."""

    class_sizes: Tensor

    def __init__(
        self, grid: Grid, settings: RasterizeSettings, shapes: Tensor | None = None
    ) -> None:
        super().__init__(grid, settings, shapes)
        self.line = LineRule(grid.axes, shapes is not None)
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

        # A Gaussian that is wider than a block gives each block less, so its cutoff is lower.
        cutoff = self.cutoff / (2 * sigma.detach() / self.periods).clamp(min=1).prod(1)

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
            kept = (mass > pick(cutoff, pick(point, pair))).nonzero()[:, 0]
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
        shape = math.prod(self.block_shape[2:-2]), self.settings.block_ticks
        # With a column for each pair, a CPU takes the outer products several times faster.
        columns = [each.T.contiguous() for each in weights[:-1]]

        def factors(chunk: Tensor, size: int) -> tuple[Tensor, Tensor]:
            count, slots = (
                pick(groups.counts, chunk)[:, None],
                torch.arange(size, device=chunk.device),
            )
            slot = pick(groups.starts, chunk)[:, None] + torch.minimum(slots, count - 1)
            pair = pick(groups.order, slot.flatten())
            across = (pick(amplitude, pair) * (slots < count).flatten())[None]
            for table, row in zip(columns, rows, strict=False):
                across = (across[:, None] * pick_columns(table, pick(row, pair))).flatten(0, 1)
            along = pick(weights[-1], pick(rows[-1], pair))
            return across.view(-1, len(chunk), size).transpose(0, 1), along.view(
                len(chunk), size, -1
            )

        classes = Groups.of(torch.bucketize(groups.counts, self.class_sizes))
        chunks = []
        for members in classes.order.split(classes.counts.tolist()) if len(groups) else ():
            size = int(pick(groups.counts, members).max())
            most = _CHUNK_CELLS * (1 if members.is_cpu else 64) // (shape[0] * (size + shape[1]))
            chunks += [(chunk, size) for chunk in members.split(max(1, most))]
        products = ((chunk, torch.bmm(*factors(chunk, size))) for chunk, size in chunks)
        return placed(products, amplitude.new_empty(len(groups), *shape))
