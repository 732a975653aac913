"""A field response in plain terms: where it comes from, and the grid on which charge meets it."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Grid:
    """Sub-cells across the anode, with grid points at their centres, and ticks in time."""

    pitch: float  # cm
    edges: tuple[float, ...]  # of the sub-cells, from 0 to 1 across a pitch; mirror symmetric
    tick: float  # µs
    plane: float  # cm from the anode, where the response begins
    axes: int = 2  # transverse axes: 2 for pixels, 1 for wires

    @property
    def sub_cells(self) -> int:
        """Sub-cells per pitch, on each axis."""
        return len(self.edges) - 1

    @property
    def centres(self) -> tuple[float, ...]:
        """The grid points, as fractions of a pitch."""
        return tuple((low + high) / 2 for low, high in pairwise(self.edges))

    @property
    def widest_cell(self) -> float:
        """The width of the widest sub-cell, in cm."""
        return self.pitch * max(high - low for low, high in pairwise(self.edges))

    def of_modes(self, count: int) -> Grid:
        """The grid on which `count` modes of the response stand in for sub-cells."""
        return replace(self, edges=uniform_edges(count))


@dataclass(frozen=True)
class Group:
    """Planes that share a response. The stages work group by group."""

    grid: Grid
    planes: tuple[int, ...]


def uniform_edges(sub_cells: int) -> tuple[float, ...]:
    """The edges of equal sub-cells."""
    return tuple(edge / sub_cells for edge in range(sub_cells + 1))


def graded_edges(sub_cells: int, grading: float) -> tuple[float, ...]:
    """The edges of sub-cells of which the outermost are narrower by about the share `grading`."""
    return tuple(
        round((1 - grading) * edge + grading * (1 - math.cos(math.pi * edge)) / 2, 12)
        for edge in uniform_edges(sub_cells)
    )


# A response's modes are given by their values in these cells. Stores rely on them.
MODE_EDGES = graded_edges(128, 1.0)


@dataclass(frozen=True)
class SolvedPixels:
    """A pixel response that the response stage solves."""

    field: float  # kV/cm
    temperature: float  # K
    pixels: int
    ticks: int
    pad: float  # fraction of the pitch


@dataclass(frozen=True)
class SolvedWires:
    """One view of a wire response that the response stage solves."""

    view: int
    heights: tuple[float, ...]  # of each view above the collection wires, cm
    field: float  # kV/cm
    temperature: float  # K
    wires: int


@dataclass(frozen=True)
class Tabulated:
    """A response in a file. It may be large, so it is read only by the stage that needs it."""

    path: Path
    view: int  # which of the file's tables
    # Gives the charge per tick [a, (b,) ticks], and that tick in µs.
    read: partial[tuple[NDArray[np.float64], float]] = field(compare=False)


ResponseSource = SolvedPixels | SolvedWires | Tabulated
