"""The separable rasterizer for wires, where a point reaches a row of adjacent blocks.

Neighbouring points reach nearly the same row. So they are taken in bundles, each of which is one
matrix product over all its wires, and no list of (point, block) pairs is made. What a point gives
does not depend on its bundle.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.detector.grid import Grid
from tred_stages.raster.base import Rasterizer
from tred_stages.raster.line import LineRule
from tred_stages.raster.methods import rasterizer
from tred_stages.raster.quadrature import ColumnRule
from tred_stages.raster.wires.point_groups import SIZE, Bundles, Visits
from tred_stages.settings.rasterize import RasterizeSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, column_keys, pick, pick_columns, ragged_range
from tred_stages.transport.tables import Pieces

# Numbers per array in one round of weights, so that they stay in a CPU's cache.
_CPU_ROUND = 2**19
# What a slot of a bundle takes besides its weights.
_SLOT_BYTES = 100
# Points that reach at most this many blocks across may share a bundle, however few they reach.
_NARROW = 8
# A block that is moved away by this much, in the units of `ColumnRule`, gets nothing.
_OUT_OF_REACH = 8


@dataclass(frozen=True)
class _Round:
    """The weights of consecutive bundles of one width."""

    across: Tensor  # [width * sub-cells, slots]
    along: Tensor  # [ticks, slots]
    mass: Tensor  # [slots] the sum of their products


class FastWireRasterizer(Rasterizer):
    """Gives the blocks of `Separable`, for one transverse axis and a Gauss rule."""

    def __init__(self, grid: Grid, settings: RasterizeSettings) -> None:
        super().__init__(grid, settings)
        self.line = LineRule(grid.axes)

    def cost(self, pieces: Pieces) -> Tensor:
        """Bytes for a piece's share of the bundles, with their weights and blocks."""
        start, end, sigma = (each.detach() for each in self.in_grid_units(pieces))
        panels, order = self.line(start, end, sigma)
        span = (end - start).abs() / panels[:, None] + 2 * (
            sigma * self.settings.reach + self.margin
        )
        wires, runs = (1 + span / self.periods).unbind(1)
        # Pieces that begin within one width of each other share the spare slots of a bundle.
        width, (wire, run) = wires.long(), (start / self.periods).floor().long().unbind(1)
        place = [pieces.event, pieces.plane, self.birth_ticks(pieces), run, width, wire // width]
        _, group, sharers = column_keys(place).unique(return_inverse=True, return_counts=True)
        bundles = panels * runs * (order / SIZE + 1 / pick(sharers, group))
        slot = _SLOT_BYTES + (wires * self.across.cells + self.along.cells) * self.dtype.itemsize
        return bundles * (SIZE * slot + 1.5 * wires * self.block_bytes)

    def forward(self, pieces: Pieces) -> Blocks:
        """Rasterize one batch."""
        visits = Visits.of(pieces, self, self.line)
        birth = self.birth_ticks(pieces)
        kind = column_keys([pieces.event, pieces.plane, birth.unique(return_inverse=True)[1]])
        # One wide point would widen a whole bundle, so widths are kept within a factor of two.
        octave = ((visits.high - visits.low) // _NARROW).float().frexp().exponent.long()
        label = column_keys([pick(kind, visits.piece), visits.run, octave])
        bundles = Bundles.of(label, visits.low, visits.high, visits.points)

        entry = pick(visits.points - 1, bundles.item) * (self.line.nodes.shape[1] + SIZE)
        fraction, share = (
            pick(pad(table, (0, SIZE)).flatten().to(self.dtype), entry + bundles.number)
            for table in (self.line.nodes, self.line.weights)
        )
        rounds = list(self._rounds(visits, bundles, fraction))

        # Each piece is scaled as a whole, so that it keeps its charge.
        mass = torch.cat([share[:0], *(each.mass for each in rounds)])
        totals = Groups.of_sorted(visits.piece).sum(bundles.totals(mass * share).double())
        scale = pick((pieces.electrons / totals).to(self.dtype), visits.piece)
        bundle, step = ragged_range(bundles.width)
        tiles = self._tiles(rounds, share * pick(scale, bundles.item), len(bundle))

        visit = pick(bundles.item[::SIZE], bundle)
        block = [pick(bundles.low, bundle) + step, pick(visits.run, visit)]
        groups, corners = self.grouped(pieces, birth, pick(visits.piece, visit), block)
        return Blocks(corners, groups.sum(tiles).view(len(groups), *self.block_shape))

    def _rounds(self, visits: Visits, bundles: Bundles, fraction: Tensor) -> Iterator[_Round]:
        """The weights of points that lie at `fraction` [slots] of their panels."""
        start, length, sigma = pick_columns(visits.lines, bundles.item).split(2)
        period = ColumnRule.SCALE / sigma
        edge = start.addcmul(fraction, length) * -period
        low = pick(visits.low, bundles.item).view(-1, SIZE) - bundles.low[:, None]
        span = pick((visits.high - visits.low).to(self.dtype), bundles.item)
        widths, sizes = self._sizes(bundles.width)
        widest = max(widths, default=1)
        across, along = ColumnRule(self.across, widest), ColumnRule(self.along, 1)
        steps = torch.arange(widest, dtype=self.dtype, device=span.device)[:, None, None]
        columns = (*edge, *period, low.flatten().to(self.dtype), span)
        for width, x, t, pitch, tick, first, last in zip(
            widths, *(column.split(sizes) for column in columns), strict=True
        ):
            block = steps[:width] - first
            edges = x.addcmul(block, pitch, value=self.across.periods)
            # What a point gives must not depend on how wide the others make its bundle.
            edges.add_(block - block.minimum(last).clamp_(min=0), alpha=_OUT_OF_REACH)
            cells = across(edges, pitch)
            mass, ticks = cells.sum(0), along(t[None, None], tick)
            yield _Round(cells, ticks, mass * ticks.sum(0))

    def _sizes(self, widths: Tensor) -> tuple[list[int], list[int]]:
        """The width of each round, and its slots, for bundles of ascending `widths`."""
        values, counts = widths.unique_consecutive(return_counts=True)
        rounds = []
        for width, count in zip(values.tolist(), counts.tolist(), strict=True):
            nodes = max(width * len(self.across.nodes), len(self.along.nodes))
            most = math.ceil(_CPU_ROUND / SIZE / nodes) if widths.is_cpu else count
            rounds += [(width, SIZE * min(most, count - done)) for done in range(0, count, most)]
        return [width for width, _ in rounds], [size for _, size in rounds]

    def _tiles(self, rounds: list[_Round], amplitude: Tensor, count: int) -> Tensor:
        """What each bundle gives to each of its blocks: [count, cells]."""
        cells = self.across.cells * self.along.cells
        parts = amplitude.split([len(each.mass) for each in rounds])
        factors = (
            (
                each.across.view(len(each.across), -1, SIZE).transpose(0, 1),
                (each.along * part).view(len(each.along), -1, SIZE).permute(1, 2, 0),
            )
            for each, part in zip(rounds, parts, strict=True)
        )
        if amplitude.requires_grad and rounds:
            # Each write into one array would copy the whole of its gradient.
            return torch.cat([(left @ right).view(-1, cells) for left, right in factors])
        tiles, done = amplitude.new_empty(count, cells), 0
        for left, right in factors:
            rows = tiles[done : done + left.shape[:2].numel() // self.across.cells]
            rows.view(len(left), -1, self.along.cells).baddbmm_(left, right, beta=0)
            done += len(rows)
        return tiles


def wire_rasterizer(grid: Grid, settings: RasterizeSettings) -> Rasterizer:
    """The fast rasterizer where it suits the settings, or else a general one."""
    fast = settings.method != "closed_form" and settings.quadrature != "exact"
    return (FastWireRasterizer if fast else rasterizer)(grid, settings)
