"""The numbers and curves that describe a sample of muon stretches, such as hits per cm.

Each is computed for many weightings of the stretches at once. Those weightings are the resamples of
a bootstrap, which give the statistical errors.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tred_stages.calibrate.hits.anodes import Anodes, Array
from tred_stages.calibrate.hits.tracks import Sample
from tred_stages.generate.seeds import generator

RESAMPLES = 200
_EARLY = 0.35  # cm ahead of the line: a hit that charge induced before it arrived
_FINE_BINS = 128  # the bins of the histogram from which a quantile is interpolated
_CELLS_PER_BIN, _MOST_BINS = 60, 6
# Quantiles of dQ/dx that delta rays hardly touch. Their mean is steadier than the median.
_LOW_FLANK = np.linspace(0.1, 0.5, 9)
_RARE = 0.02  # the least gap between hits is this quantile of the gaps, to ignore outliers


def resampled(tracks: Array, seed: int) -> Array:
    """A bootstrap's weights [1 + RESAMPLES, stretches], given each stretch's track in `tracks`.

    The first row is all ones. Each further row draws whole tracks with replacement.
    """
    numbers, track = np.unique(tracks, return_inverse=True)
    count = len(numbers)
    drawn = generator(seed).multinomial(count, np.ones(count) / count, RESAMPLES)
    return np.vstack([np.ones(count), drawn])[:, track]


def twin_weights(twins: Sample, copies: int, weights: Array) -> Array:
    """The weights of simulated stretches, from the `weights` of the measured ones.

    A measured stretch's weight is shared among those of its twins that passed the selection.
    """
    source = np.unique(twins.stretches["event"]) // copies
    survivors = np.bincount(source, minlength=weights.shape[1]).clip(1)
    return (weights / survivors)[:, twins.stretches["event"] // copies]


@dataclass(frozen=True)
class Bins:
    """Bin edges that suit the measured sample, by the name of the curve."""

    edges: dict[str, Array]
    least_gap: int  # clock cycles; 0 if no pixel has two hits
    clock: float

    @classmethod
    def of(cls, sample: Sample, anodes: Anodes) -> Self:
        """The bins for a sample. The bins of drift time and angle hold equal lengths of track."""
        hits, cells, clock, pitch = sample.hits, sample.cells, anodes.clock, anodes.pitch.max()
        gaps = hits["gap"][~hits["first"]]
        least = round(np.quantile(gaps, _RARE) / clock) if len(gaps) else 0
        count = np.clip(len(cells["time"]) // _CELLS_PER_BIN, 2, _MOST_BINS)
        charge = np.linspace(0, 3 * np.median(hits["charge"]), 25)
        time, angle = (
            np.quantile(cells[n], np.linspace(0, 1, count + 1)) for n in ("time", "angle")
        )
        edges = {
            "first_hit": charge,
            "later_hit": charge,
            "hits_on_pixel": np.arange(0.5, 9),
            "gap": (np.arange(max(least - 4, 0), least + 32, 2) - 0.5) * clock,
            "dqdx": np.linspace(0, 2.2 * np.median(cells["charge"] / cells["length"]), 23),
            "dqdx_by_time": time,
            "dqdx_by_angle": angle,
            "hits_per_cm_by_angle": angle,
            "late": np.linspace(-2.5, 2.5, 21) * pitch,
            "lateral": np.linspace(0, 2.5, 16) * pitch,
        }
        return cls(edges, least, clock)


class Figures:
    """The figures of a sample under many weightings.

    Each result has a row for each row of `weights` [rows, stretches], with NaN where a figure has
    no data.
    """

    def __init__(self, sample: Sample, weights: Array, bins: Bins) -> None:
        self._hits, self._cells = sample.hits, sample.cells
        self._weights, self._bins = weights, bins
        self._first = sample.hits["core"] & sample.hits["first"]
        self._later = sample.hits["core"] & ~sample.hits["first"]
        self._dqdx = sample.cells["charge"] / sample.cells["length"]

    def numbers(self) -> dict[str, Array]:
        """The headline figures [rows], in electrons and cm."""
        hits, cells = self._hits, self._cells
        least = hits["gap"] < (self._bins.least_gap + 0.5) * self._bins.clock
        squares = hits["core"] * hits["lateral"] ** 2
        return {
            "hits_per_cm": self._ratio(cells, cells["hits"], cells["length"]),
            "hits_per_pixel": self._ratio(cells, cells["hits"], cells["pixels"]),
            "dqdx_median": self._quantiles(cells, self._dqdx, cells["length"] > 0, 0.5)[:, 0],
            "first_hit_median": self._quantiles(hits, hits["charge"], self._first, 0.5)[:, 0],
            "later_hit_median": self._quantiles(hits, hits["charge"], self._later, 0.5)[:, 0],
            "least_gap_share": self._ratio(hits, self._later & least, self._later),
            "early_hit_share": self._ratio(hits, hits["late"] < -_EARLY, hits["stretch"] >= 0),
            "lateral_rms": np.sqrt(self._ratio(hits, squares, hits["core"])),
        }

    def details(self) -> dict[str, Array]:
        """The further figures [rows, k] that a fit matches: quantiles, and trends with drift."""
        hits, times = self._hits, self._slices("time", "dqdx_by_time")
        trends = {
            "dqdx_by_time": self._dqdx_in(times, *_LOW_FLANK),
            "hits_by_time": self._ratios(times, "hits", "length"),
            "pixels_by_time": self._ratios(times, "pixels", "length"),
        }
        # Only the trends' shapes count. Their levels are among `numbers`, and would else count
        # twice.
        shapes = {name: divided(v, v.mean(1, keepdims=True)) for name, v in trends.items()}
        return shapes | {
            "first_hit_quantiles": self._quantiles(
                hits, hits["charge"], self._first, 0.05, 0.2, 0.8
            ),
            "later_hit_quantiles": self._quantiles(
                hits, hits["charge"], self._later, 0.05, 0.2, 0.8
            ),
        }

    def curves(self) -> dict[str, Array]:
        """Each curve [rows, bins] by name: the share in each bin, or a figure of its cells."""
        hits, cells = self._hits, self._cells
        angles, every = self._slices("angle", "dqdx_by_angle"), hits["stretch"] >= 0
        pixel = hits["first"].cumsum()
        spectra = {
            "first_hit": (hits, hits["charge"], self._first),
            "later_hit": (hits, hits["charge"], self._later),
            "hits_on_pixel": (hits, np.bincount(pixel)[pixel], self._first),
            "gap": (hits, hits["gap"], self._later),
            "dqdx": (cells, self._dqdx, cells["length"] > 0),
            "late": (hits, hits["late"], every),
            "lateral": (hits, np.abs(hits["lateral"]), every),
        }
        curves = {
            "dqdx_by_time": self._dqdx_in(self._slices("time", "dqdx_by_time"), 0.5),
            "dqdx_by_angle": self._dqdx_in(angles, 0.5),
            "hits_per_cm_by_angle": self._ratios(angles, "hits", "length"),
        }
        for name, (table, values, chosen) in spectra.items():
            counts = self._counts(table["stretch"][chosen], values[chosen], self._bins.edges[name])
            curves[name] = divided(counts[:, 1:-1], counts.sum(1, keepdims=True))
        return {name: curves[name] for name in self._bins.edges}

    def _slices(self, column: str, curve: str) -> list[Array]:
        inner = self._bins.edges[curve][1:-1]
        return [np.digitize(self._cells[column], inner) == n for n in range(len(inner) + 1)]

    def _dqdx_in(self, slices: list[Array], *at: float) -> Array:
        """A steady measure of dQ/dx in each slice: the mean of a few of its lower quantiles."""
        found = (self._quantiles(self._cells, self._dqdx, each, *at) for each in slices)
        return np.column_stack([each.mean(1) for each in found])

    def _ratios(self, slices: list[Array], above: str, below: str) -> Array:
        cells = self._cells
        return np.column_stack(
            [self._ratio(cells, s * cells[above], s * cells[below]) for s in slices]
        )

    def _ratio(self, table: dict[str, Array], above: Array, below: Array) -> Array:
        sums = (np.bincount(table["stretch"], v, self._weights.shape[1]) for v in (above, below))
        return divided(*(self._weights @ each for each in sums))

    def _counts(self, stretch: Array, values: Array, edges: Array) -> Array:
        """A histogram, with a bin for what lies below the edges and one for what lies above."""
        width, stretches = len(edges) + 1, self._weights.shape[1]
        own = np.bincount(stretch * width + np.digitize(values, edges), minlength=stretches * width)
        return self._weights @ own.reshape(stretches, width)

    def _quantiles(
        self, table: dict[str, Array], values: Array, chosen: Array, *at: float
    ) -> Array:
        if not chosen.any():
            return np.full((len(self._weights), len(at)), np.nan)
        edges = np.quantile(values[chosen], np.linspace(0, 1, _FINE_BINS + 1))
        below = self._counts(table["stretch"][chosen], values[chosen], edges).cumsum(1)
        found = np.array([np.interp(np.multiply(at, row[-1]), row[:-1], edges) for row in below])
        return np.where(below[:, -1:] > 0, found, np.nan)


def divided(above: Array, below: Array) -> Array:
    """`above / below`, with NaN in place of a division by zero."""
    return above / np.where(below == 0, np.nan, below)


def spread(rows: Array) -> Array:
    """The standard deviation over a bootstrap's resamples, which are all rows but the first."""
    return np.ma.masked_invalid(rows[1:]).std(0, keepdims=True).filled(np.nan)[0]
