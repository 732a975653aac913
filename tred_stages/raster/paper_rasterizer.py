"""The paper's rasterizer: the blurred line in closed form, at every quadrature node of a box.

docs/paper.md lists the paper's equations, with the function for each.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

import torch
from torch import Tensor, nn
from torch.profiler import record_function

from tred_stages.detector.grid import Grid
from tred_stages.raster.base import Rasterizer
from tred_stages.raster.quadrature import AxisRule
from tred_stages.settings.rasterize import RasterizeSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.scatter import scattered
from tred_stages.transport.tables import Pieces

# Denormal numbers are slow, and exp(-30) of a piece's peak is nothing.
_LARGEST_EXPONENT = 30.0
# Arrays that are alive at once: as large as a chunk's nodes, and as large as a piece's box.
_NODE_ARRAYS, _BOX_ARRAYS = 4, 8
_BLOCKS_PER_PIECE = 4


class Stencil(nn.Module):
    """Quadrature and interpolation on one axis, cell by cell (Eqs. `cub` and `trilinear`).

    `shares` holds `w_l u_lr`: the weight of node l, times what it gives to the grid point r = -1, 0
    or 1. The product of three stencils is the paper's `w_lmn u_lmn,rst`, over 27 neighbours.
    """

    borders: Tensor  # [cells per period - 1] between the cells of a period
    nodes: Tensor  # [cells, order] from the lower edge of a block
    shares: Tensor  # [cells, order, 3] for the grid points below, in and above the cell

    def __init__(self, rule: AxisRule, edges: Sequence[float]) -> None:
        super().__init__()
        self.periods, cells = rule.periods, rule.cells
        below, above = rule.nodes < 0, rule.nodes > rule.periods
        inside = ~(below | above)
        # The rule repeats: what enters a block from one side leaves it on the other.
        spread = nn.functional.pad(rule.spread[inside], (1, 1))
        spread[len(spread) - int(below.sum()) :, -1] = rule.spread[below, 0]
        spread[: int(above.sum()), 0] = rule.spread[above, -1]
        by_cell = spread.unflatten(0, (cells, -1))
        shares = torch.stack([by_cell[cell, :, cell : cell + 3] for cell in range(cells)])
        self.register_buffer("shares", shares)
        self.register_buffer("nodes", rule.nodes[inside].double().view(cells, -1))
        self.register_buffer("borders", self.nodes.new_tensor(edges[1:-1]))

    def cell(self, position: Tensor) -> Tensor:
        """The number of the cell that holds each position, which is in grid units."""
        period = position.floor()
        within = torch.bucketize(position - period, self.borders, right=True)
        return period.long() * (len(self.borders) + 1) + within

    def forward(self, first: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
        """Nodes [n, width * order] and spreading [n, width * order, width] of runs of cells.

        Each run is `count` cells from `first`, and is padded with zeros to the longest.
        """
        step = torch.arange(int(count.max()), device=first.device)
        cell = first[:, None] + step
        block, cell = cell // len(self.nodes), cell % len(self.nodes)
        nodes = self.nodes[cell] + (block * self.periods)[:, :, None]
        used = step < count[:, None]
        neighbour = torch.arange(-1, 2, device=first.device)
        reached = (step[:, None, None] + neighbour[:, None] == step).to(self.shares.dtype)
        spread = (self.shares[cell] * used[:, :, None, None]) @ reached
        return nodes.flatten(1), spread.flatten(1, 2) * used[:, None]


class ClosedForm(Rasterizer):
    """Gives each piece a box of cells, as large as the largest in its batch, and bins the boxes."""

    def __init__(self, grid: Grid, settings: RasterizeSettings) -> None:
        super().__init__(grid, settings)
        self.across_stencil = Stencil(self.across, grid.edges)
        self.along_stencil = Stencil(self.along, (0.0, 1.0))
        self.stencils = [self.across_stencil] * grid.axes + [self.along_stencil]

    def cost(self, pieces: Pieces) -> Tensor:
        """The bytes that each piece takes. They are equal, since all are padded to one shape."""
        if len(pieces) == 0:
            return pieces.event
        widths = self._extent(*self.in_grid_units(pieces))[1].amax(0).tolist()
        rows = min(widths[0], self.settings.chunk_cells or widths[0])
        nodes = rows * math.prod(widths[1:]) * self.along_stencil.nodes.shape[1] ** len(widths)
        size = (nodes * _NODE_ARRAYS + math.prod(widths) * _BOX_ARRAYS) * self.dtype.itemsize
        return torch.full_like(pieces.event, size + _BLOCKS_PER_PIECE * self.block_bytes)

    def stream(
        self, pieces: Pieces, batch_bytes: int, advance: Callable[[int], None] | None = None
    ) -> Iterator[Blocks]:
        """Rasterize whole events as `Rasterizer.stream` does, `batch_pieces` at a time if set."""
        if self.settings.batch_pieces and len(pieces):
            batch_bytes = self.settings.batch_pieces * int(self.cost(pieces)[0])
        return super().stream(pieces, batch_bytes, advance)

    def forward(self, pieces: Pieces) -> Blocks:
        """Rasterize one batch."""
        if len(pieces) == 0:
            corners = pieces.event.new_zeros(0, len(self.block_shape))
            return Blocks(corners, corners.new_zeros(0, *self.block_shape, dtype=self.dtype))
        with record_function("effective charge"):
            boxes = self.boxes(pieces)
        with record_function("binning charge"):
            return scattered(boxes, self.block_shape)

    def boxes(self, pieces: Pieces) -> Blocks:
        """Each piece's effective charge, as one block that begins where the piece does.

        This is Eq. `eff_q`: `Q_eff[i,j,k] = Σ_lmn Σ_rst w_lmn Q_lmn[i-r, j-s, k-t] u_lmn,rst`.
        `blurred_line` gives Q at the nodes, and the stencils apply w and u one axis after another.
        """
        start, end, sigma = self.in_grid_units(pieces)
        first, count = self._extent(start, end, sigma)
        middle, offsets, spreads = (start + end) / 2, [], []
        for axis, stencil in enumerate(self.stencils):
            nodes, spread = stencil(first[:, axis], count[:, axis])
            offsets.append(((nodes - middle[:, axis, None]) / sigma[:, axis, None]).to(self.dtype))
            spreads.append(spread)
        line = ((end - start) / sigma).to(self.dtype)
        is_point = (line.abs() < self.settings.point_length).all(1)

        chunk_nodes = (self.settings.chunk_cells or 2**40) * self.along_stencil.nodes.shape[1]
        slabs = []
        for chunk in offsets[0].split(chunk_nodes, 1):
            slab = blurred_line([chunk, *offsets[1:]], line, is_point)
            for axis in reversed(range(1, len(spreads))):
                slab = _spread(slab, spreads[axis], axis)
            slabs.append(slab)
        charge = _spread(torch.cat(slabs, 1), spreads[0], 0)

        # Each piece is scaled as a whole, so that it keeps its charge.
        scale = (pieces.electrons / charge.flatten(1).sum(1)).to(self.dtype)
        data = (charge.flatten(1) * scale[:, None]).view(len(pieces), 1, 1, *charge.shape[1:], 1)
        labels = torch.stack([pieces.event, pieces.plane], 1)
        return Blocks(torch.cat([labels, first, self.birth_ticks(pieces)[:, None]], 1), data)

    def _extent(self, start: Tensor, end: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The first cell [n, axes + 1] of each piece's box, and how many on each axis."""
        reach = sigma.detach() * self.settings.reach + self.margin
        low = torch.minimum(start, end).detach() - reach
        high = torch.maximum(start, end).detach() + reach
        first, last = (
            torch.stack([s.cell(x) for s, x in zip(self.stencils, ends.T, strict=True)], 1)
            for ends in (low, high)
        )
        return first, last - first + 1


