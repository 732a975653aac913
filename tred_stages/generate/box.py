"""The argon in which particles are followed, and random places in a detector."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tred_stages.detector.model import Tpc
from tred_stages.generate.species import Array


@dataclass(frozen=True)
class Box:
    """A box of liquid argon, by its corners in cm. Outside it is nothing."""

    low: Array
    high: Array

    @classmethod
    def around(cls, tpcs: Sequence[Tpc]) -> Box:
        """The smallest box that holds the TPCs."""
        corners = np.array([(tpc.low, tpc.high) for tpc in tpcs], np.float64)
        return cls(corners[:, 0].min(0), corners[:, 1].max(0))

    @property
    def size(self) -> Array:
        """The lengths of the sides."""
        return self.high - self.low

    def crossing(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """For straight rays from `points`, the distance into the box and the distance out of it.

        The first distance is 0 for a point inside. For a ray that misses the box, the second
        distance is not above the first.
        """
        slope = np.where(np.abs(directions) < 1e-30, 1e-30, directions)
        to_low, to_high = (self.low - points) / slope, (self.high - points) / slope
        enter, leave = np.minimum(to_low, to_high).T, np.maximum(to_low, to_high).T
        return np.maximum.reduce([*enter]).clip(0), np.minimum.reduce([*leave])


EVERYWHERE = Box(np.full(3, -1e9), np.full(3, 1e9))


def places(tpcs: Sequence[Tpc], count: int, random: np.random.Generator) -> Array:
    """Points [count, 3], uniform in the volume of the TPCs."""
    low, high = np.array([tpc.low for tpc in tpcs]), np.array([tpc.high for tpc in tpcs])
    volumes = (high - low).prod(1)
    chosen = random.choice(len(tpcs), count, p=volumes / volumes.sum())
    return random.uniform(low[chosen], high[chosen])
