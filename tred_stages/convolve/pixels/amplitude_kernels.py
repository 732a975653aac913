"""The compiled kernels that take blocks of charge to the amplitudes of waveforms on each pad.

They apply the matrices of `response.pixels.bands`, regrouped by `KernelTables`. A *row* is the
charge of one pair of modes during a block's ticks. A *group* is one pad of the first quadrant, and
one parity of rows (even or odd, in y and in z). The pad's mirror images differ only by signs.
"""

from __future__ import annotations

from typing import NamedTuple

from tred_stages.compiled.arrays import Bytes2, Floats1, Floats2, Floats3, Floats4, Ints1, Ints2
from tred_stages.compiled.kernel import kernel, step
from tred_stages.compiled.vector import LANES, absolute, filled, lane_sum, load, load_one, store
from tred_stages.sparse.ticks import RUN_TICKS

_EMPTY = 0.01  # electrons; the ticks at either end of a block that hold less are passed over
_STRIDE = 4  # ticks that are passed over together


class Matrices(NamedTuple):
    """What one electron in each row and tick adds to each group's amplitudes."""

    values: Floats1  # each group's [rows, RUN_TICKS, waveforms], one after another
    start: Ints1  # [groups] in `values`
    parity: Ints1  # [groups]
    pad: Ints1  # [groups] its number in the quadrant
    column: Ints1  # [groups] where its amplitudes begin among a block's
    vectors: Ints1  # [groups] how many vectors of waveforms it has
    # [groups, rows, vectors] the electrons in a row from which on that vector is needed
    needed_from: Floats3


class Offsets(NamedTuple):
    """The pads that a block reaches, each as a signed sum of the groups of its mirror image."""

    y: Ints1  # [offsets] pixels from the block
    z: Ints1
    pad: Ints1  # [offsets] the number of its image in the first quadrant
    first_group: Ints1  # [offsets] the groups of that pad are consecutive
    groups: Ints1  # [offsets] how many those are
    signs: Floats2  # [offsets, 4] for each of them
    waveform: Ints1  # [offsets] where the waveforms of its band begin, among those of all bands


class Workspace(NamedTuple):
    """Room for a round of blocks, few enough to stay in the CPU's cache."""

    rows: Floats3  # [blocks, parity and row, RUN_TICKS]
    strength: Floats2  # [parity and row, blocks] the sum of a row's magnitudes
    ticks: Ints2  # [blocks, 2] the range of those that hold charge
    chosen: Ints1  # [blocks]


@step
def _row_of(i: int, j: int, half: int) -> int:
    """Rows are ordered by parity. On each axis the even modes are the first `half`."""
    odd_y, odd_z = int(i >= half), int(j >= half)
    return ((2 * odd_y + odd_z) * half + i - odd_y * half) * half + j - odd_z * half


@step
def _take_rows(charge: Floats3, space: Workspace, slot: int) -> None:
    """Copy a block [modes, modes, ticks], with the sum over all modes in place of mode 0.

    On each axis, that sum is the charge itself, and it is even.
    """
    modes = len(charge)
    half, rows = modes // 2, space.rows
    for tick in range(0, RUN_TICKS, LANES):
        for j in range(modes):
            over_y = load(charge, (0, j, tick))
            for i in range(1, modes):
                values = load(charge, (i, j, tick))
                store(rows, (slot, _row_of(i, j, half), tick), values)
                over_y += values
            store(rows, (slot, _row_of(0, j, half), tick), over_y)
        for i in range(modes):
            over_z = filled(0.0)
            for j in range(modes):
                over_z += load(rows, (slot, _row_of(i, j, half), tick))
            store(rows, (slot, _row_of(i, 0, half), tick), over_z)
    for row in range(modes * modes):
        size = absolute(load(rows, (slot, row, 0))) + absolute(load(rows, (slot, row, LANES)))
        space.strength[row, slot] = lane_sum(size)