def blurred_line(offsets: Sequence[Tensor], line: Tensor, is_point: Tensor) -> Tensor:
    """The density q [n, nodes on each axis...] of a unit line charge, blurred by a Gaussian.

    This is Eq. `qline`, `q = exp(-B / 2Δ²) / (4πΔ) · (erf(A₂ / √2Δ) - erf(A₁ / √2Δ))`, with lengths
    in standard deviations, so that every σ is 1 and Δ is the line's length. The paper misprints the
    exponent as -B/Δ². Where `is_point`, q is the Gaussian that a short line tends to.

    `offsets` [n, nodes] on each axis are from the middle of the `line` [n, axes].
    """
    axes = len(offsets)
    # A point has no direction of its own, and any will do.
    line = line.masked_fill(is_point[:, None], 1)
    length = line.norm(dim=1).view(-1, *[1] * axes)
    unit = [part.view_as(length) / length for part in line.T]
    offset = [
        part.reshape(len(part), *[1] * axis, -1, *[1] * (axes - axis - 1))
        for axis, part in enumerate(offsets)
    ]
    along = _total([x * u * math.sqrt(0.5) for x, u in zip(offset, unit, strict=True)])
    half = length * math.sqrt(0.125)
    profile = ((along + half).erf() - (along - half).erf()) * (math.sqrt(math.pi / 2) / length)
    points = is_point.nonzero()[:, 0]
    profile[points] = _bell(along[points].square())
    del along
    # B/Δ² as a sum of squares: |offset|² - along² would cancel badly far along a line.
    pairs = combinations(range(axes), 2)
    across = _total([(offset[a] * unit[b] - offset[b] * unit[a]).square() / 2 for a, b in pairs])
    return profile * _bell(across) * (2 * math.pi) ** (-axes / 2)


def _total(terms: Sequence[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])


def _bell(exponent: Tensor) -> Tensor:
    return exponent.clamp(max=_LARGEST_EXPONENT).neg_().exp_()


def _spread(values: Tensor, spread: Tensor, axis: int) -> Tensor:
    """Take one axis of `values` [n, ...] from nodes to grid points."""
    moved = values.movedim(axis + 1, -1)
    return (moved.flatten(1, -2) @ spread).unflatten(1, moved.shape[1:-1]).movedim(-1, axis + 1)
