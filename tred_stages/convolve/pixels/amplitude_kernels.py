"""The compiled kernel that takes blocks of charge to the amplitudes of waveforms on each pad.

It applies the matrices of `response.pixels.bands`, regrouped by `KernelTables`. A *row* is the
charge of one pair of modes during a block's ticks, and is even or odd in y and in z. So the kernel
works out only the pads of one quadrant, once for each parity, and then mirrors them.
"""

from typing import NamedTuple

import numpy as np

from tred_stages.compiled.arrays import (
    Bytes2,
    Floats1,
    Floats2,
    Floats3,
    Floats4,
    Ints1,
    Ints2,
)
from tred_stages.compiled.kernel import kernel, step
from tred_stages.compiled.products import add_products, pad_lists
from tred_stages.compiled.vector import (
    LANES,
    Vector,
    absolute,
    clear,
    filled,
    flat,
    lane_max,
    lane_sum,
    load,
    prefetch,
    store,
)
from tred_stages.sparse.ticks import RUN_TICKS


class Matrices(NamedTuple):
    """What one electron in each row and tick adds to each vector of a block's amplitudes.

    There is a small matrix for each row and vector. Those of a row are in the order of their
    `needed_from`.
    """

    values: Floats2  # [matrices, RUN_TICKS × LANES]
    first: Ints1  # [rows + 1] the first matrix of each row
    needed_from: Floats1  # [matrices] the electrons in the row, from which on it matters
    least: Floats1  # [rows] the least `needed_from` of each
    column: Ints1  # [matrices] where its vector begins among a block's amplitudes
    mirrors: Ints2  # [n, 2] the columns of an even vector, and of the odd one that goes with it


class Offsets(NamedTuple):
    """The pads that a block reaches."""

    y: Ints1  # [offsets] pixels from the block
    z: Ints1
    column: Ints1  # [offsets] where its amplitudes begin among those of a block
    width: Ints1  # [offsets] how many those are
    waveform: Ints1  # [offsets] where the waveforms of its band begin, among those of all bands


class Rows(NamedTuple):
    """The rows that matter, from a round of blocks that is small enough for the CPU's cache."""

    ticks: Floats2  # [rows, (blocks + 1) × RUN_TICKS]
    strength: Floats2  # [rows, blocks + 1] the sum of the magnitudes of those ticks
    block: Ints2  # [rows, blocks + 1] the place of their block in the round
    taken: Ints1  # [rows] how many of each there are
    least: Floats1  # [rows] the strength above which a row matters at all
    sources: Ints1  # [blocks + TOGETHER] the lists of `add_products`
    targets: Ints1


@step
def _take_row(rows: Rows, row: int, block: int, early: Vector, late: Vector) -> None:
    """Write a row behind those of its kind. If it is too weak, the next one overwrites it."""
    kind, place = np.uint64(row), np.uint64(rows.taken[np.uint64(row)])
    strength = lane_sum(absolute(early) + absolute(late))
    store(rows.ticks, (row, rows.taken[kind] * RUN_TICKS), early)
    store(rows.ticks, (row, rows.taken[kind] * RUN_TICKS + LANES), late)
    rows.strength[kind, place], rows.block[kind, place] = strength, block
    rows.taken[kind] += strength > rows.least[kind]


@step
def _take_block(charge: Floats3, rows: Rows, block: int) -> None:
    """Take the rows of a block [modes, modes, ticks], with the sum over all modes as mode 0.

    On each axis, that sum is the charge itself, and it is even.
    """
    modes = len(charge)
    all_early = all_late = filled(0.0)
    for i in range(modes):
        sum_early, sum_late = load(charge, (i, 0, 0)), load(charge, (i, 0, LANES))
        for j in range(1, modes):
            early, late = load(charge, (i, j, 0)), load(charge, (i, j, LANES))
            sum_early, sum_late = sum_early + early, sum_late + late
            following = ((modes + i) * modes + j) * RUN_TICKS  # the same row of the next block
            prefetch(charge, following)
            prefetch(charge, following + LANES)
            if i:
                _take_row(rows, i * modes + j, block, early, late)
        if i:
            _take_row(rows, i * modes, block, sum_early, sum_late)
        all_early, all_late = all_early + sum_early, all_late + sum_late
    _take_row(rows, 0, block, all_early, all_late)
    for j in range(1, modes):
        sum_early = sum_late = filled(0.0)
        for i in range(modes):
            sum_early += load(charge, (i, j, 0))
            sum_late += load(charge, (i, j, LANES))
        _take_row(rows, j, block, sum_early, sum_late)


@step
def _add_row(row: int, matrices: Matrices, rows: Rows, sums: Floats2) -> None:
    """Add what one kind of row gives to the `sums` of a round of blocks, which end in a spare."""
    sources, targets, count = rows.sources, rows.targets, rows.taken[row]
    strengths, blocks, columns = rows.strength[row], rows.block[row], sums.shape[1]
    for place in range(count):
        sources[place], targets[place] = place * RUN_TICKS, blocks[place] * columns
    for matrix in range(matrices.first[row], matrices.first[row + 1]):
        # Each matrix needs more charge than the last, so the lists only shrink.
        least, listed, count = matrices.needed_from[matrix], count, 0
        for entry in range(listed):
            source = sources[entry]
            sources[np.uint64(count)], targets[np.uint64(count)] = source, targets[entry]
            count += strengths[np.uint64(source // RUN_TICKS)] > least
        if count == 0:
            return
        pad_lists(sources, targets, count, (len(sums) - 1) * columns)
        out = flat(sums)[matrices.column[matrix] :]
        add_products(
            sources, targets, count, rows.ticks[row], matrices.values[matrix], RUN_TICKS, out
        )


@step
def _mirror(amplitudes: Floats1, mirrors: Ints2) -> None:
    """Turn even and odd parts into a pad (even + odd) and its mirror image (even - odd)."""
    for pair in range(len(mirrors)):
        first, second = mirrors[pair, 0], mirrors[pair, 1]
        even, odd = load(amplitudes, first), load(amplitudes, second)
        store(amplitudes, first, even + odd)
        store(amplitudes, second, even - odd)


@kernel
def block_amplitudes(
    charge: Floats4,
    matrices: Matrices,
    offsets: Offsets,
    rows: Rows,
    amplitudes: Floats2,
    reaches: Bytes2,
) -> None:
    """Each block's `amplitudes` on every pad: a[w] = Σ_row Σ_t Q[row, t] · M[row, t, w].

    `amplitudes` has room for one more block. `reaches` [blocks, offsets] gets whether a block
    induces anything on a pad: if so, it has some of the leading waveforms.
    """
    size = rows.strength.shape[1] - 1
    for first in range(0, len(charge), size):
        stop = min(first + size, len(charge))
        rows.taken[:] = 0
        for block in range(first, stop):
            _take_block(charge[block], rows, block - first)
        sums = amplitudes[first : stop + 1]
        clear(flat(sums))
        for row in range(len(rows.taken)):
            _add_row(row, matrices, rows, sums)
        for block in range(first, stop):
            _mirror(amplitudes[block], matrices.mirrors)
            for offset in range(len(offsets.column)):
                leading = load(amplitudes, (block, offsets.column[offset]))
                reaches[block, offset] = lane_max(absolute(leading)) > 0
