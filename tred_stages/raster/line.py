"""Quadrature along a piece: the Gaussian points that stand for a blurred line."""

import numpy as np
import torch
from torch import Tensor, nn

# The longest panel, in standard deviations, that 1, 2, ... Gauss-Legendre points along a piece
# integrate to 3e-5 of the panel's charge, wherever the Gaussian is cut.
_PANEL_LENGTHS = (0.05, 0.69, 1.76, 2.94, 4.15, 5.36, 6.57, 7.77)
# The error may be this many times larger for wires, whose shaping averages it away, and for modes,
# whose own error is larger still.
_ALLOWANCE = 10.0


class LineRule(nn.Module):
    """Cuts lines into equal panels, and gives each the fewest Gauss-Legendre points that serve."""

    lengths: Tensor  # [order - 1] of the longest panel
    nodes: Tensor  # [order - 1, node] from 0 to 1
    weights: Tensor  # [order - 1, node], zero beyond the order

    def __init__(self, axes: int, modal: bool = False) -> None:
        super().__init__()
        orders = len(_PANEL_LENGTHS)
        rule = np.zeros((2, orders, orders))
        for order in range(1, orders + 1):
            roots, weights = np.polynomial.legendre.leggauss(order)
            rule[:, order - 1, :order] = (roots + 1) / 2, weights / 2
        allowance = _ALLOWANCE if axes == 1 or modal else 1.0
        for name, table in {
            "lengths": _PANEL_LENGTHS * allowance ** (0.5 / np.arange(1, orders + 1)),
            "nodes": rule[0],
            "weights": rule[1],
        }.items():
            self.register_buffer(name, torch.tensor(table, device="cpu"))

    def forward(self, start: Tensor, end: Tensor, sigma: Tensor) -> tuple[Tensor, Tensor]:
        """The number of panels in each line, and of points in each panel.

        Arguments are [n, axes].
        """
        length = ((end - start) / sigma).detach().square().sum(1).sqrt()
        panels = (length / self.lengths[-1]).ceil().clamp(min=1)
        return panels.long(), torch.bucketize(length / panels, self.lengths[:-1]) + 1
