"""The light tiles on the two z walls of a TPC: where they are, and how they respond.

The sizes are those of Frappa/ArCubeOptSim, the Geant4 model behind larnd-sim's tables.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.model import Point

# A wall repeats three LCMs of two SiPMs each and one ArCLight of six. A TPC has two walls.
CHANNELS_PER_REPEAT = 24
# Where the SiPMs are along a tile's edge, as shares of its height.
_LCM_SIPMS = (0.25, 0.75)
_ARCLIGHT_SIPMS = (0.08, 0.237, 0.422, 0.578, 0.763, 0.92)


@dataclass(frozen=True)
class Sensitivity:
    """How a kind of tile turns photons into photoelectrons.

    The efficiency is `peak · exp(−grazing · cos θ − r / attenuation)`, where r and θ, the angle
    to the normal, refer to the tile's centre. Wavelength shifting delays a photon by `earliest`
    plus a gamma-distributed time.
    """

    peak: float
    grazing: float
    attenuation: float  # cm
    earliest: float  # ns
    mean: float  # ns, of the whole delay
    spread: float  # ns, its standard deviation


@dataclass(frozen=True)
class Tile:
    """A rectangle on a z wall, whose SiPMs share its light equally."""

    is_arclight: bool  # or else it is an LCM
    x: tuple[float, float]  # cm from the anode
    y: tuple[float, float]  # cm from the face where a table's index j begins
    sensitivity: Sensitivity

    @property
    def sipms(self) -> int:
        """The number of its SiPMs, which lie along the anode's edge."""
        return len(_ARCLIGHT_SIPMS if self.is_arclight else _LCM_SIPMS)


@dataclass(frozen=True)
class Walls:
    """The tiles of a TPC of a given size. Like a table, they stretch over a TPC of another size.

    A *place* is a point as three fractions of that size: from anode to cathode, along a table's
    index j, and along its index i. Channels rise with j, first on the wall at i = 0.
    """

    size: Point  # cm
    tiles: tuple[Tile, ...]  # of one wall; the other wall is alike

    @property
    def is_arclight(self) -> NDArray[np.bool_]:
        """For each of the TPC's channels, whether it reads an ArCLight."""
        return np.array([tile.is_arclight for tile in self.tiles for _ in range(tile.sipms)] * 2)

    @property
    def sipm_places(self) -> NDArray[np.float64]:
        """The place [channels, 3] of each SiPM."""
        wall = [
            (tile.x[0], np.interp(share, (0, 1), tile.y))
            for tile in self.tiles
            for share in (_ARCLIGHT_SIPMS if tile.is_arclight else _LCM_SIPMS)
        ]
        return np.array([(x, y, z) for z in (0, self.size[2]) for x, y in wall]) / self.size

    def swapped(self) -> Walls:
        """A copy of these tiles, with j and the channels counted from the other end."""
        height = self.size[1]
        tiles = (replace(t, y=(height - t.y[1], height - t.y[0])) for t in reversed(self.tiles))
        return Walls(self.size, tuple(tiles))


Pair = tuple[Sensitivity, Sensitivity]  # of the LCMs, and of the ArCLights

# The efficiencies are fitted to larnd-sim's table of Modules 1 to 3, and the delays to Geant4.
_LCM = Sensitivity(0.0308, 0.61, 1e9, earliest=4.0, mean=23.7, spread=12.2)
_ARCLIGHT = Sensitivity(0.00381, 0.11, 272.0, earliest=11.5, mean=19.1, spread=7.3)
MODULES_1_TO_3: Pair = _LCM, _ARCLIGHT
# The others are scaled by the ratio of their mean efficiencies in Geant4, in percent.
MODULE_0: Pair = (
    replace(_LCM, peak=_LCM.peak * 1.27 / 1.94),
    replace(_ARCLIGHT, peak=_ARCLIGHT.peak * 0.087 / 0.312, mean=15.4, spread=4.7),
)
FULL_SCALE: Pair = (
    replace(_LCM, peak=_LCM.peak * 1.68 / 1.94, mean=28.0, spread=14.9),
    replace(_ARCLIGHT, peak=_ARCLIGHT.peak * 0.19 / 0.312, mean=20.0, spread=8.0),
)

_LCM_HEIGHT = 9.95  # cm


def small_walls(sensitivities: Pair) -> Walls:
    """The 48 channels of a TPC of the 2x2. j runs from the top, where the LCMs are."""
    lcms = [triplet + step for triplet in (-46.56, 15.52) for step in (-10.495, 0, 10.495)]
    arclights = [-15.52, 46.56]
    return _walls(
        (30.272, 124.11, 62.03),
        _row(False, (0.535, 29.0), lcms, _LCM_HEIGHT, sensitivities[0]),
        _row(True, (0.994, 28.994), arclights, 30.0, sensitivities[1]),
    )


def full_scale_walls() -> Walls:
    """The 120 channels of a TPC of the FSD or ND-LAr. j runs from the LCMs, at the bottom."""
    lcms = [-134.82 + 59.92 * triplet + step for triplet in range(5) for step in (-9.955, 0, 9.955)]
    arclights = [-105.287 + 60.164 * number for number in range(5)]
    return _walls(
        (47.53, 300.048, 95.714),
        _row(False, (0.534, 47.42), lcms, _LCM_HEIGHT, FULL_SCALE[0]),
        _row(True, (0.993, 47.415), arclights, 29.95, FULL_SCALE[1]),
    )


def even_walls(size: Point, repeats: int) -> Walls:
    """Walls that are wholly covered by `repeats` of three LCMs and an ArCLight."""
    step = size[1] / repeats / 6  # the height of an LCM, and a third of an ArCLight's
    starts = [6 * step * number - size[1] / 2 for number in range(repeats)]
    lcms = [start + (number + 0.5) * step for start in starts for number in range(3)]
    arclights = [start + 4.5 * step for start in starts]
    return _walls(
        size,
        _row(False, (0.0, size[0]), lcms, step, FULL_SCALE[0]),
        _row(True, (0.0, size[0]), arclights, 3 * step, FULL_SCALE[1]),
    )


def _row(
    is_arclight: bool, x: tuple[float, float], centres: list[float], height: float, of: Sensitivity
) -> list[Tile]:
    return [Tile(is_arclight, x, (y - height / 2, y + height / 2), of) for y in centres]


def _walls(size: Point, lcms: list[Tile], arclights: list[Tile]) -> Walls:
    """Walls from tiles whose y is still counted from the TPC's centre."""
    middle = size[1] / 2
    tiles = (replace(t, y=(t.y[0] + middle, t.y[1] + middle)) for t in (*lcms, *arclights))
    return Walls(size, tuple(sorted(tiles, key=lambda tile: tile.y)))
