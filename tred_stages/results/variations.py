"""How the points of a scan or of variations differ from their nominal. No torch here."""

import csv
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.results.points import point_slices
from tred_stages.results.summary import read_summary
from tred_stages.settings.schema import all_settings
from tred_stages.settings.variations import NOMINAL

# The bins of the hits' energy, in MeV. They are fine, for a figure to merge.
HIT_EDGES = np.linspace(0, 20, 4001)


def nominal_points(folder: Path) -> Iterator[NDArray[np.void]]:
    """The calibrated hits of one point of a scan, at the nominal constants, in slices."""
    return point_slices(folder, read_summary(folder).get("nominal", {}))


@dataclass(frozen=True)
class Shift:
    """A relative change of a sum over events."""

    value: float  # NaN if the reference's sum is zero
    error: float  # NaN with fewer than two events

    @classmethod
    def of(cls, varied: NDArray[np.float64], reference: NDArray[np.float64]) -> Shift:
        """The change from the sum of `reference` to that of `varied`.

        Both arrays have one value for each event. The error is that of a ratio of paired sums, so
        the scatter that both arrays share cancels.
        """
        total, events = float(reference.sum()), len(reference)
        if total == 0:
            return cls(math.nan, math.nan)
        ratio = float(varied.sum()) / total
        if events < 2:
            return cls(ratio - 1, math.nan)
        variance = float(((varied - ratio * reference) ** 2).sum()) * events / (events - 1)
        return cls(ratio - 1, math.sqrt(variance) / abs(total))

    def __str__(self) -> str:
        if math.isnan(self.value):
            return "none"
        error = "" if math.isnan(self.error) else f" ± {100 * self.error:.2f}"
        return f"{100 * self.value:+.2f}{error}%"


class Sample:
    """The reconstructed energy and the hits of each event, at one point of a study.

    `folders` has the point's result folder for each input. An event is known by its input's name
    and its number.
    """

    def __init__(self, label: str, folders: Sequence[Path]) -> None:
        self.label = label
        self.energy: dict[tuple[str, int], float] = {}  # MeV, by event
        self.hits: dict[tuple[str, int], float] = {}
        self.spectrum = np.zeros(len(HIT_EDGES) - 1)  # hits; those beyond are in the end bins
        for folder in folders:
            for points in nominal_points(folder):
                numbers, which = np.unique(points["event_id"], return_inverse=True)
                events = [(folder.name, number) for number in numbers.tolist()]
                self.energy.update(zip(events, np.bincount(which, points["energy"]), strict=True))
                self.hits.update(zip(events, np.bincount(which), strict=True))
                within = points["energy"].clip(HIT_EDGES[0], HIT_EDGES[-1])
                self.spectrum += np.histogram(within, HIT_EDGES)[0]


@dataclass(frozen=True)
class Contrast:
    """One point of a study, set against the point that is its reference."""

    sample: Sample
    reference: Sample

    @cached_property
    def energy(self) -> Shift:
        """The shift of the reconstructed energy."""
        return _paired(self.sample.energy, self.reference.energy)

    @cached_property
    def hits(self) -> Shift:
        """The shift of the number of hits."""
        return _paired(self.sample.hits, self.reference.hits)

    @property
    def unchanged(self) -> bool:
        """Whether every event has exactly the energy and the number of hits of the reference."""
        same_energy = self.sample.energy == self.reference.energy
        return same_energy and self.sample.hits == self.reference.hits


def _paired(varied: dict[tuple[str, int], float], reference: dict[tuple[str, int], float]) -> Shift:
    events = sorted(varied.keys() | reference.keys())
    return Shift.of(*(np.array([each.get(e, 0.0) for e in events]) for each in (varied, reference)))


def read_contrasts(table: Path) -> list[Contrast]:
    """Each variation in the file `scan.csv`, against the nominal at the same values of a scan.

    Without variations, each point of the scan is set against the first.
    """
    folders = _point_folders(table)
    if len(folders) < 2:
        raise InputError(f"{table}: has fewer than two points, so there is nothing to compare")
    varied = any(variation != NOMINAL for variation, _ in folders)
    samples = {
        (variation, scanned): Sample(", ".join(filter(None, (variation * varied, scanned))), each)
        for (variation, scanned), each in folders.items()
    }
    first, contrasts = next(iter(samples.values())), []
    for (_, scanned), sample in samples.items():
        reference = samples.get((NOMINAL, scanned), first) if varied else first
        if sample is not reference:
            contrasts.append(Contrast(sample, reference))
    return contrasts


def _point_folders(table: Path) -> dict[tuple[str, str], list[Path]]:
    """The result folders of each point, by its variation and its scanned values as text."""
    advice = "repeat the run to write it anew"
    try:
        with table.open(encoding="utf-8-sig", errors="surrogateescape", newline="") as file:
            rows = list(csv.DictReader(file))
    except (OSError, csv.Error) as error:
        raise InputError(f"{table}: cannot be read ({error}); {advice}") from None
    known, folders = all_settings(), dict[tuple[str, str], list[Path]]()
    for row in rows:
        if not row.get("folder"):
            raise InputError(f"{table}: a row names no 'folder'; {advice}")
        if "variation" not in row:  # Without the nominal constants, no gain would shift an energy.
            raise InputError(f"{table}: is of an earlier release, without energies; {advice}")
        scanned = ", ".join(f"{name}={value}" for name, value in row.items() if name in known)
        variation = (row["variation"] or NOMINAL).removeprefix("'")  # the guard against formulas
        folders.setdefault((variation, scanned), []).append(table.parent / row["folder"])
    return folders
