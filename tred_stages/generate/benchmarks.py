"""The segments that studies make for themselves, each as one event. No torch here."""

import numpy as np

from tred_stages.detector.model import Detector
from tred_stages.generate.box import Box, places
from tred_stages.generate.cosmics import cosmic_window
from tred_stages.generate.directions import isotropic
from tred_stages.generate.particles import Rows, primaries
from tred_stages.generate.seeds import FIXED_SEED, generator
from tred_stages.generate.showers import shower
from tred_stages.generate.species import ELECTRON
from tred_stages.generate.tables import Tables
from tred_stages.generate.tracks import Tracks

_SUPERNOVA_ENERGIES = (5.0, 50.0)  # MeV


def supernova_electrons(detector: Detector, count: int, window: float) -> Rows:
    """The segments of `count` electrons, born anywhere in the TPCs within `window` µs.

    Another window gives the same electrons at other times.
    """
    random = generator(FIXED_SEED)
    energy = random.uniform(*_SUPERNOVA_ENERGIES, count)
    position = places(detector.tpcs, count, random)
    electrons = primaries(ELECTRON.pdg, energy, position, isotropic(count, random))
    electrons["event"], electrons["time"] = 0, window * random.random(count)
    tracks = Tracks(Box.around(detector.tpcs), random)
    shower(tracks, electrons)
    return Tables.of(tracks).segments


def contained_shower(detector: Detector, energy: float) -> Rows:
    """The segments of a shower of `energy` MeV in the first TPC, along its anode's longer side."""
    box = Box.around(detector.tpcs[:1])
    along = np.eye(3)[1 + box.size[1:].argmax()]
    middle_of_face = box.low + box.size * (1 - along) / 2
    tracks = Tracks(box, generator(FIXED_SEED))
    shower(tracks, primaries(ELECTRON.pdg, energy, middle_of_face[None], along))
    return Tables.of(tracks).segments


def surface_cosmics(detector: Detector, start: float, stop: float) -> Rows:
    """Segments of the cosmic muons that cross a detector at sea level between two times in µs."""
    tracks = Tracks(Box.around(detector.tpcs), generator(FIXED_SEED))
    tracks.shoot(cosmic_window(tracks.box, start, stop, tracks.random))
    return Tables.of(tracks).segments
