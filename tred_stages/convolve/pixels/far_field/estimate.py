"""How large the far signal would be, for a run that leaves it out."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from tred_stages.convolve.pixels.far_field.anode import Anode
from tred_stages.convolve.pixels.far_field.estimate_kernels import (
    BOUND_PLACES,
    ELECTRONS,
    SIGNAL_PLACES,
    Room,
    estimate_all,
)
from tred_stages.transport.tables import Pieces


class Estimate(NamedTuple):
    """The far signal of some events, in electrons."""

    # A rough bound on any pad's signal, from the most that each charge could induce at its distance
    # from the densest places. It is exact for a point, and two or three times too high for a track.
    bound: float
    largest: float  # what the worst pad is likely to get
    weighted: float  # over `weight`, the mean size of the far signal on a pad as it fires
    weight: float  # follows the number of pads that fire


def estimate(pieces: Pieces, anodes: Mapping[int, Anode]) -> Estimate:
    """The estimate for whole events, which have at least one piece."""
    given = pieces.to_numpy()
    order = np.lexsort((given["plane"], given["event"]))
    event, plane = given["event"][order], given["plane"][order]
    changes = np.flatnonzero((event[1:] != event[:-1]) | (plane[1:] != plane[:-1])) + 1
    starts = np.concatenate([[0], changes, [len(order)]])
    counts, planes = starts[1:] - starts[:-1], plane[starts[:-1]].tolist()

    constants = {number: _constants(anodes[number]) for number in set(planes)}
    rows = np.array([constants[number] for number in planes])
    pitch, speed, table_height = np.repeat(rows[:, :3].T, counts, 1)
    y, z, crossing = (given["start"] + given["end"]).take(order, 0).T / 2
    arrival, birth = crossing * speed + table_height, given["birth"][order] * speed
    table = np.array(
        [y / pitch, z / pitch, arrival / pitch, birth / pitch, given["electrons"][order]]
    )

    most, width = int(counts.max()), ELECTRONS + 1
    room = Room(
        slots=np.empty(4 * most, np.int64),
        keys=np.empty((most, 3), np.int64),
        cubes=np.empty((width, most)),
        dense=np.empty((width, BOUND_PLACES)),
        places=np.empty((width, SIGNAL_PLACES)),
        bounds=np.empty(BOUND_PLACES),
        signals=np.empty(SIGNAL_PLACES),
    )
    return Estimate(*estimate_all(table, starts, np.ascontiguousarray(rows[:, 3:]), room))


def _constants(anode: Anode) -> tuple[float, ...]:
    """An anode's pitch, drift speed and table's height, and then the constants of the kernel."""
    potential, gap = anode.potential, anode.gap
    units = anode.pitch, float(anode.speed), anode.plane
    return *units, gap, potential.depth, potential.dipole, potential.peak(gap)
