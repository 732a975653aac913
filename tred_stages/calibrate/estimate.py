"""From the sums of a least-squares fit to its next step, its errors and its degeneracies.

Everything is in the logarithms of the constants, so errors are relative. In shapes, p is the number
of constants.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear

Array = NDArray[np.float64]
# A constant whose derivative is this much smaller than the signal is lost in float32's rounding.
_NO_EFFECT = 1e-7
# A combination of constants is flat, and so undetermined, if its effect on the waveforms is below
# this share of the effect of each constant alone.
_FLAT = 1e-5
# A constant belongs to a flat combination if its component of that unit vector exceeds this.
_MEMBER = 1e-3
_LEAST_VARIANCE = 1e-30  # electrons², where the residuals are exactly zero


@dataclass(frozen=True)
class Sums:
    """Sums over samples, with r = reference - simulation and J = d simulation / d log(constant)."""

    samples: int
    squares: float  # r·r
    fourths: float  # r²·r²
    gradient: Array  # [p] J·r, which points downhill
    curvature: Array  # [p, p] J·J
    scatter: Array  # [p, p] the sum over electrodes of the outer product of each one's J·r
    reference: float  # the reference's sum of squares
    simulated: float  # the simulation's sum of squares, where the reference has samples
    uncompared: float  # the simulation's sum of squares, where the reference has none

    @classmethod
    def zero(cls, constants: int) -> Sums:
        """The sums over no samples."""
        square = np.zeros((constants, constants))
        return cls(0, 0.0, 0.0, np.zeros(constants), square, square, 0.0, 0.0, 0.0)

    def __add__(self, other: Sums) -> Sums:
        return Sums(**{name: value + getattr(other, name) for name, value in vars(self).items()})

    @property
    def kurtosis(self) -> float:
        """The residuals' kurtosis: 3 for Gaussian noise, and far more for leftover pulses."""
        return self.samples * self.fourths / self.squares**2 if self.squares else 0.0

    @property
    def variance(self) -> float:
        """The variance of one sample's noise, in electrons², as the residuals show it."""
        return self.squares / max(1, self.samples - len(self.gradient))


class Estimate:
    """The Gauss-Newton model of the loss around one point."""

    def __init__(self, sums: Sums) -> None:
        self._sums = sums
        size = np.sqrt(np.diag(sums.curvature))
        self.inert = size <= _NO_EFFECT * np.sqrt(sums.simulated)  # [p] constants without effect
        self._scale = np.divide(1, size, out=np.zeros_like(size), where=~self.inert)
        curvature = sums.curvature * np.outer(self._scale, self._scale)
        strengths, directions = np.linalg.eigh(curvature)
        seen = strengths > _FLAT**2
        self._strengths, self._directions = strengths[seen], directions[:, seen]
        self._flat = directions[:, ~seen] @ directions[:, ~seen].T

        # `white` has axes along which white noise would scatter the fit alike. The real scatter
        # between electrodes is measured along those axes too. The larger of the two counts, because
        # a few electrodes would understate the scatter.
        white = self._scale[:, None] * directions[:, seen] / np.sqrt(strengths[seen])
        # [p] each constant's error, relative to its error if the other constants were held fixed.
        self.entanglement = np.linalg.norm(white, axis=1) * size
        measured, axes = np.linalg.eigh(white.T @ sums.scatter @ white)
        least = max(sums.variance, _LEAST_VARIANCE)
        # A small excess over white noise is mostly chance, so it is weighted by its share of the
        # total.
        excess = np.maximum(measured - least, 0)
        variances = least + excess**2 / (least + excess)
        self._errors = white @ axes * np.sqrt(variances)  # [p, seen] independent displacements
        self._pulls = (white @ axes).T @ sums.curvature / np.sqrt(variances)[:, None]
        # The largest factor by which correlated residuals widen an error, relative to white noise.
        self.widening = float(np.sqrt(variances.max(initial=0) / (sums.variance or np.inf)))

    @property
    def covariance(self) -> Array:
        """The constants' covariance [p, p], without the directions that no waveform sees."""
        return self._errors @ self._errors.T

    @property
    def undetermined(self) -> NDArray[np.bool_]:
        """[p] whether a constant has no effect, or none that others cannot cancel."""
        return np.diag(self._flat) > _MEMBER**2

    def correlation(self, first: int, second: int) -> float:
        """The correlation of two constants, both of which must be determined."""
        one, other = (row / np.linalg.norm(row) for row in self._errors[[first, second]])
        return float(one @ other)

    def degenerate_sets(self) -> list[list[int]]:
        """The sets of constants that have an effect, but cancel each other's exactly."""
        sets: list[set[int]] = []
        for number in np.flatnonzero(self.undetermined & ~self.inert):
            linked = set(np.flatnonzero(np.abs(self._flat[number]) > _MEMBER**2).tolist())
            sets = [s for s in sets if not s & linked] + [
                linked.union(*(s for s in sets if s & linked))
            ]
        return sorted(sorted(each) for each in sets)

    def distance(self, step: Array) -> float:
        """The length of a step in standard errors."""
        return float(np.linalg.norm(self._pulls @ step))

    def step(self, low: Array, high: Array) -> Array:
        """The step [p] between `low` and `high` that lowers the model's loss most."""
        step, free = np.zeros_like(low), ~self.inert
        if not free.any():
            return step
        # The model's loss is |matrix @ x - wanted|² plus a constant, with x = step / scale.
        scale, root = self._scale[free], np.sqrt(self._strengths)
        matrix = root[:, None] * self._directions[free].T
        wanted = self._directions.T @ (self._scale * self._sums.gradient) / root
        size = np.linalg.norm(wanted) or 1.0  # The solver's tolerance is not relative.
        bounds = low[free] / (scale * size), high[free] / (scale * size)
        step[free] = lsq_linear(matrix, wanted / size, bounds, "bvls").x * scale * size
        return step.clip(low, high)
