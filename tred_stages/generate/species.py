"""The kinds of charged particle, with their mean energy loss and their range in liquid argon.

Formulae and argon's constants: Particle Data Group, "Passage of particles through matter".
Energies are kinetic, in MeV; lengths are in cm.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.argon import DENSITY

Array = NDArray[np.float64]

ELECTRON_MASS = 0.510999  # MeV
EXCITATION = 188e-6  # MeV, argon's mean excitation energy I
CRITICAL_ENERGY = 32.0  # MeV; a faster electron starts a shower, so no delta ray is given more
HIGHEST_ENERGY = 100_000.0  # MeV; a faster muon loses over a tenth of its energy by radiation

_XI = 0.307075 / 2 * 18 / 39.948 * DENSITY  # MeV/cm: K/2 · Z/A · ρ
_C, _A, _X0, _X1 = 5.2146, 0.19559, 0.2, 3.0  # Sternheimer's density effect, with the power 3
_TABLE_ENERGIES = np.append(0, np.geomspace(1e-3, HIGHEST_ENERGY, 1601))


@dataclass(frozen=True)
class Species:
    """A particle of unit charge. Its antiparticle behaves alike."""

    pdg: int
    mass: float  # MeV

    def momentum(self, energy: Array) -> Array:
        """The momentum in MeV/c."""
        return np.sqrt(energy * (energy + 2 * self.mass))

    def beta(self, energy: Array) -> Array:
        """The speed over that of light."""
        return self.momentum(energy) / (energy + self.mass)

    def xi(self, energy: Array) -> Array:
        """Landau's ξ per cm. Collisions that transfer W number ξ dW/W² per cm."""
        return _XI / self.beta(energy) ** 2

    def largest_transfer(self, energy: Array) -> Array:
        """The most energy that one collision can give to an electron of the argon."""
        if self.mass == ELECTRON_MASS:  # Of two electrons, the slower is called the delta ray.
            return energy / 2
        recoil = self.mass**2 + 2 * ELECTRON_MASS * (energy + self.mass) + ELECTRON_MASS**2
        return 2 * ELECTRON_MASS * self.momentum(energy) ** 2 / recoil

    def stopping_power(self, energy: Array) -> Array:
        """Bethe's mean loss in MeV/cm, to collisions that transfer at most `CRITICAL_ENERGY`."""
        boost, beta2 = self.momentum(energy) / self.mass, self.beta(energy) ** 2
        largest = self.largest_transfer(energy)
        hardest = np.minimum(largest, CRITICAL_ENERGY)
        # The 1 in log1p keeps the loss positive in the last micrometres, where Bethe's fails.
        logarithm = np.log1p(2 * ELECTRON_MASS * boost**2 * hardest / EXCITATION**2)
        if self.mass == ELECTRON_MASS:  # Møller's cross-section
            gamma = 1 + energy / self.mass
            spin = (1 - (2 * gamma - 1) * np.log(2) + (gamma - 1) ** 2 / 8) / gamma**2 - np.log(2)
        else:
            spin = -beta2 * (1 + hardest / largest)
        return self.xi(energy) * (logarithm + spin - _density_effect(boost))

    def range(self, energy: Array | float) -> Array:
        """The path on which a particle stops, if it always loses the mean."""
        return np.interp(np.asarray(energy), _TABLE_ENERGIES, self.table_ranges)

    def energy(self, path: Array | float) -> Array:
        """The energy whose range is `path`."""
        return np.interp(np.asarray(path), self.table_ranges, _TABLE_ENERGIES)

    @cached_property
    def table_ranges(self) -> Array:
        """The ranges of a fine ladder of energies, from 0 to `HIGHEST_ENERGY`."""
        middles = (_TABLE_ENERGIES[1:] + _TABLE_ENERGIES[:-1]) / 2
        return np.append(0, np.cumsum(np.diff(_TABLE_ENERGIES) / self.stopping_power(middles)))


def _density_effect(boost: Array) -> Array:
    x = np.log10(boost)
    return np.where(x < _X0, 0, 2 * np.log(10) * x - _C + _A * (_X1 - x).clip(0) ** 3)


ELECTRON = Species(11, ELECTRON_MASS)
MUON = Species(13, 105.6584)
PION = Species(211, 139.5704)
PROTON = Species(2212, 938.2721)
SPECIES = {species.pdg: species for species in (ELECTRON, MUON, PION, PROTON)}
