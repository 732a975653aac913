"""The compiled steps that take a pad's blocks of current to its level in each clock cycle.

They do the work of `timeline` and `front_end`. A pad's signal is taken one *stretch* at a time:
blocks that no long silence parts. Nothing can trigger between two stretches.
"""

import math
from typing import NamedTuple

import numpy as np

from tred_stages.compiled.arrays import Doubles1, Floats1, Floats2, Ints1, Ints2
from tred_stages.compiled.kernel import kernel, rare_step, step
from tred_stages.compiled.vector import (
    LANES,
    absolute,
    add_to,
    clear,
    filled,
    lane_max,
    lane_sum,
    load,
    maximum,
)
from tred_stages.sparse.row_kernels import are_equal
from tred_stages.sparse.tick_kernels import refine_span
from tred_stages.sparse.ticks import BLOCK_TICKS, COARSE_BLOCK, COARSE_TICKS, NEVER, SPAN

_USUAL_RATIO = 2  # ticks in a clock cycle, by default
_SETTLED = 1e-12  # the share of its charge within which a level has come to rest
FORGOTTEN = 1e-9  # electrons; less is dropped before it becomes a slow, denormal number
_TIME = 4  # the column of a corner after event, plane, y and z
_COARSE_BLOCK_TICKS = COARSE_BLOCK * COARSE_TICKS


class Signal(NamedTuple):
    """A `Current`, with the most that each of its blocks can add to a pad's charge."""

    fine_corners: Ints2
    fine: Floats2
    fine_gain: Floats1
    coarse_corners: Ints2
    coarse: Floats2
    coarse_gain: Floats1
    refinement: Floats2  # [SPAN, BLOCK_TICKS] from a span's coarse ticks to its ticks


class Stretch(NamedTuple):
    """Consecutive blocks of one pad."""

    fine_stop: int
    coarse_stop: int
    start: int  # its first tick
    end: int  # the tick after its last
    onset: int  # the first tick in which the charge may pass the floor, or NEVER


@step
def _compare(first: Ints1, second: Ints1) -> int:
    """Negative, zero or positive, as the pad of one corner comes before, is, or follows another."""
    for axis in range(_TIME):
        if first[axis] != second[axis]:
            return -1 if first[axis] < second[axis] else 1
    return 0


@step
def _gain(values: Floats1, rise: Floats1, fall: Floats1) -> float:
    """Σ rise·max(value, 0) + fall·max(-value, 0): no less than a block's positive ticks sum to."""
    total = filled(0.0)
    for at in range(0, len(values), LANES):
        charge = load(values, at)
        total += maximum(charge, 0.0) * load(rise, 0) + maximum(0.0 - charge, 0.0) * load(fall, 0)
    return lane_sum(total)


@kernel
def is_binned(corners: Ints2, size: int) -> bool:
    """Whether the blocks' times are multiples of `size`, and ascend within each pad."""
    is_bad = False
    for block in range(len(corners)):
        is_bad |= corners[block, _TIME] & (size - 1) != 0
        if block and corners[block, _TIME] <= corners[block - 1, _TIME]:
            is_bad |= are_equal(corners, block - 1, block, _TIME)
    return not is_bad


@kernel
def list_pads(signal: Signal, factors: Floats2, pads: Ints2, blocks: Ints2, gains: Doubles1) -> int:
    """List the `pads` [n, 4], their first `blocks` [n + 1, 2] of each kind, and their `gains`.

    A gain bounds how far a pad's charge can rise. `factors` [4, LANES] are those of `_gain`, for
    fine and then for coarse ticks. Returns the number of pads.
    """
    fine_corners, coarse_corners = signal.fine_corners, signal.coarse_corners
    count = fine = coarse = 0
    while fine < len(fine_corners) or coarse < len(coarse_corners):
        is_fine = coarse == len(coarse_corners) or (
            fine < len(fine_corners) and _compare(fine_corners[fine], coarse_corners[coarse]) <= 0
        )
        pad = fine_corners[fine] if is_fine else coarse_corners[coarse]
        for axis in range(_TIME):
            pads[count, axis] = pad[axis]
        blocks[count, 0], blocks[count, 1], gains[count] = fine, coarse, 0.0
        while fine < len(fine_corners) and _compare(fine_corners[fine], pad) == 0:
            signal.fine_gain[fine] = _gain(signal.fine[fine], factors[0], factors[1])
            gains[count] += signal.fine_gain[fine]
            fine += 1
        while coarse < len(coarse_corners) and _compare(coarse_corners[coarse], pad) == 0:
            signal.coarse_gain[coarse] = _gain(signal.coarse[coarse], factors[2], factors[3])
            gains[count] += signal.coarse_gain[coarse]
            coarse += 1
        count += 1
    blocks[count, 0], blocks[count, 1] = fine, coarse
    return count


