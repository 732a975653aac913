"""Effective charge along one axis: a Gaussian, integrated against linear interpolation."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

# Denormal numbers are slow. exp(-25) is nothing, yet three such factors make a normal float32.
LOWEST_EXPONENT = -25.0
# Numbers per array in one round of weights, so that they stay in a CPU's cache.
_CPU_ROUND = 2**19


class Rule(nn.Module, ABC):
    """The weights that a Gaussian gives to one block, on one axis."""

    periods: int  # the block's length, in pitches or ticks
    cells: int  # its weights
    margin: float  # how far outside the block charge still reaches it

    @abstractmethod
    def forward(self, centre: Tensor, sigma: Tensor) -> Tensor:
        """Weights [n, cells] for Gaussians at `centre` [n] from the block's lower edge."""

    @abstractmethod
    def least_sigma(self, extent: Tensor) -> Tensor:
        """The narrowest Gaussian that the rule takes, for lines of this `extent` on its axis."""


class AxisRule(Rule):
    """The weights that a Gaussian gives to the grid points of one block, on one axis.

    Cells repeat with `edges` (from 0 to 1), `periods` times to a block, and a period is the unit
    of length. Charge in the cell on either side of the block reaches it too, by interpolation.
    """

    nodes: Tensor  # [nodes] positions from the block's lower edge
    spread: Tensor  # [nodes, cells] quadrature weight times interpolation coefficient
    slope: Tensor  # [nodes - 1, cells] for the exact rule

    def __init__(
        self,
        edges: Sequence[float],
        periods: int,
        quadrature: int | str,
        dtype: torch.dtype,
        walled: bool = False,
    ) -> None:
        """With `walled`, charge is never interpolated from one period into the next."""
        super().__init__()
        self._walled, self._widest = walled, float(np.diff(edges).max())
        self.periods, self.dtype, self.exact = periods, dtype, quadrature == "exact"
        inner = np.concatenate([np.asarray(edges[:-1]) + period for period in range(periods)])
        padded = np.concatenate([[edges[-2] - 1], inner, [periods, periods + edges[1]]])
        self.cells = len(inner)
        # How far outside the block charge still reaches its outermost grid point.
        self.margin = edges[1] / 2
        self._points = (padded[:-1] + padded[1:]) / 2
        tables = self._exact_rule(padded) if self.exact else self._gauss_rule(padded, quadrature)
        for name, table in tables.items():
            precision = torch.float64 if self.exact else dtype
            self.register_buffer(name, torch.tensor(table, dtype=precision, device="cpu"))

    def forward(self, centre: Tensor, sigma: Tensor) -> Tensor:
        """Weights [n, cells] for Gaussians at `centre` [n] from the block's lower edge."""
        centre, sigma = centre.to(self.nodes.dtype)[:, None], sigma.to(self.nodes.dtype)[:, None]
        if not self.exact:
            size = max(1, _CPU_ROUND // len(self.nodes) if centre.is_cpu else len(centre))
            return torch.cat(
                list(map(self._sampled, centre.split(size), sigma.split(size), strict=True))
            )
        scale = math.sqrt(0.5) / sigma
        pull = (self.nodes - centre) * scale
        bell = pull.square().clamp(max=-LOWEST_EXPONENT).neg().exp()
        mass = pull.erf().diff(dim=1) / 2
        moment = centre * mass - sigma * bell.diff(dim=1) / math.sqrt(2 * math.pi)
        weights = mass @ self.spread + moment @ self.slope
        return weights.clamp(min=math.exp(LOWEST_EXPONENT)).to(self.dtype)

    def least_sigma(self, extent: Tensor) -> Tensor:
        """Half the widest cell: quadrature cannot resolve a narrower Gaussian."""
        return torch.full_like(extent, self._widest / 2)

    def _sampled(self, centre: Tensor, sigma: Tensor) -> Tensor:
        """The weights by Gauss-Legendre nodes.

        A CPU takes powers of 2 much faster than those of e.
        """
        pull = self.nodes - centre
        exponent = pull.square().mul_(-0.5 / math.log(2) / sigma.square())
        bell = exponent.clamp_(min=LOWEST_EXPONENT / math.log(2)).exp2_()
        return (bell @ self.spread).mul_(1 / math.sqrt(2 * math.pi) / sigma)

    def _interpolation(self, positions: NDArray[np.float64]) -> NDArray[np.float64]:
        """The share [positions, cells] that each of the block's grid points takes."""
        if self._walled:
            period = np.floor(positions)
            positions = period + np.clip(positions - period, self.margin, 1 - self.margin)
        hats = np.eye(len(self._points))[1:-1]
        return np.stack([np.interp(positions, self._points, hat) for hat in hats], 1)

    def _gauss_rule(
        self, edges: NDArray[np.float64], quadrature: int | str
    ) -> dict[str, NDArray[np.float64]]:
        # Sampling at the grid points is the one-point rule.
        roots, weights = np.polynomial.legendre.leggauss(
            1 if quadrature == "sampling" else int(quadrature)
        )
        half = np.diff(edges)[:, None] / 2
        nodes = (self._points[:, None] + half * roots).ravel()
        spread = self._interpolation(nodes) * (half * weights).reshape(-1, 1)
        used = (spread > 1e-12 * spread.max()).any(1)
        return {"nodes": nodes[used], "spread": spread[used]}

    def _exact_rule(self, edges: NDArray[np.float64]) -> dict[str, NDArray[np.float64]]:
        """The tables of the exact rule.

        Between edges and grid points, each share is `spread` + `slope` * position.
        """
        knots = np.sort(np.concatenate([edges[1:-1], self._points]))
        left, right = (knots[:-1] + np.diff(knots) * part for part in (0.25, 0.75))
        slope = (self._interpolation(right) - self._interpolation(left)) / (right - left)[:, None]
        spread = self._interpolation(left) - slope * left[:, None]
        return {"nodes": knots, "spread": spread, "slope": slope}
