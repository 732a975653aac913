"""The compiled kernels that sum the amplitudes of neighbouring blocks on each pad.

A *sum* is a pad's amplitudes for one *moment*: one run of ticks, and one birth. Each pair of a
block and a pad that it reaches gets a code. Sorting the codes brings the pairs of a sum together.
"""

from typing import NamedTuple

import numpy as np

from tred_stages.compiled.arrays import Bytes2, Floats2, Ints1, Ints2
from tred_stages.compiled.kernel import kernel
from tred_stages.compiled.vector import LANES, add_to, clear, load, prefetch
from tred_stages.convolve.pixels.amplitude_kernels import Offsets

# The columns of a corner, for a block of charge and for a sum. Y and Z count pixels.
EVENT, PLANE, Y, Z, TICK, BIRTH = range(6)
_AHEAD = 12  # pairs by which amplitudes are fetched early


class Sources(NamedTuple):
    """A batch of blocks, sorted by their corners."""

    corners: Ints2  # [blocks, 6]
    moment: Ints1  # [blocks] the rank of its moment in the batch
    amplitudes: Floats2  # [blocks, columns]
    reaches: Bytes2  # [blocks, offsets] whether it induces anything there


class Code(NamedTuple):
    """The fields of a code, from its highest bit down: row, z, moment, offset and block.

    Each number is the bit at which a field begins. The block begins at bit 0.
    """

    row: int
    z: int
    moment: int
    offset: int


@kernel
def list_pairs(
    sources: Sources, offsets: Offsets, anodes: Ints2, reach: int, code: Code, codes: Ints1
) -> int:
    """Write the code of each pair whose pad exists, and return their number; -1 for bad blocks.

    `anodes` [planes, 2] has the numbers of pads. A code's row counts on from plane to plane, and
    leaves out rows that no block reaches, so that it needs few bits.
    """
    corners, count, row, apart = sources.corners, 0, reach, 2 * reach + 1
    for block in range(len(corners)):
        plane, y, z = corners[block, PLANE], corners[block, Y], corners[block, Z]
        if not 0 <= plane < len(anodes):
            return -1
        if block:
            before = corners[block - 1]
            if (corners[block, EVENT], plane, y) < (before[EVENT], before[PLANE], before[Y]):
                return -1
            same_plane = before[EVENT] == corners[block, EVENT] and before[PLANE] == plane
            row += y - before[Y] if same_plane and y < before[Y] + apart else apart
        own = sources.moment[block] << code.moment | block
        rows, columns, reaches = anodes[plane, 0], anodes[plane, 1], sources.reaches[block]
        for offset in range(len(offsets.y)):
            dy, dz = offsets.y[offset], offsets.z[offset]
            exists = (y + dy >= 0) & (y + dy < rows) & (z + dz >= 0) & (z + dz < columns)
            pad = (row + dy) << code.row | (z + dz) << code.z
            codes[np.uint64(count)] = pad | offset << code.offset | own
            count += exists & (reaches[offset] != 0)
    return count


@kernel
def sum_pairs(
    codes: Ints1, code: Code, sources: Sources, offsets: Offsets, corners: Ints2, sums: Floats2
) -> int:
    """Write the `sums` [n, waveforms] of sorted `codes`, and their `corners`. Returns n."""
    count, latest = 0, -1
    block_mask, offset_mask = (1 << code.offset) - 1, (1 << (code.moment - code.offset)) - 1
    for place in range(len(codes)):
        pair, coming = codes[place], codes[min(place + _AHEAD, len(codes) - 1)]
        first = (coming & block_mask) * sources.amplitudes.shape[1]
        first += offsets.column[np.uint64(coming >> code.offset & offset_mask)]
        for waveform in range(0, 4 * LANES, LANES):
            prefetch(sources.amplitudes, first + waveform)
        block, offset = np.uint64(pair & block_mask), np.uint64(pair >> code.offset & offset_mask)
        if pair >> code.moment != latest:
            latest = pair >> code.moment
            corner = corners[np.uint64(count)]
            for column in range(BIRTH + 1):
                corner[column] = sources.corners[block, column]
            corner[Y] += offsets.y[offset]
            corner[Z] += offsets.z[offset]
            clear(sums[np.uint64(count)])
            count += 1
        column, first = offsets.column[offset], offsets.waveform[offset]
        for waveform in range(0, offsets.width[offset], LANES):
            amplitudes = load(sources.amplitudes, (block, column + waveform))
            add_to(sums, (count - 1, first + waveform), amplitudes)
    return count
