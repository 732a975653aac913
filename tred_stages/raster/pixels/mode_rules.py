"""The weights of the method modal: a Gaussian against a response's modes, and against ticks."""

import math

import torch
from torch import Tensor

from tred_stages.detector.grid import MODE_EDGES
from tred_stages.raster.quadrature import LOWEST_EXPONENT, Rule
from tred_stages.sparse.index import Groups

# The table of means: its places across and beyond a pixel, and its widths in pitches.
PLACES, WIDTHS, NARROWEST, _WIDEST = 512, 64, 0.006, 1.5
WIDTHS_PER_LOG = (WIDTHS - 1) / math.log(_WIDEST / NARROWEST)
# Ticks² that sharing charge linearly between two ticks adds to its variance.
TICK_VARIANCE = 1 / 6
# A line is blurred by at least this share of its extent on an axis, which bounds its points.
_LEAST_BLUR = 0.01
_LEAST_SIGMA = 1e-4  # pitches


class ModeRule(Rule):
    """A Gaussian's weights in the response's modes, on one axis across the anode.

    A weight is the Gaussian's share in a pixel, times a mode's mean over that share. The share is
    exact, so no charge crosses a border. The mean is smooth, and is interpolated.
    """

    means: Tensor  # [widths * places, modes]

    def __init__(self, shapes: Tensor, periods: int, dtype: torch.dtype) -> None:
        """`shapes` [cells of MODE_EDGES, modes] sum to 1. A block is `periods` pixels wide."""
        super().__init__()
        self.periods, self.cells, self.margin = periods, periods * shapes.shape[1], 0.0
        edges = shapes.new_tensor(MODE_EDGES) - 0.5
        squeezed = (torch.arange(PLACES, device=shapes.device).double() + 0.5) * (2 / PLACES) - 1
        centres = squeezed / (1 - squeezed.square()).sqrt()
        square = (centres[:, None] - (edges[1:] + edges[:-1]) / 2).square()
        square = (square - square.amin(1, keepdim=True)).float()
        modes = (shapes * edges.diff()[:, None]).float()
        means = []
        for width in range(WIDTHS):
            sigma = NARROWEST * (_WIDEST / NARROWEST) ** (width / (WIDTHS - 1))
            means.append((square * (-0.5 / sigma**2)).clamp_(min=LOWEST_EXPONENT).exp_() @ modes)
        table = torch.cat(means).to(dtype)
        self.register_buffer("means", table / table.sum(1, keepdim=True))

    def forward(self, centre: Tensor, sigma: Tensor) -> Tensor:
        """Weights [n, cells] for Gaussians at `centre` [n] from the block's lower edge."""
        middles = torch.arange(self.periods, device=centre.device) + 0.5
        offset = (centre[:, None] - middles).flatten().to(self.means.dtype)
        sigma = sigma.to(self.means.dtype)[:, None].expand(-1, self.periods).flatten()
        # From the nearer border, so that the smaller share is not lost in rounding.
        distance, scale = offset.abs(), math.sqrt(0.5) / sigma
        share = (
            ((distance - 0.5) * scale).erfc() - ((distance + 0.5) * scale).clamp(max=8).erfc()
        ) / 2

        place = (offset * (1 + offset.square()).rsqrt() + 1) * (PLACES / 2) - 0.5
        width = (sigma / NARROWEST).log() * WIDTHS_PER_LOG
        place, width = place.clamp(0, PLACES - 1.001), width.clamp(0, WIDTHS - 1.001)
        row = place.long().add_(width.long(), alpha=PLACES)
        right, wide = place.frac(), width.frac() * share
        below = share - wide
        factors = [below - below * right, below * right, wide - wide * right, wide * right]
        corners = row[:, None] + row.new_tensor([0, 1, PLACES, PLACES + 1])
        terms = Groups.of_counts(torch.full_like(row, 4), corners.flatten())
        weights = terms.weighted_sum(self.means, torch.stack(factors, 1).flatten())
        return weights.view(len(centre), self.cells)

    def least_sigma(self, extent: Tensor) -> Tensor:
        """The narrowest Gaussian, in pitches: a hundredth of the line's `extent` on this axis."""
        return (extent * _LEAST_BLUR).clamp(min=_LEAST_SIGMA)


class TickRule(Rule):
    """A Gaussian's weights on ticks.

    Sharing charge linearly between two ticks adds a variance of 1/6 tick², so the Gaussian is
    widened by that and sampled.
    """

    ticks: Tensor  # [cells] from the block's lower edge

    def __init__(self, periods: int, dtype: torch.dtype) -> None:
        super().__init__()
        self.periods, self.cells, self.margin = periods, periods, 0.5
        self.register_buffer("ticks", torch.arange(periods, dtype=dtype, device="cpu") + 0.5)

    def forward(self, centre: Tensor, sigma: Tensor) -> Tensor:
        """Weights [n, cells] for Gaussians at `centre` [n] from the block's lower edge."""
        centre = centre.to(self.ticks.dtype)
        variance = sigma.to(self.ticks.dtype).square() + TICK_VARIANCE
        # In powers of 2, which a CPU takes several times faster than powers of e.
        exponent = (self.ticks - centre[:, None]).square_() * (-0.5 / math.log(2) / variance)[
            :, None
        ]
        bell = exponent.clamp_(min=LOWEST_EXPONENT / math.log(2)).exp2_()
        return bell * (2 * math.pi * variance).rsqrt()[:, None]

    def least_sigma(self, extent: Tensor) -> Tensor:
        """The narrowest Gaussian in time: half a tick."""
        return torch.full_like(extent, 0.5)
