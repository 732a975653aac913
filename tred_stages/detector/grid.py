"""The grid on which a field response is tabulated, and so on which charge is rasterized."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise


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
        """In cm."""
        return self.pitch * max(high - low for low, high in pairwise(self.edges))


@dataclass(frozen=True)
class Group:
    """Planes that share a response. The stages work group by group."""

    grid: Grid
    planes: tuple[int, ...]


def uniform_edges(sub_cells: int) -> tuple[float, ...]:
    """The edges of equal sub-cells."""
    return tuple(edge / sub_cells for edge in range(sub_cells + 1))
