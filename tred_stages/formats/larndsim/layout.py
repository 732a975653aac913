"""larnd-sim's pixel layout file: the anodes of one module, and the channel of each pixel."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from tred_stages.detector.model import MAX_COORDINATE, Gap, Gaps, Point
from tred_stages.errors import InputError
from tred_stages.files.reading import require_file
from tred_stages.formats.larndsim.schema import Schema, read_checked

MM = 0.1  # cm

# An io group of 0 marks a pixel without a channel. Groups count from 1 within the module.
ADDRESS = np.dtype([(name, "u1") for name in ("io_group", "io_channel", "chip", "channel")])

_CHANNELS = 64  # of a chip
_TILE_IO_CHANNELS = 4  # a tile has the io channels 1 to 4, or 5 to 8, and so on
_MAX_PIXELS = 2**24  # of an anode; ND-LAr has 204,800
# How far a tile may lie off its anode's grid, in pitches: without a notice, and at all.
_ON_GRID, _NEAR_GRID = 0.01, 0.15

_Packed = Annotated[int, Field(ge=0, le=255_999)]  # two numbers, as a·1000 + b
_Index = Annotated[int, Field(ge=0, lt=4096)]
_Millimetres = Annotated[float, Field(ge=-MAX_COORDINATE / MM, le=MAX_COORDINATE / MM)]
_Sign = Literal[-1, 1]


class _File(Schema):
    pixel_pitch: float = Field(ge=0.1, le=1000)
    drift_length: float | None = Field(default=None, gt=0, le=MAX_COORDINATE / MM)
    chip_channel_to_position: dict[_Packed, tuple[_Index, _Index]] = Field(min_length=1)
    tile_positions: dict[int, tuple[_Millimetres, _Millimetres, _Millimetres]]
    tile_orientations: dict[int, tuple[_Sign, _Sign, _Sign]]
    # [anode, index], after the module in layouts up to 2.2.
    tile_indeces: dict[int, Annotated[list[int], Field(min_length=2)]] = Field(min_length=1)
    tile_chip_to_io: dict[int, dict[int, _Packed]]


@dataclass(frozen=True)
class Anode:
    """The tiles on one side of a module, as one grid of pixels."""

    number: int  # 1 or 2, in the file
    drift: int  # the direction along x in which electrons come to it
    centre: Point  # cm from the module's centre
    addresses: NDArray[np.void]  # [iy, iz] of ADDRESS
    tiles: dict[int, tuple[int, int]]  # each tile's place, counted in tiles along z and y
    gaps: Gaps = ()

    @property
    def pixels(self) -> tuple[int, int]:
        """The number of pixels along y and along z."""
        return self.addresses.shape[0], self.addresses.shape[1]


@dataclass(frozen=True)
class Layout:
    """One module's anodes, the one at low x first."""

    path: Path
    pitch: float  # cm
    anodes: tuple[Anode, ...]
    io_groups: int
    notices: tuple[str, ...]
    drift_length: float | None  # cm; layouts until 2024 leave it to the properties
    chips: dict[int, dict[int, int]]  # by tile and chip, io_group·1000 + io_channel

    @property
    def listed(self) -> list[Anode]:
        """The anodes in the order of their numbers in the file."""
        return sorted(self.anodes, key=lambda anode: anode.number)

    @property
    def flipped(self) -> bool:
        """Whether the file counts the anode at high x first."""
        return self.anodes[0].number > self.anodes[-1].number

    @cached_property
    def chip_io(self) -> dict[tuple[int, int], int]:
        """By io and chip, the io that this layout gives that chip; each is group·1000 + channel.

        A chip may answer on any io channel of its tile, and other files use whichever it had.
        """
        candidates = defaultdict[tuple[int, int], set[int]](set)
        for chips in self.chips.values():
            firsts = {io - (io % 1000 - 1) % _TILE_IO_CHANNELS for io in chips.values()}
            channels = [first + n for first in firsts for n in range(_TILE_IO_CHANNELS)]
            for io, (chip, own) in product(channels, chips.items()):
                candidates[io, chip].add(own)
        found = {key: owns.pop() for key, owns in candidates.items() if len(owns) == 1}
        return found | {(io, chip): io for tile in self.chips.values() for chip, io in tile.items()}

    @property
    def half_gap(self) -> float | None:
        """Half the distance between two anodes that face each other, cm."""
        low, high = self.anodes[0], self.anodes[-1]
        return round((high.centre[0] - low.centre[0]) / 2, 9) if low.drift < high.drift else None


