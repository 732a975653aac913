"""What a file of segments holds, gathered slice by slice in bounded memory."""

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.argon import IONIZATION_ENERGY, MIP_DEDX
from tred_stages.detector.model import Detector
from tred_stages.formats.segments import SegmentArrays, SegmentFile

_POINTS = 4096
# A stated length is wrong if it is off by this share, and by more than float32 ends explain.
_LENGTH_TOLERANCE, _LEAST_LENGTH_ERROR, _FLOAT32_ERROR = 0.01, 1e-3, 1e-6
# An electron that can deposit 0.1 MeV has a range of over 0.1 mm. With a dE/dx of over 50 MeV/cm,
# its segment holds other tracks' steps too. Such rows had 16% of the electrons' energy in a file of
# edep-sim's default settings, and at most 1% in seven other real files.
_MERGED_ENERGY, _MERGED_DEDX = 0.1, 50.0  # MeV, MeV/cm
_MERGED_SHARE, _LEAST_MERGED_ROWS = 0.03, 10
_ELECTRON = 11


class Census:
    """Counts and extents, and points that each stand for an equal share of the energy."""

    def __init__(self) -> None:
        self.rows = self.wrong_lengths = self.skipped = self.absurd = 0
        # Rows that have energy but no dE/dx: points, and rows with a length.
        self.bare_points = self.bare_lines = 0
        self._merged_rows, self._merged_energy, self._electron_energy = 0, 0.0, 0.0
        self.first_absurd: int | None = None
        self.first_wrong_length: int | None = None
        self.energy = self.electrons = self.track = 0.0  # MeV, electrons, cm
        self.low, self.high = np.full(4, np.inf), np.full(4, -np.inf)  # x, y, z in cm; t0 in µs
        self._events: list[NDArray[np.int64]] = []
        self._samples: list[tuple[float, NDArray[np.float64]]] = []

    def add(self, part: SegmentArrays) -> None:
        """Count a slice of the file."""
        self.rows += len(part["row"])
        self._events.append(np.unique(part["event"]))
        if (skipped := part["skipped"]).any():
            absurd = part["row"][part.get("absurd", skipped)]
            self.skipped += int(skipped.sum())
            self.absurd += len(absurd)
            if len(absurd) and self.first_absurd is None:
                self.first_absurd = int(absurd[0])
            part = {name: column[~skipped] for name, column in part.items()}
        start, end = part["start"], part["end"]
        if not len(start):
            return
        step = end - start
        length = np.sqrt(np.einsum("ij,ij->i", step, step))
        electrons = np.nan_to_num(part["electrons"])
        self.energy += float(part["energy"].sum())
        self.electrons += float(electrons.sum())
        self.track += float(length.sum())
        for axis, columns in enumerate([*zip(start.T, end.T, strict=True), (part["t0"],)]):
            self.low[axis] = min(self.low[axis], *(column.min() for column in columns))
            self.high[axis] = max(self.high[axis], *(column.max() for column in columns))

        excess = np.abs(part["stated_length"] - length) - _LENGTH_TOLERANCE * length
        off = np.flatnonzero(excess > _LEAST_LENGTH_ERROR)
        wrong = off[excess[off] > _FLOAT32_ERROR * np.abs(end[off]).max(1, initial=0)]
        self.wrong_lengths += len(wrong)
        if len(wrong) and self.first_wrong_length is None:
            self.first_wrong_length = int(part["row"][wrong[0]])

        self._count_dedx(part, length)
        weight = part["energy"] + electrons * IONIZATION_ENERGY
        if weight.any():
            row, fraction = _evenly(weight)
            points = start.take(row, 0) + fraction[:, None] * step.take(row, 0)
            self._samples.append((weight.sum(), points))

    def _count_dedx(self, part: SegmentArrays, length: NDArray[np.float64]) -> None:
        energy, dedx = part["energy"], part["dedx"]
        bare = (dedx == 0) & (energy > 0) & np.isnan(part["electrons"])
        self.bare_points += int((bare & (length == 0)).sum())
        self.bare_lines += int((bare & (length > 0)).sum())
        electron = np.abs(part["pdg"]) == _ELECTRON
        merged = electron & (energy > _MERGED_ENERGY) & (dedx > _MERGED_DEDX)
        merged &= np.abs(dedx * length - energy) < _LENGTH_TOLERANCE * energy
        self._merged_rows += int(merged.sum())
        self._merged_energy += float(energy[merged].sum())
        self._electron_energy += float(energy[electron].sum())

    def dedx_notices(self, dune_converter: bool) -> list[str]:
        """Notices of rows whose dE/dx is missing, or seems too high."""
        found = []
        if self.bare_points:
            assumed = "0 (transport.dune_converter)" if dune_converter else f"{MIP_DEDX} MeV/cm"
            found.append(
                f"{self.bare_points:,} of {self.rows:,} rows have no length and no dE/dx, and "
                f"recombine as at {assumed}"
            )
        if self.bare_lines:
            found.append(
                f"{self.bare_lines:,} of {self.rows:,} rows have energy and a length, but a 'dEdx' "
                "of 0, at which they recombine; the box model leaves them no charge"
            )
        many = self._merged_energy > _MERGED_SHARE * self._electron_energy
        if many and self._merged_rows >= _LEAST_MERGED_ROWS:
            found.append(
                f"{self._merged_rows:,} electrons' rows have a dE/dx that is too high for their "
                "energy, as when edep-sim merges tracks' steps (its default) and dE/dx is taken "
                "between a segment's ends. Some 5% of the charge then recombines wrongly; give the "
                "ROOT file without transport.dune_converter, which uses its TrackLength"
            )
        return found

    def left_out(self, file: SegmentFile) -> list[str]:
        """A notice for each reason why rows of the file, once counted, are not simulated."""
        found, selection = [], file.selection
        if selection.max_events and selection.max_events < (events := len(file.events.numbers)):
            found.append(
                f"only the first {selection.max_events:,} of {events:,} events are simulated "
                "(transport.max_events)"
            )
        if self.first_absurd is not None:
            found.append(
                f"{self.absurd:,} of {self.rows:,} rows are skipped for an absurd time or "
                f"duration, as of a nucleus that decays late; the first is "
                f"{file.table.place(self.first_absurd)}"
            )
        if late := self.skipped - self.absurd:
            found.append(
                f"{late:,} of {self.rows:,} rows are skipped, as they come over "
                f"{selection.max_delay:g} µs after their event's start (transport.max_delay)"
            )
        return found

    @property
    def events(self) -> NDArray[np.int64]:
        """The event numbers, ascending."""
        return np.unique(np.concatenate([np.zeros(0, np.int64), *self._events]))

    def points(self) -> NDArray[np.float64]:
        """Points [n, 3] in cm that each stand for an equal share of the energy, if there is any."""
        if not self._samples:
            return np.zeros((0, 3))
        weights, samples = zip(*self._samples, strict=True)
        if len(samples) == 1:
            return samples[0]
        sample, fraction = _evenly(np.array(weights))
        return np.stack(samples)[sample, (fraction * _POINTS).astype(np.int64) % _POINTS]


def _evenly(weights: NDArray[np.float64]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """Take equal steps through the summed `weights`.

    Returns the item in which each step lands, and how far into that item.
    """
    through = weights.cumsum()
    marks = (np.arange(_POINTS) + 0.5) / _POINTS * through[-1]
    item = np.searchsorted(through, marks).clip(max=len(weights) - 1)
    return item, 1 - (through[item] - marks) / np.maximum(weights[item], 1e-300)


def share_inside(points: NDArray[np.float64], detector: Detector) -> float:
    """The fraction of `points` that lie in a TPC."""
    inside, (x, y, z) = np.zeros(len(points), bool), points.T.copy()
    for tpc in detector.tpcs:
        (x0, y0, z0), (x1, y1, z1) = tpc.low, tpc.high
        inside |= (x >= x0) & (x <= x1) & (y >= y0) & (y <= y1) & (z >= z0) & (z <= z1)
    return float(inside.mean()) if len(points) else 0.0
