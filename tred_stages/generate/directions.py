"""Directions: random ones, those of delta rays, and those along a track that scatters."""

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.argon import DENSITY
from tred_stages.generate.species import ELECTRON_MASS, Array, Species

RADIATION_LENGTH = 19.55 / DENSITY  # cm; Particle Data Group
_HIGHLAND_ENERGY, _HIGHLAND_LOG = 13.6, 0.038  # MeV; the factor of the logarithm


def unit(vectors: Array) -> Array:
    """`vectors` [..., 3], scaled to length 1."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def isotropic(count: int, random: np.random.Generator) -> Array:
    """Unit vectors [count, 3] in any direction."""
    return unit(random.normal(size=(count, 3)))


def turned(directions: Array, spread: float, random: np.random.Generator) -> Array:
    """`directions`, each turned at random by about `spread` radians on each axis."""
    return unit(directions + random.normal(0, spread, directions.shape))


def highland_variance(species: Species, energy: Array, length: Array) -> Array:
    """The variance of the angle, in one plane, by which steps of `length` turn a particle.

    Highland's formula does not add up over steps, because of its logarithm. So the logarithm is
    that of one radiation length, or of the particle's range if that is shorter.
    """
    beta = species.beta(energy)
    thickness = np.minimum(species.range(energy) / RADIATION_LENGTH, 1)
    correction = 1 + _HIGHLAND_LOG * np.log(thickness / beta**2)
    angle = _HIGHLAND_ENERGY / (beta * species.momentum(energy)) * correction
    return angle**2 * length / RADIATION_LENGTH


def scattered(
    initial: Array, variance: Array, position: NDArray[np.intp], random: np.random.Generator
) -> Array:
    """The direction [n, 3] in the middle of each step of some tracks, which lie end to end.

    For each step, `initial` is its track's first direction, `variance` is `highland_variance`,
    and `position` counts the steps before it in its track.
    """
    before = np.where(position > 0, np.roll(variance, 1), 0)
    kink = random.rayleigh(np.sqrt((before + variance) / 2))
    # Each kink is a rotation, held as its two Cayley–Klein parameters. Every pass doubles the
    # number of earlier kinks that a step's rotation includes, so there is no loop over steps.
    a = np.cos(kink / 2).astype(complex)
    b = np.sin(kink / 2) * np.exp(2j * np.pi * random.random(len(kink)))
    for power in range(int(position.max()).bit_length()):
        late = np.flatnonzero(position >= 2**power)
        a1, b1, a2, b2 = a[late - 2**power], b[late - 2**power], a[late], b[late]
        a[late], b[late] = a1 * a2 - b1.conj() * b2, b1 * a2 + a1.conj() * b2
    return _about(initial, np.abs(a) ** 2 - np.abs(b) ** 2, 2 * a.conj() * b)


def knocked_on(
    forward: Array, beta: Array, ray_energy: Array, random: np.random.Generator
) -> Array:
    """The directions of delta rays, whose parents go `forward` at the speed `beta`."""
    cosine = np.minimum(np.sqrt(ray_energy / (ray_energy + 2 * ELECTRON_MASS)) / beta, 1)
    sideways = np.sqrt(1 - cosine**2) * np.exp(2j * np.pi * random.random(len(cosine)))
    return _about(forward, cosine, sideways)


def _about(axis: Array, along: Array, across: NDArray[np.complex128]) -> Array:
    """Unit vectors from their components relative to `axis` [n, 3].

    `along` is the component parallel to the axis. The real and imaginary parts of `across` are the
    two components normal to the axis.
    """
    # A mirror takes the z axis, or its opposite if that is farther away, onto `axis`.
    side = np.where(axis[:, 2] > 0, -1.0, 1.0)
    vectors = np.column_stack([across.real, across.imag, along * side])
    normal = axis.copy()
    normal[:, 2] -= side
    share = np.einsum("ij,ij->i", vectors, normal) / (1 + np.abs(axis[:, 2]))
    return vectors - normal * share[:, None]
