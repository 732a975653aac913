"""Solve the response of wire planes in two dimensions: drift field, paths, and Ramo's theorem.

All wires are taken as parallel line charges, one above another. A grid plane lies one gap above U,
and a grounded mesh one gap behind W, as in ProtoDUNE-SP. Positions are complex: across the wires
from the middle of one, plus i times the height above the mesh, in cm.

There are only a few paths, of many small steps each, so this is NumPy on the host.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector import argon
from tred_stages.detector.grid import Grid, SolvedWires
from tred_stages.detector.model import Medium

Reals = NDArray[np.float64]
Points = NDArray[np.complex128]

_RADIUS = 0.0075  # cm
_LEAST_GAP = 8 * _RADIUS  # between planes; nearer wires are no line charges
# The fields below the grid, U, V and W, over the drift field. They follow from ProtoDUNE-SP's
# biases (-665, -370, 0 and +820 V) and gaps (4.765 mm) at 0.5 kV/cm.
_GAP_FIELDS = np.array([1.238, 1.553, 3.442, -3.442])
_SPARE_WIRES = 20  # on each side, beyond those that see the charge
_LONGEST_STEP = 0.04  # pitches, among the wires
_MOST_STEPS = 5000


def solve_wires(grid: Grid, source: SolvedWires, tick: float) -> Reals:
    """The charge [a, ticks] induced on a wire per `tick` by one electron, over one half-axis."""
    starts, heights = _layout(grid, source)
    paths = drift_paths(starts, heights, grid.pitch, source, tick)

    top, reach = grid.plane + heights[-1], source.wires // 2
    potential = weighting_potentials(paths, heights, grid.pitch, top, source.view + 1, reach)
    # Each path ends on a wire, where a weighting potential is 1 or 0.
    potential[..., -1] = potential[..., -1].round()
    # The lower half of region n is the upper half of region -n, reversed.
    cells = np.concatenate([potential[::-1, ::-1], potential], 1).reshape(-1, paths.shape[1])
    return np.diff(cells[len(cells) // 2 :])


@cache
def solvable(grid: Grid, heights: tuple[float, ...]) -> bool:
    """Whether planes at these heights let every electron through. That holds for any field."""
    if -np.diff(heights).max() < _LEAST_GAP:
        return False
    source = SolvedWires(0, heights, Medium.field, Medium.temperature, 1)
    try:
        with np.errstate(all="ignore"):
            drift_paths(*_layout(grid, source), grid.pitch, source, grid.tick)
    except ArithmeticError:
        return False
    return True


def _layout(grid: Grid, source: SolvedWires) -> tuple[Points, Reals]:
    """Where the paths start, and the heights of the grid plane, U, V and W."""
    u, v, w = source.heights
    heights = np.array([2 * u - v, u, v, w]) + (v - w)
    across = (np.array(grid.centres[grid.sub_cells // 2 :]) - 0.5) * grid.pitch
    return across + 1j * (grid.plane + heights[-1]), heights


def drift_field(heights: Reals, pitch: float) -> Callable[[Points], Points]:
    """The potential's gradient over the drift field, near rows of wires at `heights`."""
    wave = math.pi / pitch
    voltages = np.cumsum((_GAP_FIELDS * np.diff(heights, append=0))[::-1])[::-1]
    surface = (_RADIUS + 1j * heights)[:, None]
    rows = np.sin(wave * (surface - 1j * heights)) / np.sin(wave * (surface + 1j * heights))
    # Far above, a row and its image in the mesh give no field: there the potential is -height.
    charges = np.linalg.solve(np.log(np.abs(rows)), voltages + heights)

    def gradient(points: Points) -> Points:
        near, image = (wave * (points[:, None] + sign * 1j * heights) for sign in (-1, 1))
        return np.conj(wave * (1 / np.tan(near) - 1 / np.tan(image)) @ charges) - 1j

    return gradient


def drift_paths(
    starts: Points, heights: Reals, pitch: float, source: SolvedWires, tick: float
) -> Points:
    """Positions [n, ticks + 1] of electrons at each tick's edge, until all have reached a wire."""
    gradient = drift_field(heights, pitch)

    def slope(points: Points) -> Points:
        """Position and time, per cm of path."""
        local = gradient(points)
        speed = [argon.drift_speed(e, source.temperature) for e in np.abs(local) * source.field]
        return np.stack([local / np.abs(local), 1 / np.array(speed)])

    states = [np.stack([starts, np.zeros_like(starts)])]
    for _ in range(_MOST_STEPS):
        state = states[-1]
        distance = np.abs(state[0, :, None] - 1j * heights).min(1)
        if not (flying := distance > _RADIUS * 1.001).any():
            break
        # Steps shrink towards a wire, and the last one ends on its surface.
        step = np.minimum(distance / 5, np.maximum(_LONGEST_STEP * pitch, distance - 2 * pitch))
        step = np.minimum(step, distance - _RADIUS) * flying
        k1 = slope(state[0])
        k2 = slope(state[0] + step * k1[0] / 2)
        k3 = slope(state[0] + step * k2[0] / 2)
        k4 = slope(state[0] + step * k3[0])
        states.append(state + step * (k1 + 2 * k2 + 2 * k3 + k4) / 6)
    if flying.any() or not (np.abs(states[-1][0] - 1j * heights[-1]) <= 2 * _RADIUS).all():
        raise ArithmeticError("not every electron reaches the collection wire")
    points, times = np.stack(states, -1)
    edges = np.arange(math.ceil(times.real.max() / tick) + 2) * tick
    return np.stack([np.interp(edges, t.real, p) for t, p in zip(times, points, strict=True)])


def weighting_potentials(
    points: Points, heights: Reals, pitch: float, top: float, row: int, reach: int
) -> Reals:
    """The weighting potential of the middle wire of a `row`, at `points` moved by -reach to +reach
    pitches.

    It is zero on all other wires, on the mesh and on the response plane at the height `top`, so
    that an electron from there induces exactly 1 or 0 in all. The result is [2 reach + 1, ...].
    """
    side = reach + _SPARE_WIRES

    def between_plates(at: Points, charge: Points) -> Reals:
        along = np.cosh(math.pi / top * (at.real - charge.real))
        direct, image = (np.cos(math.pi / top * (at.imag + s * charge.imag)) for s in (-1, 1))
        return np.log((along - image) / (along - direct))

    wires = np.arange(-side, side + 1)[:, None] * pitch + 1j * heights
    wanted = np.zeros(wires.shape)
    wanted[side, row] = 1
    influence = between_plates(wires.reshape(-1, 1) + 1j * _RADIUS, wires.ravel())
    charges = np.linalg.solve(influence, wanted.ravel()).reshape(wires.shape)

    # Moving the points one way is moving the charges the other way.
    places = np.arange(-side - reach, side + reach + 1)[:, None] * pitch + 1j * heights
    moved = [np.pad(charges, ((reach - n, reach + n), (0, 0))) for n in range(-reach, reach + 1)]
    weights = np.reshape(moved, (len(moved), -1))
    return np.stack([weights @ between_plates(p, places.reshape(-1, 1)) for p in points], 1)
