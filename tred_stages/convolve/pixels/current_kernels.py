"""The compiled kernels that take a pad's amplitudes to its current, as `waveform_blocks` does.

A *sum* is a pad's amplitudes for one run of ticks and one birth. A run begins in either *half* of a
span of BLOCK_TICKS, and the tables count time from the start of that span.
"""

from typing import NamedTuple

from tred_stages.compiled.arrays import Doubles1, Floats1, Floats2, Floats3, Floats4, Ints1, Ints2
from tred_stages.compiled.kernel import kernel, step
from tred_stages.compiled.products import TOGETHER, add_products, pad_list
from tred_stages.compiled.vector import (
    LANES,
    absolute,
    filled,
    flat,
    lane_sum,
    load,
    store,
)
from tred_stages.sparse.tick_kernels import refine_span
from tred_stages.sparse.ticks import BLOCK_TICKS, COARSE_BLOCK, RUN_TICKS, SPAN

TICK, BIRTH = 4, 5  # columns of a sum's corner, after event, plane, y and z
_SPANS_PER_BLOCK = COARSE_BLOCK // SPAN


class Waveforms(NamedTuple):
    """The waveforms of all bands."""

    # [halves, vectors of waveforms, vectors of time, LANES × LANES]. Time runs over the ticks of
    # the sharp spans, and then over the coarse ticks.
    values: Floats4
    sharp_spans: Ints2  # [halves, sharp spans] which spans those are
    sharp_in: Ints2  # [halves, vectors of waveforms] a bit for each of those that it has ticks in
    smooth_spans: int  # those that hold any coarse charge
    refinement: Floats2  # [SPAN, BLOCK_TICKS] from a span's coarse ticks to its ticks
    accumulated: Floats3  # [halves, ticks + 1, waveforms] the charge before each tick
    swing: Floats1  # [waveforms] the largest difference between two values of `accumulated`
    negligible: float  # electrons; a vector of waveforms that swings less is left out


class Rows(NamedTuple):
    """Blocks of current that are being written."""

    pad: Ints1  # the first sum of each block's pad
    number: Ints1  # its time, in lengths of a block
    values: Floats1  # of all blocks, one after another


class Signals(NamedTuple):
    """The signals of some sums, before the cut at their birth."""

    values: Floats2  # [sums + 1, time as in `Waveforms.values`, and one vector of zeros]
    sharp_in: Ints1  # [sums] a bit for each sharp span in which it has ticks


@step
def since_birth(corner: Ints1, ticks: int) -> tuple[int, int, int]:
    """A sum's first span, the half that it begins in, and its ticks before birth, up to `ticks`."""
    span = corner[TICK] // BLOCK_TICKS
    unborn = min(max(corner[BIRTH], span * BLOCK_TICKS) - span * BLOCK_TICKS, ticks)
    return span, corner[TICK] // RUN_TICKS % 2, unborn


@kernel
def totals_and_swings(
    corners: Ints2, amplitudes: Floats2, starts: Ints1, waves: Waveforms, swings: Doubles1
) -> float:
    """The charge that all pads end with. `swings` gets a bound for each pad.

    Between any two times a pad's charge changes by at most Σ |amplitude| · swing, over its sums and
    waveforms. That holds with the cut at birth, which only stops a waveform for a while.
    """
    total, last = 0.0, waves.accumulated.shape[1] - 1
    for pad in range(len(swings)):
        swing, charge = filled(0.0), filled(0.0)
        for number in range(starts[pad], starts[pad + 1]):
            _, half, unborn = since_birth(corners[number], last)
            for waveform in range(0, amplitudes.shape[1], LANES):
                amplitude = load(amplitudes, (number, waveform))
                swing += absolute(amplitude) * load(waves.swing, waveform)
                after = load(waves.accumulated, (half, last, waveform))
                charge += amplitude * (after - load(waves.accumulated, (half, unborn, waveform)))
        swings[pad] = lane_sum(swing)
        total += lane_sum(charge)
    return total


