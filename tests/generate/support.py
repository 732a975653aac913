import numpy as np

from tred_stages.generate.box import EVERYWHERE
from tred_stages.generate.particles import primaries
from tred_stages.generate.tables import Tables
from tred_stages.generate.tracks import Tracks


def shot(pdg, energy, count, path=np.inf, direction=(0, 0, 1)):
    """The tables of particles that start at the origin of endless argon."""
    tracks = Tracks(EVERYWHERE, np.random.default_rng(1))
    particles = primaries(pdg, energy, np.zeros((count, 3)), direction)
    particles["path_left"] = path
    tracks.shoot(particles)
    return Tables.of(tracks)


def points(rows, end):
    return np.column_stack([rows[f"{axis}_{end}"] for axis in "xyz"]).astype(float)
