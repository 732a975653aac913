"""The electrons of argon-39's beta decay."""

import numpy as np

from tred_stages.generate.species import ELECTRON, Array

ENDPOINT = 0.565  # MeV
_COULOMB = 19 / 137.036  # Zα of the daughter, potassium
_EDGES = np.linspace(0, ENDPOINT, 566)


def beta_energies(count: int, random: np.random.Generator) -> Array:
    """Kinetic energies in MeV, from the spectrum of a unique first-forbidden decay."""
    energy = (_EDGES[1:] + _EDGES[:-1]) / 2
    momentum, neutrino = ELECTRON.momentum(energy), ENDPOINT - energy
    phase_space = momentum * (energy + ELECTRON.mass) * neutrino**2
    sommerfeld = 2 * np.pi * _COULOMB / ELECTRON.beta(energy)
    fermi = sommerfeld / -np.expm1(-sommerfeld) * momentum ** (2 * np.sqrt(1 - _COULOMB**2) - 2)
    forbidden = momentum**2 + neutrino**2
    cumulative = np.append(0, np.cumsum(phase_space * fermi * forbidden))
    return np.interp(1 - random.random(count), cumulative / cumulative[-1], _EDGES)
