"""The compiled kernels that take a pad's amplitudes to its current, as `waveform_blocks` does.

A *sum* is a pad's amplitudes for one run of ticks and one birth. A run begins in either *half* of a
span of BLOCK_TICKS, and the tables count time from the start of that span.
"""

from __future__ import annotations

from typing import NamedTuple

from tred_stages.compiled.arrays import Doubles1, Floats1, Floats2, Floats3, Ints1, Ints2
from tred_stages.compiled.kernel import kernel, step
from tred_stages.compiled.vector import LANES, absolute, filled, lane_sum, load, load_one, store
from tred_stages.sparse.ticks import BLOCK_TICKS, COARSE_BLOCK, RUN_TICKS, SPAN

TICK, BIRTH = 4, 5  # columns of a sum's corner, after event, plane, y and z
_SPANS_PER_BLOCK = COARSE_BLOCK // SPAN
STRETCH = 4 * LANES  # values that are formed together: a span's ticks, or so many coarse ticks


class Waveforms(NamedTuple):
    """The waveforms of all bands."""

    fine: Floats3  # [halves, waveforms, sharp spans × BLOCK_TICKS]
    sharp_spans: Ints2  # [halves, sharp spans] which spans those are
    sharp_in: Ints2  # [halves, waveforms] a bit for each of those spans in which it has ticks
    coarse: Floats3  # [halves, waveforms, coarse ticks], padded to whole stretches
    smooth_spans: int  # those that hold any coarse charge
    refinement: Floats2  # [SPAN, BLOCK_TICKS] from a span's coarse ticks to its ticks
    accumulated: Floats3  # [halves, ticks + 1, waveforms] the charge before each tick
    swing: Floats1  # [waveforms] the largest difference between two values of `accumulated`
    negligible: float  # electrons; a waveform that swings less is left out


class Rows(NamedTuple):
    """Blocks of current that are being written."""

    pad: Ints1  # the first sum of each block's pad
    number: Ints1  # its time, in lengths of a block
    values: Floats1  # of all blocks, one after another


class Workspace(NamedTuple):
    """Room for one sum."""

    waveform: Ints1  # those that count
    amplitude: Floats1  # of each of them
    smooth: Floats1  # the coarse ticks, then one vector of zeros
    ticks: Floats1  # of one span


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
def _choose(amplitudes: Floats1, waves: Waveforms, space: Workspace) -> int:
    """List the waveforms of a sum that are not negligible, and return how many they are."""
    count = 0
    for first in range(0, len(amplitudes), LANES):
        if lane_sum(absolute(load(amplitudes, first))) > 0:
            for waveform in range(first, first + LANES):
                space.waveform[count], space.amplitude[count] = waveform, amplitudes[waveform]
                count += int(abs(amplitudes[waveform]) * waves.swing[waveform] > waves.negligible)
    return count


@step
def _sharp_bits(amplitudes: Floats1, half: int, waves: Waveforms) -> int:
    """A bit for each sharp span in which a sum has ticks. A vector's waveforms are of one band."""
    bits = 0
    for first in range(0, len(amplitudes), LANES):
        if lane_sum(absolute(load(amplitudes, first))) > 0:
            bits |= waves.sharp_in[half, first]
    return bits


@step
def _combine(table: Floats2, at: int, count: int, space: Workspace, out: Floats1, to: int) -> None:
    """out[to + k] = Σ amplitude · table[waveform, at + k], for a STRETCH of k."""
    a, b, c, d = filled(0.0), filled(0.0), filled(0.0), filled(0.0)
    for number in range(count):
        waveform, amplitude = space.waveform[number], load_one(space.amplitude, number)
        a += amplitude * load(table, (waveform, at))
        b += amplitude * load(table, (waveform, at + LANES))
        c += amplitude * load(table, (waveform, at + 2 * LANES))
        d += amplitude * load(table, (waveform, at + 3 * LANES))
    store(out, to, a)
    store(out, to + LANES, b)
    store(out, to + 2 * LANES, c)
    store(out, to + 3 * LANES, d)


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


@step
def refine_span(coarse: Floats1, at: int, refinement: Floats2, ticks: Floats1, to: int) -> None:
    """Add to `ticks[to:]` the ticks of the span whose coarse ticks begin at `coarse[at]`."""
    for tick in range(0, BLOCK_TICKS, LANES):
        total = load(ticks, to + tick)
        for number in range(SPAN):
            total += load_one(coarse, at + number) * load(refinement, (number, tick))
        store(ticks, to + tick, total)


@kernel
def form_current(
    corners: Ints2,
    amplitudes: Floats2,
    pads: Ints2,
    waves: Waveforms,
    space: Workspace,
    fine: Rows,
    coarse: Rows,
) -> tuple[int, int]:
    """Write the blocks of the `pads` [n, 2], each a range of sums. Returns how many of each kind.

    A pad's current is Σ amplitude · waveform, from each sum's birth on. A smooth span within which
    the charge is born is refined to ticks, so that the cut is exact.
    """
    fine_stop = coarse_stop = 0
    last = waves.accumulated.shape[1] - 1
    for pad in range(len(pads)):
        sums = range(pads[pad, 0], pads[pad, 1])
        fine_first, coarse_first = fine_stop, coarse_stop

        # First, find which blocks the pad has.
        for number in sums:
            start, half, unborn = since_birth(corners[number], last)
            bits = _sharp_bits(amplitudes[number], half, waves)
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
        _clear(fine, fine_first, fine_stop, BLOCK_TICKS, pads[pad, 0])
        _clear(coarse, coarse_first, coarse_stop, COARSE_BLOCK, pads[pad, 0])

        # Then add each sum to them.
        for number in sums:
            start, half, unborn = since_birth(corners[number], last)
            bits = _sharp_bits(amplitudes[number], half, waves)
            count = _choose(amplitudes[number], waves, space)
            for sharp, span in enumerate(waves.sharp_spans[half]):
                if bits >> sharp & 1 and span >= unborn // BLOCK_TICKS:
                    _combine(waves.fine[half], sharp * BLOCK_TICKS, count, space, space.ticks, 0)
                    block = _find(start + span, fine.number, fine_first, fine_stop)
                    _add_ticks(space.ticks, unborn - span * BLOCK_TICKS, fine.values, block)

            born = unborn // BLOCK_TICKS * SPAN  # the first coarse tick of the span of birth
            for at in range(born - born % STRETCH, waves.coarse.shape[2], STRETCH):
                _combine(waves.coarse[half], at, count, space, space.smooth, at)
            whole = -(-unborn // BLOCK_TICKS)
            if unborn % BLOCK_TICKS and whole <= waves.smooth_spans:
                space.ticks[:] = 0
                refine_span(space.smooth, born, waves.refinement, space.ticks, 0)
                block = _find(start + whole - 1, fine.number, fine_first, fine_stop)
                _add_ticks(space.ticks, unborn % BLOCK_TICKS, fine.values, block)
            if whole < waves.smooth_spans:
                first_block, within = divmod(start + whole, _SPANS_PER_BLOCK)
                block = _find(first_block, coarse.number, coarse_first, coarse_stop)
                shift = block * COARSE_BLOCK + (within - whole) * SPAN
                # The last vector may run past the pad's blocks, but adds only zeros there.
                for at in range(whole * SPAN, waves.smooth_spans * SPAN, LANES):
                    total = load(coarse.values, shift + at) + load(space.smooth, at)
                    store(coarse.values, shift + at, total)
    return fine_stop, coarse_stop
