"""Rough sizes of the far signal, at a cost that is small and linear in the number of pieces.

The pieces of one event in one TPC are gathered in cubes, whose side is the table's half width. The
signal of all cubes is then summed at a fixed number of places.
"""

import math
from typing import NamedTuple

from tred_stages.compiled.arrays import Doubles1, Doubles2, Ints1, Ints2
from tred_stages.compiled.kernel import kernel, step
from tred_stages.compiled.noise import derive

# The rows of a table of places. Times are lengths of drift, so all four are in pitches.
Y, Z, ARRIVAL, BIRTH, ELECTRONS = range(5)
# An anode's constants: the table's half width, the depth, and the potential's dipole and peak.
GAP, DEPTH, DIPOLE, PEAK = range(4)
BOUND_PLACES, SIGNAL_PLACES = 256, 32
_FULL = 3e4  # electrons in a cube; more than this makes no more pads fire
_OFF_EDGE = 0.25  # pitches from a charge to the nearer edge of its pixel, on average
_EMPTY = -1


class Room(NamedTuple):
    """What the kernel works in. `n` is at least the number of pieces of any event in any TPC."""

    slots: Ints1  # [4 n] a hash table of the cubes' numbers
    keys: Ints2  # [n, 3] each cube's place on the lattice
    cubes: Doubles2  # [5, n]
    dense: Doubles2  # [5, BOUND_PLACES]
    places: Doubles2  # [5, SIGNAL_PLACES]
    bounds: Doubles1  # [BOUND_PLACES]
    signals: Doubles1  # [SIGNAL_PLACES]


@kernel
def estimate_all(
    pieces: Doubles2, starts: Ints1, anodes: Doubles2, room: Room
) -> tuple[float, float, float, float]:
    """The fields of an `Estimate` for `pieces` [5, n].

    Each event's share of a TPC runs from one of `starts` to the next, and has a row of `anodes`.
    """
    bound = largest = weighted = weight = 0.0
    for share in range(len(anodes)):
        anode = anodes[share]
        cubes = _gather(pieces, starts[share], starts[share + 1], anode[GAP], room)
        dense = _choose_highest(room.cubes, room.cubes[ELECTRONS], cubes, room.dense)
        bound = max(bound, _bound(anode, cubes, dense, room))

        # The worst pad lies just beside the table of a dense place. Its signal peaks when the
        # charge there is at a height of its distance / √2.
        aside = anode[GAP] + _OFF_EDGE
        places = _choose_highest(room.dense, room.bounds, dense, room.places)
        _signals(anode, cubes, places, aside / math.sqrt(2), aside, room)
        for place in range(places):
            largest = max(largest, room.signals[place])

        # A pad that fires does so as its own charge lands.
        firing = _choose_evenly(cubes, room)
        _signals(anode, cubes, SIGNAL_PLACES, 0.0, 0.0, room)
        for place in range(SIGNAL_PLACES):
            weighted += abs(room.signals[place]) * firing / SIGNAL_PLACES
        weight += firing
    return bound, largest, weighted, weight


@step
def _gather(pieces: Doubles2, first: int, stop: int, side: float, room: Room) -> int:
    """Put the charge and the centroid of each cube into `room.cubes`. Returns their number."""
    size, count, cubes, keys = 2, 0, room.cubes, room.keys
    while size < 2 * (stop - first):
        size *= 2
    room.slots[:size] = _EMPTY
    for n in range(first, stop):
        i, j = math.floor(pieces[Y, n] / side), math.floor(pieces[Z, n] / side)
        k = math.floor(pieces[ARRIVAL, n] / side)
        slot = derive(derive(derive(0, i), j), k) & (size - 1)
        cube = room.slots[slot]
        while cube != _EMPTY and (keys[cube, 0] != i or keys[cube, 1] != j or keys[cube, 2] != k):
            slot = (slot + 1) & (size - 1)
            cube = room.slots[slot]
        if cube == _EMPTY:
            cube = room.slots[slot] = count
            keys[cube, 0], keys[cube, 1], keys[cube, 2] = i, j, k
            cubes[:, cube] = 0.0
            count += 1
        cubes[ELECTRONS, cube] += pieces[ELECTRONS, n]
        share = pieces[ELECTRONS, n] / cubes[ELECTRONS, cube]
        for row in range(ELECTRONS):
            cubes[row, cube] += (pieces[row, n] - cubes[row, cube]) * share
    return count


