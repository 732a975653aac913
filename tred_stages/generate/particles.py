"""Particles and their steps, as NumPy's structured arrays. Units are cm, µs and MeV."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Rows = NDArray[Any]

LIGHT_SPEED = 29_979.2458  # cm/µs

# A particle at one moment: its birth, or the end of a stretch of its track.
PARTICLE = np.dtype(
    [
        ("number", "i8"),  # given by `Tracks.add`
        ("parent", "i8"),  # the parent's number; -1 for a primary
        ("event", "i8"),
        ("vertex", "i8"),  # the interaction, numbered through all events
        ("pdg", "i8"),
        ("energy", "f8"),  # kinetic
        ("position", "f8", 3),
        ("direction", "f8", 3),  # a unit vector
        ("time", "f8"),
        ("path_left", "f8"),  # how much further the particle is to be followed
    ]
)
STEP = np.dtype(
    [
        ("particle", "i8"),  # the particle's number
        ("start", "f8", 3),
        ("end", "f8", 3),
        ("start_time", "f8"),
        ("end_time", "f8"),
        ("energy", "f8"),  # deposited on the step, without that of its delta rays
    ]
)


def primaries(pdg: ArrayLike, energy: ArrayLike, position: Rows, direction: ArrayLike) -> Rows:
    """Particles at `position` [n, 3] at time 0, each with an event and a vertex of its own."""
    rows = np.zeros(len(position), PARTICLE)
    rows["event"] = rows["vertex"] = np.arange(len(rows))
    rows["pdg"], rows["energy"] = pdg, energy
    rows["position"], rows["direction"] = position, direction
    rows["parent"], rows["path_left"] = -1, np.inf
    return rows
