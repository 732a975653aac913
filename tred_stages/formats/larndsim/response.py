"""Pixel field responses as larnd-sim stores them: one quadrant, in electrons per µs."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.grid import Grid, uniform_edges
from tred_stages.errors import InputError
from tred_stages.formats.arrays import ArrayFile
from tred_stages.settings.response import ResponseSettings

# larnd-sim pairs one table with pitches that differ by this much.
PITCH_TOLERANCE = 0.03

MOST_VALUES = 100_000_000
MOST_TICKS = 20_000
MOST_PIXELS = 25
MOST_SUB_CELLS = 64

# For each setting of the grid: its name in a .npz file, its least and greatest value, and its unit.
GRID = {
    "tick": ("time_tick", 1e-3, 10.0, "µs"),
    "plane": ("drift_length", 1e-2, 1e3, "cm"),
    "bin_size": ("bin_size", 1e-3, 10.0, "cm"),
}
_SOLVER_SETTINGS = ("pixels", "ticks", "sub_cells", "pad")
# How far the charge that a pad keeps may be from 1 above its own pixel, and from 0 above another.
_OWN_TOLERANCE, _NEIGHBOUR_TOLERANCE = 0.1, 0.25
_ARRIVAL_TOLERANCE = 0.2
# The response stage's peak memory, measured on a table too rough to compress.
_BASE_GB, _TABLE_COPIES = 0.35, 7.5


@dataclass(frozen=True)
class ResponseFile:
    """A response table with the grid that it was made for."""

    path: Path
    current: NDArray[np.float64]  # [a, b, ticks] electrons per µs
    tick: float  # µs
    plane: float  # cm
    bin_size: float  # cm

    def grid(self, pitch: float) -> Grid:
        """The table's grid, with its sub-cells scaled to divide `pitch`."""
        cells = max(2, 2 * round(pitch / self.bin_size / 2))
        if abs(cells * self.bin_size / pitch - 1) > PITCH_TOLERANCE:
            raise InputError(
                f"{self.path}: sub-cells of {self.bin_size:g} cm do not divide the pitch of "
                f"{pitch:g} cm into an even number, within {PITCH_TOLERANCE:.0%}"
            )
        if (len(self.current) - cells // 2) % cells:
            raise InputError(
                f"{self.path}: {len(self.current)} sub-cells from the pad's centre do not end "
                f"at a pixel's edge, with {cells} sub-cells to a pixel"
            )
        pixels = 2 * len(self.current) // cells
        if pixels > MOST_PIXELS or cells > MOST_SUB_CELLS:
            raise InputError(
                f"{self.path}: is {pixels} pixels wide, with {cells} sub-cells to a pixel; "
                f"the limits are {MOST_PIXELS} and {MOST_SUB_CELLS}"
            )
        self._check_integrals(cells)
        return Grid(pitch, uniform_edges(cells), self.tick, self.plane)

    def notices(self, grid: Grid, drift_speed: float, memory_gb: float) -> list[str]:
        """What the user should know about using the table on `grid`, at that speed in cm/µs."""
        found = []
        if not math.isclose(grid.widest_cell, self.bin_size, rel_tol=1e-4):
            found.append(
                f"sub-cells of {self.bin_size:g} cm are scaled to {grid.widest_cell:g} cm, to fit "
                f"the pitch of {grid.pitch:g} cm"
            )
        arrival = (np.argmax(self.current[0, 0].cumsum() * self.tick > 0.9) + 1) * self.tick
        if abs(arrival * drift_speed - self.plane) > _ARRIVAL_TOLERANCE * self.plane + grid.pitch:
            found.append(
                f"its charge arrives after {arrival:.3g} µs, or {arrival * drift_speed:.3g} cm of "
                f"drift, but its plane is given as {self.plane:g} cm; all hit times shift by the "
                "difference"
            )
        if (needed := _BASE_GB + _TABLE_COPIES * self.current.nbytes / 1e9) > memory_gb:
            found.append(
                f"if it is rough all along, it may take {needed:.1f} GB, more than memory_gb"
            )
        return [f"{self.path.name}: {text}" for text in found]

    def _check_integrals(self, cells: int) -> None:
        with np.errstate(all="ignore"):
            charge = self.current.sum(-1) * self.tick
            pixel = (np.arange(len(charge)) + cells // 2) // cells
            pair = (pixel[:, None] * len(charge) + pixel).ravel()
            own, *others = np.bincount(pair, charge.ravel()) / np.bincount(pair).clip(min=1)
        if not abs(own - 1) < _OWN_TOLERANCE:
            raise InputError(
                f"{self.path}: the response integrates to {own:.3g} above its own pixel, not to "
                f"1; is it in electrons per µs, with a tick of {self.tick:g} µs?"
            )
        if not (worst := np.abs(others).max(initial=0)) < _NEIGHBOUR_TOLERANCE:
            raise InputError(
                f"{self.path}: the response integrates to {worst:.3g} above another pixel, not to "
                f"0; are its sub-cells {self.bin_size:g} cm wide?"
            )


def read_response(path: Path, settings: ResponseSettings) -> ResponseFile:
    """Read a `.npz` or `.npy` table. Settings supply the grid where the file does not."""
    current, stated = read_table(path)
    files = settings.file if isinstance(settings.file, list) else [path]
    grid = {}
    for setting, (name, least, most, unit) in GRID.items():
        given = getattr(settings, setting)
        given = given if isinstance(given, list) else [given] * len(files)
        own = {value for value, file in zip(given, files, strict=True) if file == path} - {None}
        if len(own) > 1:
            raise InputError(f"response.{setting}: gives {path.name} more than one value")
        value = stated.get(setting, min(own, default=None))
        if value is None:
            raise InputError(f"{path}: the file has no '{name}': set response.{setting}")
        if own and not math.isclose(value, min(own), rel_tol=1e-4):
            raise InputError(
                f"response.{setting}: {min(own):g} contradicts {path}, whose '{name}' is "
                f"{value:g} {unit}; leave the setting out"
            )
        if not least <= value <= most:
            what = f"{path}: '{name}'" if setting in stated else f"response.{setting}:"
            raise InputError(f"{what} must be from {least:g} to {most:g} {unit}, not {value:g}")
        grid[setting] = value
    return ResponseFile(path, current, **grid)


def read_table(path: Path) -> tuple[NDArray[np.float64], dict[str, float]]:
    """A file's table, and what it states of its grid, by the names of the settings."""
    file = ArrayFile(path, bare="response")
    shape = file.shape("response")
    if len(shape) != 3 or shape[0] != shape[1] or 0 in shape:
        raise InputError(f"{path}: expected a response of shape (n, n, ticks), not {shape}")
    if shape[2] > MOST_TICKS:
        raise InputError(f"{path}: has {shape[2]:,} ticks, past the limit of {MOST_TICKS:,}")
    current = np.ascontiguousarray(file.read("response", MOST_VALUES), np.float64)
    if not (finite := np.isfinite(current)).all():
        first = [int(index) for index in np.unravel_index(finite.argmin(), shape)]
        raise InputError(f"{path}: 'response' is not a finite number at {first}")
    names = {setting: name for setting, (name, *_) in GRID.items() if name in file.names}
    return current, {setting: _scalar(file, name) for setting, name in names.items()}


def _scalar(file: ArrayFile, name: str) -> float:
    values: NDArray[Any] = file.read(name, 1).ravel()
    if not len(values):
        raise InputError(f"{file.path}: '{name}' is empty")
    # By way of its shortest spelling, so that a float32 tick of 0.05 is 0.05.
    return float(str(values[0]))


def unused_settings(settings: ResponseSettings) -> list[str]:
    """A notice if settings are given that play no part, with a response file or without one."""
    names = _SOLVER_SETTINGS if settings.file else ("bin_size",)
    used = "pad" if settings.far_field else None
    unused = [f"response.{name}" for name in settings.changed(*names) if name != used]
    cause = "response.file brings its own table" if settings.file else "there is no response.file"
    return [f"{', '.join(unused)}: ignored, because {cause}"] if unused else []


def charge_table(path: Path, settings: ResponseSettings) -> tuple[NDArray[np.float64], float]:
    """A file's charge per tick, and that tick."""
    file = read_response(path, settings)
    return np.multiply(file.current, file.tick, out=file.current), file.tick
