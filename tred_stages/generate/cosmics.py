"""Cosmic muons at sea level.

The flux, the intensity cos² of the zenith angle, the mean energy of 4 GeV and the excess of μ⁺
are from the Particle Data Group, "Cosmic rays". Energy and angle are drawn independently.
"""

import numpy as np

from tred_stages.generate.box import EVERYWHERE, Box
from tred_stages.generate.directions import unit
from tred_stages.generate.particles import Rows, primaries
from tred_stages.generate.species import HIGHEST_ENERGY, MUON, Array
from tred_stages.generate.tables import Tables, segment_columns
from tred_stages.generate.tracks import Tracks

_FLUX = 1 / 60e6  # muons per cm² and µs through a level surface
_KNEE = 4300.0  # MeV; the spectrum (energy + knee)⁻³ has the mean of 4 GeV
_POSITIVE_SHARE = 0.56
# The inward normals of a box's six faces, and each face's flux relative to the top face's.
_NORMALS = np.concatenate([np.eye(3), -np.eye(3)])
_FACE_FLUX = np.array([0.25, 0, 0.25, 0.25, 1, 0.25])
_TOP = 4
_SPARE_RANGE = 50.0  # cm of range that a crossing muon has left, so that it shows no Bragg peak


def cosmic_muons(
    box: Box, count: int, random: np.random.Generator, direction: Array | None = None
) -> Rows:
    """One muon for each event, at the place where it enters the box.

    The muons come from the whole sky, or else all along `direction`.
    """
    flux = _FACE_FLUX if direction is None else (_NORMALS @ direction).clip(0)
    rates = flux * _face_areas(box)
    normal = _NORMALS[random.choice(len(rates), count, p=rates / rates.sum())]
    position = random.uniform(box.low, box.high, (count, 3))
    position = np.where(normal > 0, box.low, np.where(normal < 0, box.high, position))
    pdg = np.where(random.random(count) < _POSITIVE_SHARE, -MUON.pdg, MUON.pdg)
    heading = _through(normal, random) if direction is None else direction
    return primaries(pdg, _energies(np.zeros(count), random), position, heading)


def sky_directions(count: int, random: np.random.Generator) -> Array:
    """The directions of muons that cross a level surface."""
    return _through(np.tile(_NORMALS[_TOP], (count, 1)), random)


def cosmic_window(box: Box, start: float, stop: float, random: np.random.Generator) -> Rows:
    """The muons that enter the box between two times, in µs, all in event 0."""
    rate = _FLUX * (_FACE_FLUX @ _face_areas(box))
    muons = cosmic_muons(box, random.poisson(rate * (stop - start)), random)
    muons["event"], muons["time"] = 0, random.uniform(start, stop, len(muons))
    return muons


def crossing_muons(start: Array, end: Array, random: np.random.Generator) -> dict[str, Rows]:
    """The columns of `Segments` for cosmic muons that pass through pairs of points.

    Event n is a muon from `start[n]` to `end[n]`, or the other way if that is downwards.
    """
    upwards = (end[:, 1] > start[:, 1])[:, None]
    start, end = np.where(upwards, end, start), np.where(upwards, start, end)
    length, aim = np.linalg.norm(end - start, axis=1), unit(end - start)
    energy = _energies(MUON.energy(length + _SPARE_RANGE), random)
    muons = primaries(MUON.pdg, energy, start, aim)
    muons["path_left"] = length
    tracks = Tracks(EVERYWHERE, random)
    reached = tracks.shoot(muons)["position"]
    columns = segment_columns(Tables.of(tracks).segments)

    # Scattering has made each muon miss its second point. Shear the event slightly, so that it
    # hits.
    shear = (end - reached) / ((reached - start) * aim).sum(1, keepdims=True)
    event = columns["event"]
    for points in (columns["start"], columns["end"]):
        points += shear[event] * ((points - start[event]) * aim[event]).sum(1, keepdims=True)
    return columns


def _energies(lowest: Array, random: np.random.Generator) -> Array:
    """For each of `lowest`, a kinetic energy from the part of the spectrum above it."""
    return random.uniform((HIGHEST_ENERGY + _KNEE) ** -2, (lowest + _KNEE) ** -2) ** -0.5 - _KNEE


def _face_areas(box: Box) -> Array:
    return np.tile(box.size.prod() / box.size, 2)


def _through(normal: Array, random: np.random.Generator) -> Array:
    """Downward directions with the density cos²(zenith angle) · cos(angle to `normal`)."""
    # For the density |x|^a |y|^b |z|^c, the squares of x, y and z follow Dirichlet's distribution.
    powers = np.abs(normal) + np.array([0, 2, 0])
    sizes = unit(np.sqrt(random.gamma((powers + 1) / 2)))
    signs = np.where(normal == 0, random.choice([-1, 1], normal.shape), normal)
    signs[:, 1] = -1
    return sizes * signs
