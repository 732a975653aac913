"""Gauss-Newton steps within a trust region."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from tred_stages.calibrate.estimate import Array, Estimate, Sums

# No step changes a constant by more than e to this power.
_LONGEST_STEP = 1.0
# The fit has converged once its next step is below this many standard errors, or changes no
# constant by more than this share.
_SMALL_DISTANCE, _SMALL_CHANGE = 0.1, 1e-6
# If rounding keeps the loss from falling further, a step this many times as large still counts as
# converged.
_ROUNDING_SLACK = 10


@dataclass(frozen=True)
class Minimum:
    """Where a fit ended."""

    values: Array
    sums: Sums
    remaining: Array  # the step that was not taken, in the logarithms
    converged: bool


def minimize(
    evaluate: Callable[[Array], Sums], start: Array, low: Array, high: Array, steps: int
) -> Minimum:
    """Lower the squares of `evaluate` in at most `steps` steps, between `low` and `high`."""
    values, sums, radius = start, evaluate(start), _LONGEST_STEP
    while True:
        estimate = Estimate(sums)
        below, above = np.log(low / values), np.log(high / values)
        full, step = (
            estimate.step(below.clip(min=-most), above.clip(max=most))
            for most in (_LONGEST_STEP, radius)
        )
        if _size(estimate, full) < 1:
            return Minimum(values, sums, full, True)
        if _size(estimate, step) < 1 or steps == 0:
            close = steps > 0 and _size(estimate, full) < _ROUNDING_SLACK
            return Minimum(values, sums, full, close)
        steps -= 1
        tried = (values * np.exp(step)).clip(low, high)
        found = evaluate(tried)
        if found.squares < sums.squares:
            values, sums, radius = tried, found, min(_LONGEST_STEP, 2 * radius)
        else:
            radius = float(np.abs(step).max()) / 4


def _size(estimate: Estimate, step: Array) -> float:
    """A step's size, on a scale on which anything below 1 is not worth taking."""
    return min(estimate.distance(step) / _SMALL_DISTANCE, np.abs(step).max() / _SMALL_CHANGE)
