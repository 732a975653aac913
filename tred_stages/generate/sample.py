"""The demo's sample: muons, a shower, stopping protons and pile-up. No torch here."""

from pathlib import Path

import numpy as np

from tred_stages.detector.model import Detector
from tred_stages.detector.wires.geometry import WireDetector
from tred_stages.generate.box import Box
from tred_stages.generate.cosmics import cosmic_window
from tred_stages.generate.directions import turned
from tred_stages.generate.particles import Rows, primaries
from tred_stages.generate.seeds import FIXED_SEED, generator
from tred_stages.generate.showers import shower
from tred_stages.generate.species import ELECTRON, MUON, PROTON, Array, Species
from tred_stages.generate.tables import Tables, write_tables
from tred_stages.generate.tracks import Tracks

_BEAM, _DOWN = np.array([0.0, 0.0, 1.0]), np.array([0.0, -1.0, 0.0])
_SHOWER_ENERGY, _COSMIC_ENERGY = 600.0, 4000.0  # MeV
_PROTON_RANGES = (4.0, 20.0)  # cm
_MUON_RANGES = (0.3, 0.6)  # of the detector's length
_SHORT_RANGE = 60.0  # cm at most for the first event's muon, whose picture shows the vertex too
_SPILL, _PILE_UP = 10.0, 4  # µs, and the interactions in it
_READOUT_WINDOW = (0.0, 3000.0)  # µs


def write_sample(path: Path, detector: Detector) -> Path:
    """Write the sample as an edep-sim HDF5 file."""
    return write_tables(path, [sample(detector)])


def sample(detector: Detector) -> Tables:
    """The sample's four events, placed to fit the detector. They are the same every time.

    A wire detector is read out for milliseconds, so there the last event also has the cosmic muons
    that arrive in that time.
    """
    box, random = Box.around(detector.tpcs), generator(FIXED_SEED)

    def place() -> Array:
        """A point in the upstream middle of the detector."""
        return box.low + box.size * random.uniform((0.35, 0.35, 0.1), (0.65, 0.65, 0.35))

    def particle(species: Species, energy: Array | float, at: Array, spread: float) -> Rows:
        return primaries(species.pdg, energy, at[None], turned(_BEAM, spread, random))

    def proton(at: Array) -> Rows:
        return particle(PROTON, PROTON.energy(random.uniform(*_PROTON_RANGES)), at, 1.0)

    def muon(at: Array, longest: float = np.inf) -> Rows:
        length = min(box.size[2] * random.uniform(*_MUON_RANGES), longest)
        return particle(MUON, MUON.energy(length), at, 0.25)

    first, second, downwards = place(), place(), turned(_DOWN, 0.25, random)
    above = place() - downwards * np.linalg.norm(box.size)
    # Each interaction has its event, its time in µs, and its particles.
    interactions = [
        (0, 0.0, [muon(first, _SHORT_RANGE), proton(first), proton(first)]),
        (1, 0.0, [particle(ELECTRON, _SHOWER_ENERGY, second, 0.2), proton(second)]),
        (2, 0.0, [primaries(MUON.pdg, _COSMIC_ENERGY, above[None], downwards)]),
    ]
    for slot in range(_PILE_UP):
        at, time = place(), (slot + random.random()) * _SPILL / _PILE_UP
        interactions.append((3, time, [muon(at), proton(at)]))
    if isinstance(detector, WireDetector):
        cosmics = cosmic_window(box, *_READOUT_WINDOW, random)
        interactions += [(3, each["time"], [np.array([each])]) for each in cosmics]

    for vertex, (event, time, members) in enumerate(interactions):
        for member in members:
            member["event"], member["vertex"], member["time"] = event, vertex, time
    particles = np.concatenate([member for _, _, members in interactions for member in members])
    tracks, showers = Tracks(box, random), particles["pdg"] == ELECTRON.pdg
    shower(tracks, particles[showers])
    tracks.shoot(particles[~showers])
    return Tables.of(tracks)
