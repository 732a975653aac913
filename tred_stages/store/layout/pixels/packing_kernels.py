"""The compiled kernels that pack rows of charge for a store, and unpack them.

A row is held as whole numbers of steps. It is smooth in time, so their second differences, the
*bends*, are small. The sign of a bend goes to its lowest bit, which leaves the high bytes zero.
"""

import math

import numpy as np

from tred_stages.compiled.arrays import Bytes1, Floats2, Words2
from tred_stages.compiled.kernel import kernel
from tred_stages.compiled.vector import LANES, absolute, filled, lane_max, load, maximum

# Second differences of numbers with so many bits, and their sign, fill an int32.
_MOST_BITS = 28


@kernel
def pack_rows(rows: Floats2, unit: float, scales: Bytes1, bends: Words2, steps: Words2) -> int:
    """Write the `bends` of the rounded rows that hold anything, and return how many those are.

    A scale of 0 marks an empty row, and 1 a row in steps of `unit`. Each further 1 doubles the
    step, for huge charges. `steps` [1, ticks + 2] must come as zeros.
    """
    count, ticks, whole = 0, rows.shape[1], steps[0]
    for row in range(len(rows)):
        most = filled(0.0)
        for tick in range(0, ticks - LANES + 1, LANES):
            most = maximum(most, absolute(load(rows, (row, tick))))
        largest = lane_max(most)
        for tick in range(ticks - ticks % LANES, ticks):
            largest = max(largest, abs(rows[row, tick]))
        scales[row] = largest > 0
        if largest == 0:
            continue
        per_electron = np.float32(1 / unit)
        if largest * per_electron >= 2**_MOST_BITS:
            doublings = math.frexp(largest / unit)[1] - _MOST_BITS
            scales[row], per_electron = 1 + doublings, np.float32(0.5**doublings / unit)
        values, out = rows[row], bends[count]
        for tick in range(ticks):
            whole[tick + 2] = np.int32(values[tick] * per_electron)
        for tick in range(ticks):
            bend = np.int32(whole[tick + 2] - 2 * whole[tick + 1] + whole[tick])
            out[tick] = (bend << 1) ^ (bend >> 31)
        count += 1
    return count


@kernel
def unpack_rows(scales: Bytes1, bends: Words2, unit: float, rows: Floats2) -> None:
    """The inverse of `pack_rows`. `bends` has a row for each of the `scales` that is not 0."""
    count = 0
    for row in range(len(rows)):
        out = rows[row]
        if scales[row] == 0:
            out[:] = 0
            continue
        step = np.float32(unit if scales[row] == 1 else unit * 2.0 ** (scales[row] - 1.0))
        packed, slope, whole = bends[count], 0, 0
        for tick in range(len(out)):
            slope += (packed[tick] >> 1) ^ -(packed[tick] & 1)
            whole += slope
            out[tick] = np.float32(whole) * step
        count += 1