@step
def _choose(
    corners: Ints2, amplitudes: Floats2, half: int, vector: int, waves: Waveforms, chosen: Ints1
) -> int:
    """List the sums that begin in `half` and need a `vector` of waveforms. Returns how many."""
    count, swing = 0, load(waves.swing, vector * LANES)
    for number in range(len(corners)):
        size = lane_sum(absolute(load(amplitudes, (number, vector * LANES))) * swing)
        # The first vector holds the total charge, of which none is negligible.
        needed = size > (waves.negligible if vector else 0.0)
        chosen[count] = number
        count += int(needed & (corners[number, TICK] // RUN_TICKS % 2 == half))
    return count


@kernel
def combine_waveforms(
    corners: Ints2, amplitudes: Floats2, waves: Waveforms, chosen: Ints1, signals: Signals
) -> None:
    """Each sum's signal: Σ amplitude · waveform. `amplitudes` has a spare row of zeros at its end.

    The sums are taken in rounds that stay in the CPU's cache; `chosen` is room for one.
    """
    size, width = len(chosen) - TOGETHER, signals.values.shape[1]
    sharp_vectors = waves.sharp_spans.shape[1] * BLOCK_TICKS // LANES
    for first in range(0, len(corners), size):
        stop = min(first + size, len(corners))
        rows, sums = flat(amplitudes[first:]), flat(signals.values[first : stop + 1])
        for place in range(0, len(sums), LANES):
            store(sums, place, filled(0.0))
        for half in range(2):
            for vector in range(waves.values.shape[1]):
                own = corners[first:stop], amplitudes[first:stop]
                count = _choose(own[0], own[1], half, vector, waves, chosen)
                bits = waves.sharp_in[half, vector]
                for number in chosen[:count]:
                    signals.sharp_in[first + number] |= bits
                pad_list(chosen, count, stop - first)
                for time in range(waves.values.shape[2]):
                    if time >= sharp_vectors or bits >> (time * LANES // BLOCK_TICKS) & 1:
                        matrix, out = waves.values[half, vector, time], sums[time * LANES :]
                        factors, length = rows[vector * LANES :], amplitudes.shape[1]
                        add_products(chosen, count, factors, length, matrix, LANES, out, width)


@step
def _include(number: int, numbers: Ints1, first: int, stop: int) -> int:
    """Put a block among the ascending `numbers[first:stop]` if it is new. Returns the new stop."""
    place = stop
    while place > first and numbers[place - 1] > number:
        place -= 1
    if place > first and numbers[place - 1] == number:
        return stop
    for later in range(stop, place, -1):
        numbers[later] = numbers[later - 1]
    numbers[place] = number
    return stop + 1


@step
def _find(number: int, numbers: Ints1, first: int, stop: int) -> int:
    """The place of a block among the ascending `numbers[first:stop]`, by bisection."""
    while stop - first > 1:
        middle = (first + stop) // 2
        first, stop = (middle, stop) if numbers[middle] <= number else (first, middle)
    return first


@step
def _clear(rows: Rows, first: int, stop: int, size: int, pad: int) -> None:
    for block in range(first, stop):
        rows.pad[block] = pad
    for place in range(first * size, stop * size, LANES):
        store(rows.values, place, filled(0.0))


@step
def _add_ticks(ticks: Floats1, unborn: int, values: Floats1, block: int) -> None:
    """Add a span's `ticks` to a fine block, without the first `unborn`."""
    for tick in range(min(unborn, BLOCK_TICKS)):
        ticks[tick] = 0
    for tick in range(0, BLOCK_TICKS, LANES):
        place = block * BLOCK_TICKS + tick
        store(values, place, load(values, place) + load(ticks, tick))


@kernel
def form_current(
    corners: Ints2,
    signals: Signals,
    starts: Ints1,
    waves: Waveforms,
    scratch: Floats1,
    fine: Rows,
    coarse: Rows,
) -> tuple[int, int]:
    """Write the blocks of the pads whose sums begin at `starts`. Returns how many of each kind.

    A pad's current is the sum of its signals, each from its birth on. A smooth span within which
    the charge is born is refined to ticks, so that the cut is exact.
    """
    fine_stop = coarse_stop = 0
    last = waves.accumulated.shape[1] - 1
    for pad in range(len(starts) - 1):
        sums = range(starts[pad], starts[pad + 1])
        fine_first, coarse_first = fine_stop, coarse_stop

        # First, find which blocks the pad has.
        for number in sums:
            start, half, unborn = since_birth(corners[number], last)
            bits = signals.sharp_in[number]
            whole = -(-unborn // BLOCK_TICKS)  # the first span that needs no cut
            if unborn % BLOCK_TICKS and whole <= waves.smooth_spans:
                fine_stop = _include(start + whole - 1, fine.number, fine_first, fine_stop)
            for sharp, span in enumerate(waves.sharp_spans[half]):
                if bits >> sharp & 1 and span >= unborn // BLOCK_TICKS:
                    fine_stop = _include(start + span, fine.number, fine_first, fine_stop)
            if whole < waves.smooth_spans:
                end = (start + waves.smooth_spans - 1) // _SPANS_PER_BLOCK + 1
                for block in range((start + whole) // _SPANS_PER_BLOCK, end):
                    coarse_stop = _include(block, coarse.number, coarse_first, coarse_stop)
        _clear(fine, fine_first, fine_stop, BLOCK_TICKS, starts[pad])
        _clear(coarse, coarse_first, coarse_stop, COARSE_BLOCK, starts[pad])

        # Then add each sum to them.
        for number in sums:
            start, half, unborn = since_birth(corners[number], last)
            bits = signals.sharp_in[number]
            signal = signals.values[number]
            for sharp, span in enumerate(waves.sharp_spans[half]):
                if bits >> sharp & 1 and span >= unborn // BLOCK_TICKS:
                    ticks = signal[sharp * BLOCK_TICKS :]
                    block = _find(start + span, fine.number, fine_first, fine_stop)
                    _add_ticks(ticks, unborn - span * BLOCK_TICKS, fine.values, block)

            smooth = signal[waves.sharp_spans.shape[1] * BLOCK_TICKS :]
            whole = -(-unborn // BLOCK_TICKS)
            if unborn % BLOCK_TICKS and whole <= waves.smooth_spans:
                scratch[:] = 0
                refine_span(smooth, (whole - 1) * SPAN, waves.refinement, scratch, 0)
                block = _find(start + whole - 1, fine.number, fine_first, fine_stop)
                _add_ticks(scratch, unborn % BLOCK_TICKS, fine.values, block)
            if whole < waves.smooth_spans:
                first_block, within = divmod(start + whole, _SPANS_PER_BLOCK)
                block = _find(first_block, coarse.number, coarse_first, coarse_stop)
                shift = block * COARSE_BLOCK + (within - whole) * SPAN
                # The last vector may run past the pad's blocks, but adds only zeros there.
                for at in range(whole * SPAN, waves.smooth_spans * SPAN, LANES):
                    total = load(coarse.values, shift + at) + load(smooth, at)
                    store(coarse.values, shift + at, total)
    return fine_stop, coarse_stop