@step
def _is_empty(charge: Floats1, tick: int) -> bool:
    total = 0.0
    for each in range(tick, tick + _STRIDE):
        total += abs(charge[each])
    return total < _EMPTY


@step
def _find_ticks(space: Workspace, slot: int) -> None:
    charge = space.rows[slot, 0]
    first, stop = 0, RUN_TICKS
    while first + _STRIDE < stop and _is_empty(charge, first):
        first += _STRIDE
    while first + _STRIDE < stop and _is_empty(charge, stop - _STRIDE):
        stop -= _STRIDE
    if space.strength[0, slot] < RUN_TICKS:  # Of so little charge, the rest would be a real share.
        first, stop = 0, RUN_TICKS
    space.ticks[slot, 0], space.ticks[slot, 1] = first, stop


@step
def _add_one_vector(
    row: Floats1, first: int, stop: int, matrix: Floats1, at: int, width: int, out: Floats1, to: int
) -> None:
    """out[to + w] += Σ_t row[t] · matrix[at + t·width + w], for one vector of w."""
    a, b, c, d = load(out, to), filled(0.0), filled(0.0), filled(0.0)
    for tick in range(first, stop, 4):  # Four sums hide the time that an addition takes.
        place = at + tick * width
        a += load_one(row, tick) * load(matrix, place)
        b += load_one(row, tick + 1) * load(matrix, place + width)
        c += load_one(row, tick + 2) * load(matrix, place + 2 * width)
        d += load_one(row, tick + 3) * load(matrix, place + 3 * width)
    store(out, to, (a + b) + (c + d))


@step
def _add_four_vectors(
    row: Floats1, first: int, stop: int, matrix: Floats1, at: int, width: int, out: Floats1, to: int
) -> None:
    """The sum of `_add_one_vector`, for four vectors of w."""
    a, b = load(out, to), load(out, to + LANES)
    c, d = load(out, to + 2 * LANES), load(out, to + 3 * LANES)
    for tick in range(first, stop):
        charge, place = load_one(row, tick), at + tick * width
        a += charge * load(matrix, place)
        b += charge * load(matrix, place + LANES)
        c += charge * load(matrix, place + 2 * LANES)
        d += charge * load(matrix, place + 3 * LANES)
    store(out, to, a)
    store(out, to + LANES, b)
    store(out, to + 2 * LANES, c)
    store(out, to + 3 * LANES, d)


@step
def _add_group(
    group: int, matrices: Matrices, space: Workspace, amplitudes: Floats2, reaches: Bytes2
) -> None:
    """Add one group's amplitudes to a round of blocks, from the rows that matter in each."""
    rows, vectors = matrices.needed_from.shape[1], matrices.vectors[group]
    width, column, pad = vectors * LANES, matrices.column[group], matrices.pad[group]
    for number in range(rows):
        row, needed_from = (
            matrices.parity[group] * rows + number,
            matrices.needed_from[group, number],
        )
        strengths, least, count = space.strength[row], needed_from[0], 0
        for slot in range(len(amplitudes)):
            space.chosen[count] = slot
            count += int(strengths[slot] > least)
        at = matrices.start[group] + number * RUN_TICKS * width
        for slot in space.chosen[:count]:
            reaches[slot, pad] = 1
            first, stop = space.ticks[slot, 0], space.ticks[slot, 1]
            charge, out, done = space.rows[slot, row], amplitudes[slot], 0
            while done < vectors and strengths[slot] > needed_from[done]:
                place, to = at + done * LANES, column + done * LANES
                if done + 4 <= vectors and strengths[slot] > needed_from[done + 2]:
                    _add_four_vectors(charge, first, stop, matrices.values, place, width, out, to)
                    done += 4
                else:
                    _add_one_vector(charge, first, stop, matrices.values, place, width, out, to)
                    done += 1


