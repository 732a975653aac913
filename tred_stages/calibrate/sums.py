"""What a least-squares fit needs to know of its data: a few sums, which add over events."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass(frozen=True)
class Sums:
    """Sums over samples, with r = reference - simulation and J = d simulation / d log(constant)."""

    samples: int
    squares: float  # r·r
    fourths: float  # r²·r²
    gradient: Array  # [p] J·r, which points downhill
    curvature: Array  # [p, p] J·J
    scatter: Array  # [p, p] each electrode's own J·r, times itself
    reference: float  # its sum of squares
    simulated: float  # its sum of squares, where the reference has samples
    uncompared: float  # and where it has none

    @classmethod
    def zero(cls, constants: int) -> Sums:
        """The sums over no samples."""
        square = np.zeros((constants, constants))
        return cls(0, 0.0, 0.0, np.zeros(constants), square, square, 0.0, 0.0, 0.0)

    def __add__(self, other: Sums) -> Sums:
        return Sums(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    @property
    def kurtosis(self) -> float:
        """Of the residuals: 3 for Gaussian noise, and far more where they are leftover pulses."""
        return self.samples * self.fourths / self.squares**2 if self.squares else 0.0

    @property
    def variance(self) -> float:
        """Of one sample's noise, in electrons², as the residuals show it."""
        return self.squares / max(1, self.samples - len(self.gradient))