def read_layout(path: Path) -> Layout:
    """The layout in a file. Modules and stages share it, so it is parsed once per process."""
    require_file(path)
    status = path.stat()
    return _read(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(maxsize=16)
def _read(path: Path, *look: int) -> Layout:
    file = _without_unused_tiles(read_checked(path, _File, "pixel layout"))
    _check_tiles(path, file)
    tile = _tile_pixels(path, file)
    sides = sorted({indices[-2] for indices in file.tile_indeces.values()})
    built = [_anode(path, file, side, tile) for side in sides]
    anodes = tuple(sorted((anode for anode, _ in built), key=lambda a: (a.centre[0], -a.drift)))
    notices = []
    if len(anodes) == 2 and anodes[0].drift >= anodes[1].drift:
        notices.append(
            f"{path.name}: by their tile_orientations, the anodes do not face each other"
        )
    if (offset := max(offset for _, offset in built)) > _ON_GRID:
        notices.append(
            f"{path.name}: tiles are moved by up to {offset * file.pixel_pitch:.2g} mm, "
            "onto one grid of pixels"
        )
    if widths := [gap.width for anode in anodes for gaps in anode.gaps for gap in gaps]:
        notices.append(
            f"{path.name}: its tiles have gaps of up to {max(widths) / MM:.2g} mm. Charge that "
            "arrives in a gap of over half a pitch makes no hits"
        )
    groups = max(int(anode.addresses["io_group"].max()) for anode in anodes)
    length = file.drift_length and round(file.drift_length * MM, 9)
    chips = {tile: file.tile_chip_to_io.get(tile, {}) for tile in file.tile_indeces}
    pitch = round(file.pixel_pitch * MM, 9)
    return Layout(path, pitch, anodes, groups, tuple(notices), length, chips)


def _without_unused_tiles(file: _File) -> _File:
    """A single tile's layout may keep a whole module's index, and say no more of the others."""
    described = {*file.tile_positions, *file.tile_orientations, *file.tile_chip_to_io}
    used = {tile: indices for tile, indices in file.tile_indeces.items() if tile in described}
    return file.model_copy(update={"tile_indeces": used}) if used else file


def _check_tiles(path: Path, file: _File) -> None:
    owners: dict[tuple[int, int], int] = {}
    for tile, (*_, side, _) in file.tile_indeces.items():
        if side not in (1, 2):
            raise InputError(f"{path}: tile_indeces[{tile}]: the anode is 1 or 2, not {side}")
        for name in ("tile_positions", "tile_orientations"):
            if tile not in getattr(file, name):
                raise InputError(f"{path}: {name}: no entry for tile {tile}")
        for chip, io in file.tile_chip_to_io.get(tile, {}).items():
            where = f"{path}: tile_chip_to_io[{tile}][{chip}]"
            if io < 1000 or io % 1000 > 255:
                raise InputError(f"{where}: {io} is not io_group·1000 + io_channel")
            if (other := owners.setdefault((io, chip), tile)) != tile:
                raise InputError(f"{where}: tile {other} has this chip on the same io channel")


def _tile_pixels(path: Path, file: _File) -> NDArray[np.int64]:
    """The pixels [row, column] of an unturned tile, each as chip·1000 + channel, or -1."""
    codes = np.array(list(file.chip_channel_to_position))
    column, row = np.array(list(file.chip_channel_to_position.values())).T
    where = f"{path}: chip_channel_to_position"
    if (wrong := codes[codes % 1000 >= _CHANNELS]).size:
        raise InputError(f"{where}[{wrong[0]}]: a chip has channels 0 to {_CHANNELS - 1}")
    pixels = np.full((row.max() + 1, column.max() + 1), -1)
    pixels[row, column] = codes
    if (wrong := codes[pixels[row, column] != codes]).size:
        raise InputError(f"{where}[{wrong[0]}]: another channel has the same position")
    return pixels


def _anode(path: Path, file: _File, side: int, pixels: NDArray[np.int64]) -> tuple[Anode, float]:
    """An anode, and the furthest that one of its tiles lies off the grid, in pitches."""
    tiles = [tile for tile, indices in file.tile_indeces.items() if indices[-2] == side]
    centres = np.array([file.tile_positions[tile] for tile in tiles])
    low, high = centres.min(0), centres.max(0)
    if high[0] - low[0] > _ON_GRID * file.pixel_pitch:
        raise InputError(f"{path}: tile_positions: the tiles of anode {side} differ in x")
    # The x of a tile's orientation points into the argon.
    facing, *others = {file.tile_orientations[tile][0] for tile in tiles}
    if others:
        raise InputError(
            f"{path}: tile_orientations: the tiles of anode {side} face both ways in x"
        )
    size = np.array(pixels.shape)
    steps, gaps = (centres - low)[:, 1:] / file.pixel_pitch, []
    for axis in (0, 1):
        steps[:, axis], found = _close_gaps(steps[:, axis], size[axis], file.pixel_pitch * MM)
        gaps.append(found)
    corners = np.rint(steps).astype(np.int64)
    shape = corners.max(0) + size
    if shape.prod() > _MAX_PIXELS:
        raise InputError(f"{path}: anode {side} has {shape.prod()} pixels, over {_MAX_PIXELS}")
    offsets = _off_grid(steps).max(1)
    if offsets.max() > _NEAR_GRID:
        raise InputError(
            f"{path}: tile_positions[{tiles[offsets.argmax()]}]: {offsets.max():.2f} pitches off "
            f"the grid of anode {side}; its tiles must stand in rows and columns"
        )

    addresses = np.zeros(shape, ADDRESS)
    covered = np.zeros(shape, bool)
    for tile, (y, z) in zip(tiles, corners, strict=True):
        region = np.s_[y : y + size[0], z : z + size[1]]
        if covered[region].any():
            raise InputError(f"{path}: tile_positions[{tile}]: it overlaps another tile")
        covered[region] = True
        _, along_y, along_z = file.tile_orientations[tile]
        turned = pixels[::along_y, ::along_z]
        addresses[region] = _addresses(turned, file.tile_chip_to_io.get(tile, {}))
    addresses.flags.writeable = False
    x, y, z = ((low + high) / 2 * MM).tolist()
    places = dict(zip(tiles, ((z, y) for y, z in (corners // size).tolist()), strict=True))
    anode = Anode(side, -facing, (x, y, z), addresses, places, tuple(gaps) if any(gaps) else ())
    return anode, float(offsets.max())


def _off_grid(steps: NDArray[np.float64]) -> NDArray[np.float64]:
    """How far tiles that lie `steps` pitches from the first miss the grid.

    The grid is centred on the tiles, which shares out what they miss it by.
    """
    corners = np.rint(steps)
    return np.abs(steps - corners - (steps.max(0) - corners.max(0)) / 2)


def _close_gaps(
    steps: NDArray[np.float64], size: int, pitch: float
) -> tuple[NDArray[np.float64], tuple[Gap, ...]]:
    """Tiles' `steps` along one axis once each gap is a whole number of pitches, and those gaps.

    A tile has `size` pixels. Tiles that are on one grid already, or not in rows, stay as they are.
    """
    ascending = np.sort(steps)
    rows = ascending[np.diff(ascending, prepend=-np.inf) > _NEAR_GRID]
    widths = np.diff(rows) - size
    if _off_grid(steps).max() <= _NEAR_GRID or (widths < -_ON_GRID).any():
        return steps, ()
    spare = np.rint(widths).astype(np.int64)
    corners = np.cumsum([0, *(size + spare)])
    gaps = tuple(
        Gap(int(corner + size), int(pixels), round(float(width * pitch), 9))
        for corner, pixels, width in zip(corners, spare, widths, strict=False)
        if width > _ON_GRID
    )
    row = np.searchsorted(rows, steps, "right") - 1
    return steps + (corners - rows)[row], gaps


def _addresses(pixels: NDArray[np.int64], chip_to_io: dict[int, int]) -> NDArray[np.void]:
    chip, channel = np.divmod(pixels, 1000)
    io = np.array([chip_to_io.get(number, 0) for number in range(256)])[chip] * (pixels >= 0)
    return np.rec.fromarrays([*np.divmod(io, 1000), chip, channel], dtype=ADDRESS)
