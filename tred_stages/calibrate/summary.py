"""A fit's result as plain data: values, errors, and what the user should be warned of."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np

from tred_stages.calibrate.estimate import Estimate, Sums
from tred_stages.calibrate.fit import Fit
from tred_stages.calibrate.parameters import limits
from tred_stages.transport.recombination import CONSTANTS

# A constant is nearly degenerate if its error is this many times what it would be if fitted alone.
_NEARLY_DEGENERATE = 10.0
_PARTNER = 0.5  # a constant with this correlation to such a one is named with it
_LOOSE = 0.5  # a relative error beyond which the loss is no parabola
_WIDENED = 2.0  # times the errors that independent noise would give
_ROUNDING = 1e-3  # residuals below this fraction of the reference are no misfit
_UNCOMPARED = 0.01  # of the simulated signal's sum of squares
_EXPLAINED = 0.5  # of a signal's sum of squares
_PULSED = 30.0  # a kurtosis of the residuals that is no longer noise's


def summarize(fit: Fit) -> dict[str, Any]:
    """What `calibration.json` holds of a fit. An error is None if the constant is undetermined."""
    minimum, sums = fit.minimum, fit.minimum.sums
    estimate = Estimate(sums)
    covariance, known = estimate.covariance, ~estimate.undetermined
    # The last step, too small to take, adds to the error. Without noise it is the whole error.
    errors = minimum.values * np.hypot(np.sqrt(np.diag(covariance)), minimum.remaining)
    numbers = range(len(fit.names))
    return {
        "converged": minimum.converged and not _astray(sums),
        "parameters": {
            name: {
                "start": fit.history[0].values[name],
                "value": float(minimum.values[n]),
                "error": float(errors[n]) if known[n] else None,
                "unit": CONSTANTS[name],
            }
            for n, name in enumerate(fit.names)
        },
        "correlation": [
            [estimate.correlation(i, j) if known[i] and known[j] else None for j in numbers]
            for i in numbers
        ],
        "degenerate": [[fit.names[n] for n in each] for each in estimate.degenerate_sets()],
        "samples": sums.samples,
        "residual_rms": math.sqrt(sums.squares / sums.samples),
        "reference_rms": math.sqrt(sums.reference / sums.samples),
        "warnings": [*fit.notices, *_of_constants(fit, estimate), *_of_the_fit(fit, estimate)],
        "history": [{"loss": step.loss, "values": step.values} for step in fit.history],
    }


def _of_constants(fit: Fit, estimate: Estimate) -> Iterator[str]:
    names, relative = fit.names, np.sqrt(np.diag(estimate.covariance))
    for members in estimate.degenerate_sets():
        yield (
            f"{_listed([names[n] for n in members])} are degenerate: these waveforms fix only a "
            "combination of them; fit fewer, or add events that differ in dE/dx and drift distance"
        )
    known = np.flatnonzero(~estimate.undetermined).tolist()
    entangled = [n for n in known if estimate.entanglement[n] > _NEARLY_DEGENERATE]
    pairs = [p for p in combinations(known, 2) if set(p) & set(entangled)]
    partners = {n for pair in pairs if abs(estimate.correlation(*pair)) > _PARTNER for n in pair}
    if entangled:
        yield (
            f"{_listed([names[n] for n in sorted(partners.union(entangled))])} are nearly "
            f"degenerate: fitted together, their errors are up to "
            f"{estimate.entanglement[entangled].max():.0f} times those of each alone"
        )
    for n, name in enumerate(names):
        if estimate.inert[n]:
            yield f"{name} has no effect on these waveforms, so it is not determined"
        elif n in known and relative[n] > _LOOSE:
            yield f"{name} is barely constrained, so its error is only a rough guide"
        if any(math.isclose(fit.minimum.values[n], limit) for limit in limits(name)):
            yield f"{name} ends at the limit of its range, so its error is only a rough guide"


def _of_the_fit(fit: Fit, estimate: Estimate) -> Iterator[str]:
    sums = fit.minimum.sums
    if _astray(sums):
        yield (
            "the simulation does not resemble the reference, so the values mean nothing; check "
            "the start, and the settings that are not fitted, above all the drift speed"
        )
        return
    if not fit.minimum.converged:
        yield "the fit has not converged; go on from its result, or allow more --steps"
    if sums.squares <= _ROUNDING**2 * sums.reference:
        yield (
            "the reference has next to no noise, so rounding (such as cache.step in the run that "
            "made it) may move the values by more than their errors"
        )
    elif estimate.widening > _WIDENED:
        yield (
            f"the residuals are not white noise, and widen the errors up to {estimate.widening:.1f}"
            " times; unless the noise is correlated in time, a setting that was not fitted is off"
        )
    elif sums.kurtosis > _PULSED:
        yield "the residuals are pulses, not noise; a setting that was not fitted may be off"
    if (share := sums.uncompared / (sums.uncompared + sums.simulated)) > _UNCOMPARED:
        yield (
            f"{share:.0%} of the simulated signal, by its square, lies where the reference has no "
            "samples, and is not compared"
        )


def _astray(sums: Sums) -> bool:
    """Whether the fit has failed to match the simulation to the reference.

    That is so if much of the simulated signal, or of the reference's pulses, has no counterpart.
    """
    # Noise adds to both sums alike, so their difference is the signal that the two share.
    shared = sums.reference - sums.squares
    leftover = sums.kurtosis > _PULSED and shared < _EXPLAINED * sums.reference
    return leftover or shared < _EXPLAINED * sums.simulated


def _listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
