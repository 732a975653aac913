"""A rough electromagnetic cascade, for the sample and for studies that need a crowd of tracks.

The cascade's electrons ionise and scatter like any others. The way in which they radiate is a
sketch that was compared with nothing, which is why the gun offers no showers.
"""

import numpy as np

from tred_stages.generate.directions import RADIATION_LENGTH, turned
from tred_stages.generate.particles import LIGHT_SPEED, Rows
from tred_stages.generate.species import CRITICAL_ENERGY
from tred_stages.generate.tracks import Tracks

_FREE_PATH = RADIATION_LENGTH * 0.7  # cm between photons, each of which takes half the energy
_CONVERSION_LENGTH = RADIATION_LENGTH * 9 / 7  # cm
_PHOTON_SHARE = (0.2, 0.8)  # of its electron's energy
_PHOTON_ANGLE, _PAIR_ANGLE = 0.08, 0.05  # radians
_SOFTEST_RADIATOR = 1.0  # MeV


def shower(tracks: Tracks, electrons: Rows) -> None:
    """Add new electrons to `tracks`. Above the critical energy, they radiate photons that convert.

    A photon has no trajectory: the parent of its pair is the electron that radiated it.
    """
    random, electrons = tracks.random, tracks.add(electrons)
    while len(electrons):
        radiates = electrons["energy"] > CRITICAL_ENERGY
        free_path = random.exponential(_FREE_PATH, len(electrons))
        electrons["path_left"] = np.where(radiates, free_path, np.inf)
        ends = tracks.follow(electrons)
        in_argon = _way_out(tracks, ends) > 1e-6
        electrons = ends[radiates & in_argon & (ends["energy"] > 0)]
        share = random.uniform(*_PHOTON_SHARE, len(electrons))
        photons = electrons.copy()
        photons["energy"] *= share * (electrons["energy"] > _SOFTEST_RADIATOR)
        electrons["energy"] -= photons["energy"]
        pairs = _converted(tracks, photons[photons["energy"] > 0])
        electrons = np.concatenate([electrons, tracks.add(pairs)])


def _converted(tracks: Tracks, photons: Rows) -> Rows:
    """The two electrons of each photon that converts before it leaves the argon."""
    random = tracks.random
    photons["direction"] = turned(photons["direction"], _PHOTON_ANGLE, random)
    flight = random.exponential(_CONVERSION_LENGTH, len(photons))
    converts = flight < _way_out(tracks, photons)
    photons["position"] += photons["direction"] * flight[:, None]
    photons["time"] += flight / LIGHT_SPEED
    pairs = np.repeat(photons[converts], 2)
    pairs["parent"] = pairs["number"]
    pairs["energy"] *= random.dirichlet((2, 2), len(pairs) // 2).ravel()
    pairs["direction"] = turned(pairs["direction"], _PAIR_ANGLE, random)
    return pairs


def _way_out(tracks: Tracks, particles: Rows) -> Rows:
    return tracks.box.crossing(particles["position"], particles["direction"])[1]
