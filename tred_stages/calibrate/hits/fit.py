"""Fit constants, so that simulated muons give the same figures as the measured ones.

This is the method of simulated moments. A simulation is slow, and hits have no derivative. But the
figures, such as hits per cm, are nearly linear in the constants. So Gauss-Newton steps on finite
differences need few simulations, and most of them small. The same linear model refits every
resample of the tracks at no cost.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import lsq_linear

from tred_stages.calibrate.hits.anodes import Array
from tred_stages.calibrate.hits.constants import HOLD, Space
from tred_stages.calibrate.hits.figures import Bins, Figures, resampled, spread, twin_weights
from tred_stages.calibrate.hits.tracks import Sample, lengths
from tred_stages.calibrate.hits.twins import Simulator, copies_for
from tred_stages.generate.seeds import generator

# The cm of track that are simulated: for each rough step, for the slopes of the fine steps, and at
# least for each fine step.
_ROUGH, _SLOPES, _FINE = 2000.0, 8000.0, 24_000.0
_ROUGH_STEPS, _FINE_STEPS = 8, 10
# In strides (see `Constant`): the longest step allowed, and the sizes of step below which the rough
# steps and the fine steps end.
_LONGEST, _NEAR, _SETTLED = 4.0, 1.0, 0.3
_LEAST_GAIN = 2.0  # the fine steps also end when one promises to lower χ² by less than this
_CAUTIOUS = 0.45  # the longest step after a failed one: too short to move the hold by a cycle
_STALE = 1.0  # strides after which the fine steps take their slopes anew
_DAMPING = 0.1  # keeps steps short: a stride costs as much as a figure this many errors off
# The hold leaves its starting value only if the fit moves it by this many errors.
_SIGNIFICANT = 2.0
# How closely the model can be trusted to give each figure. This adds to its statistical error,
# so that no large sample lets one detail outweigh the rest. The first five figures count alike.
_TRUST = {
    "hits_per_cm": 0.005,
    "hits_per_pixel": 0.005,
    "dqdx_median": 0.005,
    "first_hit_median": 0.005,
    "later_hit_median": 0.005,
    "least_gap_share": 0.05,
    "early_hit_share": 0.1,
    "lateral_rms": 0.02,
    "dqdx_by_time": 0.01,
    "hits_by_time": 0.02,
    "pixels_by_time": 0.02,
    "first_hit_quantiles": 0.03,
    "later_hit_quantiles": 0.03,
}


@dataclass(frozen=True)
class Fit:
    """A finished fit to hits. Its positions are on the scale of a `Space`."""

    position: Array
    resamples: Array  # [resamples, constants], heedless of their limits
    converged: bool
    misfit: float  # the mean square of the figures' differences, in their errors
    history: list[dict[str, float]]


def fit(
    measured: Sample, bins: Bins, space: Space, simulator: Simulator, say: Callable[[str], None]
) -> Fit:
    """The constants that suit `measured`. `say` is given a line for each step."""
    match, position, history = _Match(measured, bins, space, simulator), space.start, []

    def tell(at: Array, differences: Array) -> None:
        history.append({"misfit": _misfit(differences), **space.values(at)})
        values = "  ".join(f"{name} {value:.4g}" for name, value in history[-1].items())
        say(f"step {len(history)}: {values}")

    # The rough steps end when they get short, or just before one that makes the misfit worse.
    before, least = position, np.inf
    for _ in range(_ROUGH_STEPS):
        differences, slopes = match.linear(position, _ROUGH)
        tell(position, differences)
        if _misfit(differences) > least:
            position = before
            break
        step = _step(slopes, differences, position, space, _LONGEST)
        before, least, position = position, _misfit(differences), position + step
        if np.abs(step).max() < _NEAR:
            break

    # A fine step that makes the misfit worse is taken back, and all later ones are shorter.
    rows, longest = match.differences(position, reweigh=True), _LONGEST
    tell(position, rows[0])
    slopes, taken_at = match.linear(position, _SLOPES)[1], position
    for remaining in reversed(range(_FINE_STEPS)):
        inverse = np.linalg.solve(slopes.T @ slopes + _DAMPING**2 * np.eye(len(position)), slopes.T)
        moves = (rows[0] - rows[1:]) @ inverse.T
        step = _step(slopes, rows[0], position, space, longest, moves.std(0))
        gain = np.sum(rows[0] ** 2 - (rows[0] + slopes @ step) ** 2)
        converged = bool(np.abs(step).max() < _SETTLED or gain < _LEAST_GAIN)
        if converged or not remaining:
            break
        tried = match.differences(position + step)
        tell(position + step, tried[0])
        if _misfit(tried[0]) > _misfit(rows[0]):
            longest = min(np.abs(step).max() / 2, _CAUTIOUS)
            continue
        position, rows = position + step, tried
        if np.abs(position - taken_at).max() > _STALE:
            slopes, taken_at = match.linear(position, _SLOPES)[1], position
    position, misfit = position + step, _misfit(rows[0] + slopes @ step)
    return Fit(position, position + moves, converged, misfit, history)


def _misfit(differences: Array) -> float:
    return float(np.mean(differences**2))


def _step(
    slopes: Array,
    differences: Array,
    position: Array,
    space: Space,
    longest: float,
    errors: Array | None = None,
) -> Array:
    """The best move within the limits, and within `longest` strides on each axis.

    The move leaves the hold at a whole number of cycles.
    """
    low = np.maximum(space.low - position, -longest)
    high = np.minimum(space.high - position, longest)
    slopes = np.vstack([slopes, _DAMPING * np.eye(len(position))])
    wanted = np.append(-differences, np.zeros(len(position)))
    step = lsq_linear(slopes, wanted, (low, high), "bvls").x
    if HOLD in space.names:
        n = space.names.index(HOLD)
        hold, free = space.constants[n], np.arange(len(step)) != n
        best = position[n] + step[n]
        clear = errors is None or abs(best - space.start[n]) > _SIGNIFICANT * errors[n]
        target = hold.position(round(hold.value(best))) if clear else space.start[n]
        step[n] = target - position[n]
        if free.any():
            rest = slopes[:, free], wanted - slopes[:, n] * step[n], (low[free], high[free])
            step[free] = lsq_linear(*rest, "bvls").x
    return step


class _Match:
    """Simulates twins of the measured stretches, and tells how far their figures are off.

    A difference is the logarithm of a simulated over a measured figure, in units of its error.
    """

    def __init__(self, measured: Sample, bins: Bins, space: Space, simulator: Simulator) -> None:
        self._measured, self._bins, self._space, self._simulator = measured, bins, space, simulator
        stretches, seed = measured.stretches, simulator.setup.settings.seed
        self._weights = resampled(stretches["track"], seed)
        self._order = generator(seed).permutation(len(stretches))
        self._target, self._trust = self._logs(measured, self._weights)
        self._errors = np.hypot(spread(self._target), self._trust)

    def linear(self, position: Array, length: float) -> tuple[Array, Array]:
        """The differences [figures] and their slopes [figures, constants], from `length` cm."""
        stretches, space = self._measured.stretches, self._space
        each = lengths(stretches)[self._order]
        some = self._order[each.cumsum() - each < length]
        weights = np.isin(np.arange(len(stretches)), some)[None] * 1.0
        copies = copies_for(stretches[some], length)
        up, down = space.high - position, position - space.low
        strides = np.where(up >= np.minimum(down, 1), np.minimum(up, 1), -np.minimum(down, 1))
        variants = [space.changes(p) for p in (position, *(position + np.diag(strides)))]
        here, *moved = (
            self._logs(twins, twin_weights(twins, copies, weights[:, some]))[0][0]
            for twins in self._simulator.twins(stretches[some], copies, variants)
        )
        differences = (here - self._logs(self._measured, weights)[0][0]) / self._errors
        slopes = (np.array(moved) - here).T / strides / self._errors[:, None]
        return np.nan_to_num(differences), np.nan_to_num(slopes)

    def differences(self, position: Array, reweigh: bool = False) -> Array:
        """Simulated less measured figures [1 + resamples, figures], from all tracks.

        With `reweigh`, the errors become those of these differences, in which the scatter of the
        tracks' angles and depths cancels.
        """
        stretches = self._measured.stretches
        copies = copies_for(stretches, _FINE)
        (twins,) = self._simulator.twins(stretches, copies, [self._space.changes(position)])
        logs = self._logs(twins, twin_weights(twins, copies, self._weights))[0]
        if reweigh:
            self._errors = np.hypot(spread(logs - self._target), self._trust)
        rows = (logs - self._target) / self._errors
        return np.nan_to_num(np.where(np.isnan(rows + rows[0]), rows[0], rows))

    def _logs(self, sample: Sample, weights: Array) -> tuple[Array, Array]:
        """The logarithms [rows, figures] of a sample's figures, and how far each is trusted.

        An empty figure is NaN.
        """
        figures = Figures(sample, weights, self._bins)
        named = {name: rows[:, None] for name, rows in figures.numbers().items()}
        named |= figures.details()
        values = np.hstack([*named.values()])
        trust = np.concatenate([[_TRUST[name]] * rows.shape[1] for name, rows in named.items()])
        return np.log(np.where(values > 0, values, np.nan)), trust