@rare_step
def next_stretch(
    signal: Signal, fine: int, coarse: int, stops: Ints1, silence: int, room: float
) -> Stretch:
    """The stretch from these blocks on, which `silence` ticks without a block end.

    `stops` are the ends of the pad's blocks. The pad's charge is `room` below its floor.
    """
    start = end = onset = NEVER
    while fine < stops[0] or coarse < stops[1]:
        fine_tick = signal.fine_corners[fine, _TIME] if fine < stops[0] else NEVER
        coarse_tick = NEVER
        if coarse < stops[1]:
            coarse_tick = signal.coarse_corners[coarse, _TIME] * COARSE_TICKS
        tick = min(fine_tick, coarse_tick)
        if start == NEVER:
            start = end = tick
        elif tick > end + silence:
            break
        if fine_tick <= coarse_tick:
            end, room = max(end, tick + BLOCK_TICKS), room - signal.fine_gain[fine]
            fine += 1
        else:
            end, room = max(end, tick + _COARSE_BLOCK_TICKS), room - signal.coarse_gain[coarse]
            coarse += 1
        if room < 0:
            onset = min(onset, tick)
    return Stretch(fine, coarse, start, end, onset)


@step
def _sum(values: Floats1) -> float:
    total = filled(0.0)
    for at in range(0, len(values), LANES):
        total += load(values, at)
    return lane_sum(total)


@rare_step
def fill_ticks(
    signal: Signal, fine: int, coarse: int, stretch: Stretch, first: int, ticks: Floats1
) -> float:
    """Write a stretch's charge from the tick `first` on, and return the charge before that.

    `first` is the start of a span, and `ticks` reaches from there to the stretch's end.
    """
    earlier = 0.0
    clear(ticks)
    for block in range(fine, stretch.fine_stop):
        to = signal.fine_corners[block, _TIME] - first
        if to < 0:
            earlier += _sum(signal.fine[block])
            continue
        for tick in range(0, BLOCK_TICKS, LANES):
            add_to(ticks, to + tick, load(signal.fine, (block, tick)))
    for block in range(coarse, stretch.coarse_stop):
        values, start = signal.coarse[block], signal.coarse_corners[block, _TIME] * COARSE_TICKS
        if start + _COARSE_BLOCK_TICKS <= first:
            earlier += _sum(values)
            continue
        for at in range(0, COARSE_BLOCK, SPAN):
            to = start + at * COARSE_TICKS - first
            if to >= 0:
                refine_span(values, at, signal.refinement, ticks, to)
            else:
                for number in range(at, at + SPAN):
                    earlier += values[number]
    return earlier


@step
def without_silence(ticks: Floats1) -> int:
    """The length of `ticks` without the vectors of zeros at their end."""
    length = len(ticks)
    while length and lane_max(absolute(load(ticks, length - LANES))) == 0:
        length -= LANES
    return length


@rare_step
def integrate(
    ticks: Floats1,
    edge: float,
    ticks_per_cycle: float,
    arrived: float,
    memory: float,
    level: Doubles1,
) -> float:
    """Write the amplifier's `level` at the end of each cycle, and return all that has arrived.

    level[c] = memory · level[c - 1] + (1 - memory) · (the charge that has arrived by the end of c)

    The first cycle ends `edge` ticks after the start of `ticks`, and the charge `arrived` came long
    before. A tick's charge is spread evenly over it.
    """
    shown, tick, cycle = arrived, 0, 0
    if ticks_per_cycle == _USUAL_RATIO and edge == 0:  # the same sums, without interpolation
        level[0] = shown
        # Two cycles at a time, so that each step waits less for the one before.
        for pair in range(len(ticks) // 4):
            first = np.float64(ticks[4 * pair]) + ticks[4 * pair + 1]
            second = np.float64(ticks[4 * pair + 2]) + ticks[4 * pair + 3]
            early = (1 - memory) * (arrived + first)
            arrived += first + second
            level[2 * pair + 1] = memory * shown + early
            shown = memory * memory * shown + (memory * early + (1 - memory) * arrived)
            level[2 * pair + 2] = shown
        tick, cycle = len(ticks), len(ticks) // _USUAL_RATIO + 1
    while tick < len(ticks):
        end = edge + cycle * ticks_per_cycle
        while tick < min(math.floor(end), len(ticks)):
            arrived += ticks[tick]
            tick += 1
        by_end = arrived
        if tick < len(ticks) and end > tick:
            by_end += (end - tick) * ticks[tick]
        shown = memory * shown + (1 - memory) * by_end
        level[cycle] = shown
        cycle += 1
    while cycle < len(level) and abs(shown - arrived) > _SETTLED * (1 + abs(arrived)):
        shown = memory * shown + (1 - memory) * arrived
        level[cycle] = shown
        cycle += 1
    level[cycle:] = arrived
    return arrived


@rare_step
def leak_away(unleaked: Doubles1, held: float, leak: float, level: Doubles1) -> None:
    """Write the `level` of an amplifier that leaks, and that has `held` in the first cycle.

    level[c] = exp(-leak) · level[c - 1] + unleaked[c] - unleaked[c - 1]
    """
    kept = math.exp(-leak)
    level[0] = held
    for cycle in range(1, len(level)):
        held = kept * held + (unleaked[cycle] - unleaked[cycle - 1])
        level[cycle] = held = held if abs(held) > FORGOTTEN else 0.0
