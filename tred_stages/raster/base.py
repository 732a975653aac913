"""What all rasterizers share: the layout of charge blocks, and streaming.

A charge block's axes are event, plane, the sub-cell on each transverse axis, tick and birth tick.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from tred_stages.detector.grid import Grid
from tred_stages.raster.pixels.mode_rules import ModeRule, TickRule
from tred_stages.raster.quadrature import AxisRule, Rule
from tred_stages.settings.rasterize import RasterizeSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, batches, column_keys, pick, row_keys, sort
from tred_stages.sparse.stream import RunningSum, fitted, halves
from tred_stages.sparse.ticks import BLOCK_TICKS, NO_BIRTH
from tred_stages.transport.tables import Pieces


class Rasterizer(nn.Module, ABC):
    """Pieces to unique, sorted blocks of effective charge, in electrons.

    Subclasses work in grid units: pitches across, and ticks from the lower edge of time cell 0.
    """

    compiled = True  # whether `stream` may use compiled kernels, where a subclass has them

    unit: Tensor  # [axes + 1] cm per pitch, µs per tick
    shift: Tensor  # [axes + 1]
    periods: Tensor  # [axes + 1] a block's size in grid units
    margin: Tensor  # [axes + 1] how far interpolation moves charge, in grid units

    def __init__(
        self, grid: Grid, settings: RasterizeSettings, shapes: Tensor | None = None
    ) -> None:
        """With the `shapes` of a response's modes, blocks hold those in place of sub-cells."""
        super().__init__()
        self.grid, self.settings = grid, settings
        self.dtype: torch.dtype = getattr(torch, settings.precision)
        across: Any  # A subclass that takes no `shapes` may count on `AxisRule`.
        along: Any
        if shapes is None:
            given = settings.quadrature, self.dtype
            across = AxisRule(grid.edges, settings.block_pixels, *given, settings.boundary_aware)
            along = AxisRule((0.0, 1.0), settings.block_ticks, *given)
        else:
            across = ModeRule(shapes, settings.block_pixels, self.dtype)
            along = TickRule(settings.block_ticks, self.dtype)
        self.rules: list[Rule] = [across] * grid.axes + [along]
        self.across: Any = across  # registered, so that they follow `.to()`
        self.along: Any = along
        self.block_shape = (1, 1, *(rule.cells for rule in self.rules), 1)
        # A block that would get less of a point than lies beyond `reach` may be left out.
        self.cutoff = math.erfc(settings.reach / math.sqrt(2)) / 2
        for name, values in {
            "unit": [grid.pitch] * grid.axes + [grid.tick],
            "shift": [0.0] * grid.axes + [0.5],  # time grid points are at whole ticks
            "periods": [rule.periods for rule in self.rules],
            "margin": [rule.margin for rule in self.rules],
        }.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64, device="cpu"))

    @abstractmethod
    def forward(self, pieces: Pieces) -> Blocks:
        """Rasterize one batch. No block lies outside `block_range`."""

    @abstractmethod
    def cost(self, pieces: Pieces) -> Tensor:
        """About how many bytes of working memory each piece takes in `forward`."""

    def stream(
        self, pieces: Pieces, batch_bytes: int, advance: Callable[[int], None] | None = None
    ) -> Iterator[Blocks]:
        """Rasterize whole events in bounded batches; together the parts are unique and sorted.

        The anode is swept along its first axis, so only a strip of unfinished blocks is held.
        `advance` is told how many more pieces are done.
        """
        lowest = self.block_range(*self.in_grid_units(pieces))[0][:, 0] * self.block_shape[2]
        place = torch.stack([pieces.event, pieces.plane, lowest], 1)
        order = sort(row_keys(place))[1]
        pieces, place = pieces[order], place[order]
        total = RunningSum()

        def finished(rows: slice) -> list[Blocks]:
            frontier = place[rows.stop].tolist() if rows.stop < len(pieces) else None
            return total.add(self(pieces[rows]), frontier)

        for batch in batches(self.cost(pieces), batch_bytes):
            for _, parts in fitted(finished, batch, halves):
                yield from filter(len, parts)
            if advance:
                advance(batch.stop - batch.start)

    def in_grid_units(self, pieces: Pieces) -> tuple[Tensor, Tensor, Tensor]:
        """Start, end and sigma, each [n, axes + 1]."""
        # With each axis contiguous, a CPU's arithmetic on these is several times faster.
        start, end, sigma = (
            torch.stack(each.unbind(1)).T / self.unit
            for each in (pieces.start, pieces.end, pieces.sigma)
        )
        least = self.across.least_sigma((end - start).detach().abs()[:, :-1])
        sigma = torch.cat([torch.maximum(sigma[:, :-1], least).T, sigma[:, -1:].T]).T
        return start + self.shift, end + self.shift, sigma

    def block_range(self, start: Tensor, end: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The first block [n, axes + 1] that blurred lines reach, and how many on each axis."""
        # The small excess keeps rounding from putting a point of a line outside the line's range.
        reach = sigma.detach() * self.settings.reach + self.margin
        if start is not end:
            reach = reach + 1e-4
        first = ((torch.minimum(start, end).detach() - reach) / self.periods).floor().long()
        last = ((torch.maximum(start, end).detach() + reach) / self.periods).floor().long()
        return first, last - first + 1

    def birth_ticks(self, pieces: Pieces, lowest: Tensor | None = None) -> Tensor:
        """The tick before which each piece induces nothing, or NO_BIRTH if it could not anyway.

        A caller that has the pieces' `lowest` blocks from `block_range` can give them.
        """
        if lowest is None:
            lowest = self.block_range(*self.in_grid_units(pieces))[0]
        # A birth on a tick's edge belongs to that tick, whichever way the division rounds.
        birth = (pieces.birth.detach() / self.grid.tick + 1e-5).floor().long()
        first = lowest[:, -1] * self.settings.block_ticks
        return birth.masked_fill(first - first % BLOCK_TICKS >= birth, NO_BIRTH)

    def grouped(
        self, pieces: Pieces, birth: Tensor, piece: Tensor, block: list[Tensor]
    ) -> tuple[Groups, Tensor]:
        """Items grouped by the block that they go to, and the sorted corners of those blocks.

        An item has a `piece`, and a `block` number on each axis. `birth` is from `birth_ticks`.
        """
        place, rank = (
            column_keys([pieces.event, pieces.plane]),
            birth.unique(return_inverse=True)[1],
        )
        groups = Groups.of(column_keys([pick(place, piece), *block, pick(rank, piece)]))
        lead = groups.first
        event, plane, birth = (pick(x, piece[lead]) for x in (pieces.event, pieces.plane, birth))
        cells = (
            pick(n, lead) * size for n, size in zip(block, self.block_shape[2:-1], strict=True)
        )
        return groups, torch.stack([event, plane, *cells, birth], 1)

    @property
    def block_bytes(self) -> int:
        """The size of one block, in bytes."""
        return math.prod(self.block_shape) * self.dtype.itemsize
