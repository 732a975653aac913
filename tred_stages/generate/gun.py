"""The particle gun: one primary particle for each event. No torch here."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from tred_stages.detector.model import MAX_COORDINATE, Detector
from tred_stages.errors import InputError
from tred_stages.generate.argon39 import beta_energies
from tred_stages.generate.box import Box, places
from tred_stages.generate.cosmics import cosmic_muons, sky_directions
from tred_stages.generate.directions import isotropic, unit
from tred_stages.generate.particles import Rows, primaries
from tred_stages.generate.seeds import generator
from tred_stages.generate.species import (
    ELECTRON,
    HIGHEST_ENERGY,
    MUON,
    PION,
    PROTON,
    Array,
    Species,
)
from tred_stages.generate.tables import Tables
from tred_stages.generate.tracks import Tracks

_LOWEST_ENERGY = 1e-3  # MeV
_MOST_EVENTS = 10**8
_USE_EDEP_SIM = "use edep-sim (Geant4), whose files tred-stages reads"


@dataclass(frozen=True)
class _Kind:
    species: Species
    energies: tuple[float, float] | None  # MeV, if none is given; None for a natural spectrum
    highest_energy: float = HIGHEST_ENERGY
    beyond: str = "radiates"  # why higher energies are refused, for the error message
    batch: int = 100  # events that are made at once


KINDS = {
    "muon": _Kind(MUON, (100.0, 2000.0)),
    "pion": _Kind(PION, (50.0, 500.0), beyond="starts a shower"),
    "proton": _Kind(PROTON, (30.0, 300.0), beyond="starts a shower"),
    "electron": _Kind(ELECTRON, (1.0, 10.0), 10.0, "radiates and starts a shower", 2000),
    "cosmics": _Kind(MUON, None),
    "ar39": _Kind(ELECTRON, None, batch=20_000),
}


class Gun:
    """The particle gun, loaded with a request for events that has been checked.

    `batches` makes the events. `notices` is complete once all batches have been made.
    """

    def __init__(
        self,
        detector: Detector,
        kind: str,
        events: int,
        energy: ArrayLike | None,
        at: ArrayLike | None,
        direction: ArrayLike | None,
    ) -> None:
        if not isinstance(kind, str) or kind not in KINDS:
            raise InputError(
                f"the gun's kinds are {', '.join(KINDS)}, and not {kind!r}; "
                f"for other particles, {_USE_EDEP_SIM}"
            )
        if not isinstance(events, int | np.integer) or not 1 <= events <= _MOST_EVENTS:
            raise InputError(
                f"events: must be an integer from 1 to {_MOST_EVENTS:,}, not {events!r}"
            )
        self.detector, self.box = detector, Box.around(detector.tpcs)
        self.name, self.kind, self.events = kind, KINDS[kind], int(events)
        self.energies = self.kind.energies if energy is None else self._checked_energies(energy)
        self.at = None if at is None else _checked_place(at)
        self.direction = None if direction is None else _checked_direction(direction)
        self.notices: list[str] = []

    def batches(self, seed: int) -> Iterator[Tables]:
        """The events, a bounded number at a time."""
        if not isinstance(seed, int | np.integer):
            raise InputError(f"seed: must be a whole number, not {seed!r}")
        random = generator(int(seed))
        segments = trajectories = empty = 0
        for first in range(0, self.events, self.kind.batch):
            particles = self._primaries(min(self.kind.batch, self.events - first), random)
            particles["event"] = particles["vertex"] = first + np.arange(len(particles))
            tracks = Tracks(self.box, random)
            tracks.shoot(particles)
            tables = Tables.of(tracks, segments, trajectories)
            segments += len(tables.segments)
            trajectories += len(tables.trajectories)
            empty += len(particles) - len(np.unique(tables.segments["event_id"]))
            yield tables
        if not segments:
            raise InputError(f"at, direction: no particle reaches {self._argon()}")
        if empty:
            self.notices.append(
                f"{empty:,} of {self.events:,} events have no segments: "
                f"their particles miss {self._argon()}"
            )

    def _primaries(self, count: int, random: np.random.Generator) -> Rows:
        if self.name == "cosmics":
            particles = cosmic_muons(self.box, count, random, self.direction)
            if self.at is not None:
                particles["direction"] = sky_directions(count, random)
        else:
            position = places(self.detector.tpcs, count, random)
            particles = primaries(self.kind.species.pdg, 0, position, isotropic(count, random))
        if self.name == "ar39":
            particles["energy"] = beta_energies(count, random)
        if self.energies is not None:
            particles["energy"] = random.uniform(*self.energies, count)
        if self.at is not None:
            particles["position"] = self.at
        if self.direction is not None:
            particles["direction"] = self.direction
        return particles

    def _checked_energies(self, energy: ArrayLike) -> tuple[float, float]:
        if self.name == "ar39":
            raise InputError("energy: ar39 has its own spectrum; for other energies, use electron")
        values = _numbers("energy", energy, (1, 2), "one kinetic energy in MeV, or LOW,HIGH")
        low, high = float(values[0]), float(values[-1])
        if low > high:
            raise InputError(f"energy: LOW ({low:g}) is above HIGH ({high:g})")
        if low < _LOWEST_ENERGY:
            raise InputError(f"energy: must be at least {_LOWEST_ENERGY:g} MeV, not {low:g}")
        if high > self.kind.highest_energy:
            raise InputError(
                f"energy: the gun's {self.name} goes up to {self.kind.highest_energy:,g} MeV, not "
                f"{high:,g}, since a faster particle {self.kind.beyond}; {_USE_EDEP_SIM}"
            )
        return low, high

    def _argon(self) -> str:
        sides = zip("xyz", self.box.low, self.box.high, strict=True)
        spans = ", ".join(f"{axis} from {low:g} to {high:g}" for axis, low, high in sides)
        return f"the argon of {self.detector.name}, which spans {spans} cm"


def _checked_place(at: ArrayLike) -> Array:
    place = _numbers("at", at, (3,), "three numbers X,Y,Z in cm")
    if np.abs(place).max() > MAX_COORDINATE:
        raise InputError(f"at: is past the limit of {MAX_COORDINATE:g} cm")
    return place


def _checked_direction(direction: ArrayLike) -> Array:
    vector = _numbers("direction", direction, (3,), "three numbers X,Y,Z")
    if not vector.any():
        raise InputError("direction: 0,0,0 points nowhere")
    return unit(vector / np.abs(vector).max())


def _numbers(name: str, given: ArrayLike, counts: tuple[int, ...], expected: str) -> Array:
    """Finite numbers, from a number, a sequence, or text with commas between them."""
    try:
        values = np.atleast_1d(np.asarray(_split(given), np.float64))
    except TypeError, ValueError, OverflowError:
        values = np.zeros(0)
    if values.ndim != 1 or len(values) not in counts or not np.isfinite(values).all():
        raise InputError(f"{name}: must be {expected}, not {given!r}")
    return values


def _split(given: ArrayLike) -> ArrayLike:
    if not isinstance(given, str):
        return given
    # Text that is copied from a paper or from Python has a typeset minus, or brackets.
    return given.replace("−", "-").strip().strip("()[]").split(",")
