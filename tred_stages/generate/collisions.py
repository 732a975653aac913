"""The energy that a step loses: Landau's fluctuations, and the delta rays among them.

The hardest ten or so collisions of each step are drawn one by one from the spectrum 1/W², which
gives Landau's distribution over any length, and Vavilov's for slow particles. The many softer
collisions are one draw with their mean and variance.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tred_stages.generate.species import CRITICAL_ENERGY, ELECTRON, EXCITATION, Array, Species

DELTA_RAY = 0.35  # MeV; a slower electron goes under 1 mm, and counts with its parent's step
_DRAWN = 10  # the mean number of hard collisions that are drawn in a step


@dataclass(frozen=True)
class Losses:
    """The energy that steps lose, in MeV: on the steps themselves, and to delta rays."""

    local: Array  # for each step, the energy that is deposited on it
    ray_step: NDArray[np.intp]  # for each delta ray, the step that it leaves
    ray_energy: Array

    def whole(self) -> Array:
        """Each step's whole loss, its delta rays included."""
        return self.local + np.bincount(self.ray_step, self.ray_energy, len(self.local))


def draw_losses(
    species: Species, energy: Array, length: Array, mean: Array, random: np.random.Generator
) -> Losses:
    """The losses of steps that are taken at `energy`, and that lose `mean` on average."""
    xi, largest = species.xi(energy) * length, species.largest_transfer(energy)
    hardest = np.minimum(largest, CRITICAL_ENERGY)
    softest = np.minimum(np.maximum(xi / _DRAWN, EXCITATION), hardest)
    # A heavy particle's spectrum has the further factor 1 − β² W / (the largest transfer).
    slope = species.beta(energy) ** 2 / largest * (species is not ELECTRON)

    step = np.repeat(np.arange(len(xi)), random.poisson(xi * (1 / softest - 1 / hardest)))
    transfer = 1 / random.uniform((1 / hardest)[step], (1 / softest)[step])
    transfer *= random.random(len(step)) > slope[step] * transfer
    leaves = transfer > DELTA_RAY

    soft_mean = mean - xi * (np.log(hardest / softest) - slope * (hardest - softest))
    soft_variance = xi * softest * (1 - slope * softest / 2)
    # The formula for the variance fails in a track's last few keV, so the variance is capped.
    soft_variance = np.minimum(soft_variance, soft_mean**2 / 4)
    soft = random.gamma(soft_mean**2 / soft_variance, soft_variance / soft_mean)
    local = soft + np.bincount(step, transfer * ~leaves, len(xi))
    return Losses(local, step[leaves], transfer[leaves])
