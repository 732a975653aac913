"""Where the points of charge lie on a plane of wires, and equal bundles of neighbouring ones."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad
from torch.special import ndtr, ndtri

from tred_stages.raster.base import Rasterizer
from tred_stages.raster.line import LineRule
from tred_stages.sparse.index import (
    Groups,
    column_keys,
    inverse,
    owners,
    pick,
    pick_columns,
    ragged_range,
    sort,
)
from tred_stages.transport.tables import Pieces

# Points in a bundle. With more, a bundle spans more wires that most of its points do not reach.
SIZE = 16


@dataclass(frozen=True)
class Visits:
    """Panels of pieces, listed once for each run of ticks that they reach, by ascending piece."""

    piece: Tensor
    run: Tensor
    low: Tensor  # the first block across
    high: Tensor  # and the last
    points: Tensor  # of the panel
    lines: Tensor  # [6, n] start (from the corner of block `low`), length and sigma, on both axes

    @classmethod
    def of(cls, pieces: Pieces, rasterizer: Rasterizer, rule: LineRule) -> Visits:
        """The visits of `pieces` to the blocks of `rasterizer`, in its units."""
        start, end, sigma = rasterizer.in_grid_units(pieces)
        panels, order = rule(start, end, sigma)
        piece, panel = ragged_range(panels)
        lines = torch.cat([start.T, (end - start).T / panels, sigma.T])
        start, length, sigma = pick_columns(lines, piece).split(2)
        lines, order = torch.cat([start + panel * length, length, sigma]), pick(order, piece)

        # The middle of each panel's points, and how far from it they lie.
        start, length, sigma = lines.detach().split(2)
        middle, half = start + length / 2, length.abs() * pick(0.5 - rule.nodes[:, 0], order - 1)
        # Interpolation widens a Gaussian as a uniform shift within the margin would.
        margin, reach = rasterizer.margin[:, None], rasterizer.settings.reach
        blur = sigma.hypot(margin / math.sqrt(3)).minimum(sigma + margin / reach)

        wires, ticks = (each.periods for each in rasterizer.rules)
        first, last = _blocks(middle[1], half[1] + blur[1] * reach, ticks)
        panel, step = ragged_range(last - first + 1)
        run = pick(first, panel) + step
        lines, middle, half, blur = (pick_columns(x, panel) for x in (lines, middle, half, blur))
        # A run that gets only a tail in time is followed less far across.
        gap = (middle[1] - run * ticks - ticks / 2).abs() - half[1] - ticks / 2
        across = -ndtri((rasterizer.cutoff / ndtr(-gap / blur[1])).clamp(max=0.5))
        low, high = _blocks(middle[0], half[0] + blur[0] * across.clamp(max=reach), wires)
        lines = torch.cat([lines[:2] - torch.stack([low * wires, run * ticks]), lines[2:]])
        return cls(
            pick(piece, panel), run, low, high, pick(order, panel), lines.to(rasterizer.dtype)
        )


def _blocks(middle: Tensor, half: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The first and the last block of `size` that intervals reach."""
    return ((middle - half) / size).floor().long(), ((middle + half) / size).floor().long()


@dataclass(frozen=True)
class Bundles:
    """The points of some items, SIZE to a bundle. Bundles ascend in width.

    Slots that no point fills belong to an item too, with numbers beyond its last point.
    """

    item: Tensor  # [slots]
    number: Tensor  # [slots] within the item
    low: Tensor  # [bundles] the first wire
    width: Tensor  # [bundles] in wires, each of which some point reaches
    _places: Tensor  # [bundles] where each was before they were sorted by width
    _items: Tensor  # [items] in the order of those slots
    _slots: Tensor  # [items] how many each of those has

    @classmethod
    def of(cls, label: Tensor, low: Tensor, high: Tensor, points: Tensor) -> Bundles:
        """Bundle items that have `points` on the wires `low` to `high`. Labels are not mixed."""
        order = sort(column_keys([label, low]))[1]
        label, low, high, points = (pick(x, order) for x in (label, low, high, points))
        # A chain of overlapping items fills whole bundles; its last item takes the spare slots.
        broken = (label.diff() != 0) | (low[1:] > high[:-1])
        last = pad(broken, (0, 1), value=True)[: len(label)].nonzero()[:, 0]
        filled = pick(points.cumsum(0), last)
        slots = points.index_add(0, last, -filled.diff(prepend=filled.new_zeros(1)) % SIZE)

        item = owners(slots).view(-1, SIZE)
        low = pick(low, item[:, 0])
        width, places = sort(pick(high, item.flatten()).view_as(item).amax(1) - low + 1)
        item = pick(item, places).flatten()
        slot = places[:, None] * SIZE + torch.arange(SIZE, device=item.device)
        number = slot.flatten() - pick(slots.cumsum(0) - slots, item)
        return cls(pick(order, item), number, pick(low, places), width, places, order, slots)

    def totals(self, values: Tensor) -> Tensor:
        """Each item's sum of `values` [slots]."""
        chained = pick(values.view(-1, SIZE), inverse(self._places)).flatten()
        return pick(Groups.of_counts(self._slots).sum(chained), inverse(self._items))