@step
def _choose_highest(table: Doubles2, values: Doubles1, count: int, chosen: Doubles2) -> int:
    """Cut `count` places into equal runs, and copy the one of highest value from each run.

    Returns how many were copied, which is as many as `chosen` can hold.
    """
    runs = min(count, chosen.shape[1])
    for run in range(runs):
        best = run * count // runs
        for place in range(best + 1, (run + 1) * count // runs):
            best = place if values[place] > values[best] else best
        for row in range(ELECTRONS):
            chosen[row, run] = table[row, best]
    return runs


@step
def _choose_evenly(cubes: int, room: Room) -> float:
    """Fill `room.places` at equal steps through the cubes' weights. Returns the weights' sum.

    A cube's weight, from 0 to 1, follows the number of pads that it makes fire.
    """
    electrons, total = room.cubes[ELECTRONS], 0.0
    for cube in range(cubes):
        total += min(electrons[cube], _FULL)
    cube, passed = 0, min(electrons[0], _FULL)
    for place in range(SIGNAL_PLACES):
        while passed < (place + 0.5) / SIGNAL_PLACES * total and cube + 1 < cubes:
            cube += 1
            passed += min(electrons[cube], _FULL)
        for row in range(ELECTRONS):
            room.places[row, place] = room.cubes[row, cube]
    return total / _FULL


@step
def _bound(anode: Doubles1, cubes: int, places: int, room: Room) -> float:
    """Fill `room.bounds` with Σ Q·min(dipole / distance², peak) at `room.dense`. Gives the most."""
    dense, bounds, dipole, peak = room.dense, room.bounds, anode[DIPOLE], anode[PEAK]
    bounds[:] = 0.0
    for cube in range(cubes):
        y, z, arrival = room.cubes[Y, cube], room.cubes[Z, cube], room.cubes[ARRIVAL, cube]
        electrons = room.cubes[ELECTRONS, cube]
        for n in range(places):
            across = (dense[Y, n] - y) ** 2 + (dense[Z, n] - z) ** 2
            most = dipole / (across + (dense[ARRIVAL, n] - arrival) ** 2)
            bounds[n] += electrons * (most if most < peak else peak)
    highest = 0.0
    for n in range(places):
        highest = max(highest, bounds[n])
    return highest


@step
def _signals(
    anode: Doubles1, cubes: int, places: int, early: float, aside: float, room: Room
) -> None:
    """Fill `room.signals` with Σ Q·(W(r, h) − W(r, h_birth)) of the cubes beyond the table.

    That is on a pad `aside` from each of `room.places`, and `early` before the place's arrival.
    """
    chosen, signals, depth = room.places, room.signals, anode[DEPTH]
    table = anode[GAP] if aside < anode[GAP] else -1.0
    signals[:] = 0.0
    for cube in range(cubes):
        y, z, arrival = room.cubes[Y, cube], room.cubes[Z, cube], room.cubes[ARRIVAL, cube]
        born = max(0.0, arrival - room.cubes[BIRTH, cube])  # its height then
        strength = room.cubes[ELECTRONS, cube] * anode[DIPOLE]
        for n in range(places):
            dy, dz = abs(chosen[Y, n] - y), abs(chosen[Z, n] - z)
            squared = dy * dy + dz * dz + aside * aside
            height = min(max(arrival - chosen[ARRIVAL, n] + early, 0.0), born)
            # W ≈ dipole·h·(1/ρ(h)³ − 1/ρ(depth)³), with ρ² = r² + h². The second term stands for
            # the cathode: with it W vanishes there, and sums to 1 − h/depth over the anode.
            change = height * _inverse_cube(squared, height) - born * _inverse_cube(squared, born)
            change -= (height - born) * _inverse_cube(squared, depth)
            signals[n] += strength * change if max(dy, dz) > table else 0.0


@step
def _inverse_cube(squared_radius: float, height: float) -> float:
    """1 / distance³."""
    squared = squared_radius + height * height
    return 1 / (squared * math.sqrt(squared))