@kernel
def block_amplitudes(
    charge: Floats4, matrices: Matrices, space: Workspace, amplitudes: Floats2, reaches: Bytes2
) -> None:
    """Each block's `amplitudes` in every group: a[w] = Σ_row Σ_t Q[row, t] · M[row, t, w].

    `reaches` [blocks, pads of the quadrant] must come as zeros. It gets 1 where a block induces
    anything.
    """
    size = len(space.rows)
    for first in range(0, len(charge), size):
        stop = min(first + size, len(charge))
        for block in range(first, stop):
            _take_rows(charge[block], space, block - first)
            _find_ticks(space, block - first)
            for column in range(0, amplitudes.shape[1], LANES):
                store(amplitudes, (block, column), filled(0.0))
        for group in range(len(matrices.start)):
            _add_group(group, matrices, space, amplitudes[first:stop], reaches[first:stop])


@step
def add_on_pad(
    amplitudes: Floats1, offset: int, matrices: Matrices, offsets: Offsets, out: Floats1
) -> None:
    """Add to `out` [waveforms of all bands] what a block's `amplitudes` give at `offset`."""
    first, to = offsets.first_group[offset], offsets.waveform[offset]
    width, column = matrices.vectors[first] * LANES, matrices.column[first]
    for waveform in range(0, width, LANES):
        total = load(out, to + waveform)
        for group in range(offsets.groups[offset]):
            sign = load_one(offsets.signs, (offset, group))
            total += sign * load(amplitudes, column + group * width + waveform)
        store(out, to + waveform, total)


class Neighbours(NamedTuple):
    """Which of a batch's blocks each pad sees."""

    pad_starts: Ints1  # [pads + 1] in `pixel` and `offset`
    pixel: Ints1  # a pixel that has blocks
    offset: Ints1  # where the pad lies from that pixel
    pixel_starts: Ints1  # [pixels + 1] among the blocks
    moment: Ints1  # [blocks] the rank of each block's tick and birth


@step
def _sort(values: Ints1) -> None:
    """Shell's sort, in place. Most lists here are short, and nearly in order."""
    gap = 1
    while gap < len(values) // 9:
        gap = 3 * gap + 1
    while gap:
        for place in range(gap, len(values)):
            value = values[place]
            while place >= gap and values[place - gap] > value:
                values[place] = values[place - gap]
                place -= gap
            values[place] = value
        gap //= 3


@kernel
def sum_by_pad(
    amplitudes: Floats2,
    reaches: Bytes2,
    neighbours: Neighbours,
    matrices: Matrices,
    offsets: Offsets,
    labels: Ints2,
    sums: Floats2,
    sum_of: Ints1,
) -> int:
    """Sum the blocks' amplitudes for each pad and moment, and return the number of such `sums`.

    `labels` [2, sums] gets their pads and moments, in order. `sum_of` [moments] must come as -1.
    """
    count, starts = 0, neighbours.pixel_starts
    for pad in range(len(neighbours.pad_starts) - 1):
        first = count
        seen = range(neighbours.pad_starts[pad], neighbours.pad_starts[pad + 1])
        for pair in seen:
            pixel, image = neighbours.pixel[pair], offsets.pad[neighbours.offset[pair]]
            for block in range(starts[pixel], starts[pixel + 1]):
                moment = neighbours.moment[block]
                if reaches[block, image] and sum_of[moment] < first:
                    sum_of[moment], labels[1, count] = first, moment
                    count += 1
        _sort(labels[1][first:count])
        for number in range(first, count):
            labels[0, number], sum_of[labels[1, number]] = pad, number
            for waveform in range(0, sums.shape[1], LANES):
                store(sums, (number, waveform), filled(0.0))
        for pair in seen:
            pixel, offset = neighbours.pixel[pair], neighbours.offset[pair]
            for block in range(starts[pixel], starts[pixel + 1]):
                if reaches[block, offsets.pad[offset]]:
                    out = sums[sum_of[neighbours.moment[block]]]
                    add_on_pad(amplitudes[block], offset, matrices, offsets, out)
    return count
