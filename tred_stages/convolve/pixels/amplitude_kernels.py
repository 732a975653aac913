"""The compiled kernels that take blocks of charge to the amplitudes of waveforms on each pad.

They apply the matrices of `response.pixels.bands`, regrouped by `KernelTables`. A *row* is the
charge of one pair of modes during a block's ticks. A *group* is one pad of the first quadrant, and
one parity of rows (even or odd, in y and in z). The pad's mirror images differ only by signs.
"""

from typing import NamedTuple

import numpy as np

from tred_stages.compiled.arrays import Bytes2, Floats1, Floats2, Floats3, Floats4, Ints1, Ints2
from tred_stages.compiled.kernel import kernel, step
from tred_stages.compiled.products import add_products, pad_list
from tred_stages.compiled.vector import (
    LANES,
    Vector,
    absolute,
    filled,
    lane_max,
    lane_sum,
    load,
    load_one,
    maximum,
    store,
)
from tred_stages.sparse.ticks import RUN_TICKS


class Matrices(NamedTuple):
    """What one electron in each row and tick adds to each group's amplitudes."""

    values: Floats3  # [vectors of all groups, rows, RUN_TICKS × LANES]
    row_of: Ints2  # [modes, modes] the row of a pair of modes. Rows are ordered by parity.
    parity: Ints1  # [groups]
    pad: Ints1  # [groups] its number in the quadrant
    first_vector: Ints1  # [groups + 1] where its vectors of waveforms begin
    needed_from: Floats2  # [vectors of all groups, rows] the electrons in a row that need a vector


class Offsets(NamedTuple):
    """The pads that a block reaches, each as a signed sum of the groups of its mirror image."""

    y: Ints1  # [offsets] pixels from the block
    z: Ints1
    pad: Ints1  # [offsets] the number of its image in the first quadrant
    column: Ints1  # [offsets] where that pad's groups begin among a block's amplitudes
    groups: Ints1  # [offsets] how many groups those are
    width: Ints1  # [offsets] the waveforms of each
    signs: Floats2  # [offsets, 4] for each of them
    waveform: Ints1  # [offsets] where the waveforms of its band begin, among those of all bands


class Workspace(NamedTuple):
    """Room for a round of blocks, few enough to stay in the CPU's cache, and for a spare one."""

    rows: Floats2  # [rows of all parities, blocks × RUN_TICKS]
    strength: Floats2  # [rows of all parities, blocks] the sum of a row's magnitudes
    chosen: Ints1  # [blocks + TOGETHER]


@step
def _keep_row(space: Workspace, row: int, slot: int, early: Vector, late: Vector) -> None:
    store(space.rows, (row, slot * RUN_TICKS), early)
    store(space.rows, (row, slot * RUN_TICKS + LANES), late)
    space.strength[row, slot] = lane_sum(absolute(early) + absolute(late))


@step
def _take_rows(charge: Floats3, row_of: Ints2, space: Workspace, slot: int) -> None:
    """Copy a block [modes, modes, ticks], with the sum over all modes in place of mode 0.

    On each axis, that sum is the charge itself, and it is even.
    """
    all_early, all_late = filled(0.0), filled(0.0)
    for i in range(len(charge)):
        sum_early, sum_late = load(charge, (i, 0, 0)), load(charge, (i, 0, LANES))
        for j in range(1, len(charge)):
            early, late = load(charge, (i, j, 0)), load(charge, (i, j, LANES))
            sum_early, sum_late = sum_early + early, sum_late + late
            _keep_row(space, row_of[i, j], slot, early, late)
        _keep_row(space, row_of[i, 0], slot, sum_early, sum_late)
        all_early, all_late = all_early + sum_early, all_late + sum_late
    _keep_row(space, 0, slot, all_early, all_late)
    for j in range(1, len(charge)):
        sum_early, sum_late = filled(0.0), filled(0.0)
        for i in range(len(charge)):
            sum_early += load(charge, (i, j, 0))
            sum_late += load(charge, (i, j, LANES))
        _keep_row(space, row_of[0, j], slot, sum_early, sum_late)


@step
def _strongest(strengths: Floats1) -> float:
    most = filled(0.0)
    for slot in range(0, len(strengths) - LANES + 1, LANES):
        most = maximum(most, load(strengths, slot))
    return lane_max(most)


@step
def _add_group(
    group: int, matrices: Matrices, space: Workspace, sums: Floats1, columns: int, reaches: Bytes2
) -> None:
    """Add one group's amplitudes to a round of blocks, from the rows that matter in each."""
    rows, chosen = matrices.needed_from.shape[1], space.chosen
    first, stop = matrices.first_vector[group], matrices.first_vector[group + 1]
    for number in range(rows):
        row = matrices.parity[group] * rows + number
        strengths, least = space.strength[row], matrices.needed_from[first, number]
        if _strongest(strengths) <= least:
            continue
        count = 0
        for slot in range(len(reaches)):
            chosen[np.uint64(count)] = slot
            count += int(strengths[slot] > least)
        for slot in chosen[:count]:
            reaches[slot, matrices.pad[group]] = 1
        for vector in range(first, stop):
            # A block that needs a vector of waveforms also needs all earlier ones.
            least, earlier, count = matrices.needed_from[vector, number], count, 0
            for slot in chosen[:earlier]:
                chosen[np.uint64(count)] = slot
                count += int(strengths[np.uint64(slot)] > least)
            pad_list(chosen, count, len(reaches))
            matrix, out = matrices.values[vector, number], sums[vector * LANES :]
            add_products(chosen, count, space.rows[row], RUN_TICKS, matrix, RUN_TICKS, out, columns)


@kernel
def block_amplitudes(
    charge: Floats4, matrices: Matrices, space: Workspace, amplitudes: Floats1, reaches: Bytes2
) -> None:
    """Each block's `amplitudes` in every group: a[w] = Σ_row Σ_t Q[row, t] · M[row, t, w].

    `amplitudes` has room for one more block. `reaches` [blocks, pads of the quadrant] must come as
    zeros, and gets 1 where a block induces anything.
    """
    size, columns = space.strength.shape[1], len(matrices.values) * LANES
    for first in range(0, len(charge), size):
        stop = min(first + size, len(charge))
        for block in range(first, stop):
            _take_rows(charge[block], matrices.row_of, space, block - first)
        sums = amplitudes[first * columns : (stop + 1) * columns]
        for place in range(0, len(sums), LANES):
            store(sums, place, filled(0.0))
        for group in range(len(matrices.parity)):
            _add_group(group, matrices, space, sums, columns, reaches[first:stop])


@step
def add_on_pad(amplitudes: Floats1, offset: int, offsets: Offsets, out: Floats1) -> None:
    """Add to `out` [waveforms of all bands] what a block's `amplitudes` give at `offset`."""
    width, column, to = offsets.width[offset], offsets.column[offset], offsets.waveform[offset]
    for waveform in range(0, width, LANES):
        total = load(out, to + waveform)
        for group in range(offsets.groups[offset]):
            sign = load_one(offsets.signs, (offset, group))
            total += sign * load(amplitudes, column + group * width + waveform)
        store(out, to + waveform, total)
