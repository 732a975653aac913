"""The events that studies make for themselves. No torch here."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.model import Detector
from tred_stages.generate.sample import Tracks

_ENERGIES = (5.0, 50.0)  # MeV


def supernova_electrons(detector: Detector, count: int) -> NDArray[np.void]:
    """Electrons anywhere in the TPCs and in any direction. `t0` is a fraction of the window."""
    tracks = Tracks(detector)
    random = tracks.random
    for _ in range(count):
        tpc, first = detector.tpcs[random.integers(len(detector.tpcs))], len(tracks.tracks)
        vertex, direction = random.uniform(tpc.low, tpc.high), tracks.turned(np.zeros(3), 1.0)
        tracks.shower(0, np.asarray(vertex), direction, random.uniform(*_ENERGIES), 0.0)
        moment = random.random()
        for track in tracks.tracks[first:]:
            track["t0"] = moment
    return tracks.rows()


def contained_shower(detector: Detector, energy: float) -> NDArray[np.void]:
    """What an electron of `energy` MeV leaves in the first TPC, along its anode's longer side."""
    tracks, low = Tracks(detector), np.array(detector.tpcs[0].low)
    size = detector.tpcs[0].high - low
    along = np.eye(3)[1 + size[1:].argmax()]
    tracks.shower(0, low + size * (1 - along) / 2, along, energy, 0.0)
    rows = tracks.rows()
    ends = np.column_stack([rows[f"{axis}_end"] for axis in "xyz"]) - low
    return rows[((ends > 0) & (ends < size)).all(1)]
