"""Where panels of charge lie on a plane of wires: run by run of ticks, on a band of blocks."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from tred_stages.raster.base import Rasterizer
from tred_stages.raster.line import LineRule
from tred_stages.sparse.index import pick, pick_columns, ragged_range
from tred_stages.transport.tables import Pieces


@dataclass(frozen=True)
class Visits:
    """Panels, once for each run that they reach, by ascending piece. A run is one block long."""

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
