"""The compiled kernels that take a pad's amplitudes to its current, as `waveform_blocks` does.

A *sum* is a pad's amplitudes for one run of ticks and one birth. A run begins in either *half* of a
span of BLOCK_TICKS, and the tables count time from the start of that span.
"""

from typing import NamedTuple

import numpy as np

from tred_stages.compiled.arrays import Doubles1, Floats1, Ints1, Ints2
from tred_stages.compiled.kernel import kernel, step
from tred_stages.compiled.vector import LANES, absolute, add_to, clear, filled, lane_sum, load
from tred_stages.convolve.pixels.pad_kernels import BIRTH, TICK
from tred_stages.convolve.pixels.signal_kernels import Room, Sums, Waveforms, combine
from tred_stages.sparse.row_kernels import are_equal
from tred_stages.sparse.tick_kernels import refine_span
from tred_stages.sparse.ticks import BLOCK_TICKS, COARSE_BLOCK, RUN_TICKS, SPAN

_SPANS_PER_BLOCK = COARSE_BLOCK // SPAN


class Plan(NamedTuple):
    """The sums whose signals are formed, in order, and what `list_blocks` has found for each."""

    number: Ints1  # [m] among the sums
    lengths: Ints2  # [m, bands] how many of each band's waveforms it needs
    sharp_in: Ints1  # [m] a bit for each sharp span in which it has ticks
    blocks: Ints2  # [m, 4] where its pad's fine blocks begin and end, and then its coarse ones


class Output(NamedTuple):
    """Blocks of current of one kind, fine or coarse."""

    corners: Ints2  # [blocks, 5] event, plane, y, z, first tick
    number: Ints1  # [blocks] that tick, in lengths of a block
    values: Floats1  # of all blocks, one after another, and a spare vector


@step
def _since_birth(corner: Ints1, waves: Waveforms) -> tuple[int, int, int]:
    """A sum's first span, the half that it begins in, and its ticks before birth."""
    span, ticks = corner[TICK] // BLOCK_TICKS, waves.accumulated.shape[1] - 1
    unborn = min(max(corner[BIRTH], span * BLOCK_TICKS) - span * BLOCK_TICKS, ticks)
    return span, corner[TICK] // RUN_TICKS % 2, unborn


@kernel
def bound_pads(sums: Sums, waves: Waveforms, starts: Ints1, swings: Doubles1) -> tuple[int, float]:
    """Find where each pad's sums start, and bound it. Returns the pads, and all their final charge.

    Between any two times a pad's charge changes by at most its swing: Σ |amplitude| · swing, over
    its sums and waveforms. That holds with the cut at birth, which only stops a waveform a while.
    """
    pads, total, last = 0, 0.0, waves.accumulated.shape[1] - 1
    for number in range(len(sums.corners)):
        if number == 0 or not are_equal(sums.corners, number - 1, number, TICK):
            starts[pads], swings[pads] = number, 0.0
            pads += 1
        _, half, unborn = _since_birth(sums.corners[number], waves)
        swing = charge = filled(0.0)
        for waveform in range(0, sums.amplitudes.shape[1], LANES):
            amplitude = load(sums.amplitudes, (number, waveform))
            swing += absolute(amplitude) * load(waves.swing, waveform)
            after = load(waves.accumulated, (half, last, waveform))
            charge += amplitude * (after - load(waves.accumulated, (half, unborn, waveform)))
        swings[pads - 1] += lane_sum(swing)
        total += lane_sum(charge)
    starts[pads] = len(sums.corners)
    return pads, total


@step
def _length(amplitudes: Floats1, band: int, waves: Waveforms) -> int:
    """How many of a band's waveforms a sum needs, in whole vectors."""
    first, length, rest = waves.bands[band], 0, filled(0.0)
    for waveform in range(waves.bands[band + 1] - LANES, first - 1, -LANES):
        rest += absolute(load(amplitudes, waveform)) * load(waves.swing, waveform)
        # The very first vector holds the collected charge, of which none is negligible.
        length += LANES * (lane_sum(rest) > (waves.negligible if waveform else 0.0))
    return length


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
def _name_blocks(output: Output, first: int, stop: int, pad: Ints1, size: int) -> None:
    for block in range(first, stop):
        for column in range(TICK):
            output.corners[block, column] = pad[column]
        output.corners[block, TICK] = output.number[block] * size


@kernel
def list_blocks(
    sums: Sums, pads: Ints2, waves: Waveforms, plan: Plan, fine: Output, coarse: Output
) -> tuple[int, int]:
    """List the blocks of some pads, and `plan` their sums. Returns how many of each kind there are.

    `pads` [n, 2] has the first sum of each, and the one after its last.
    """
    planned = fine_stop = coarse_stop = 0
    for pad in range(len(pads)):
        first_planned, fine_first, coarse_first = planned, fine_stop, coarse_stop
        listed = (0, 0)  # the coarse blocks of the previous sum, which the next one often shares
        for number in range(pads[pad, 0], pads[pad, 1]):
            start, half, unborn = _since_birth(sums.corners[number], waves)
            bits = 0
            for band in range(len(waves.bands) - 1):
                length = _length(sums.amplitudes[number], band, waves)
                plan.lengths[planned, band] = length
                bits |= waves.sharp_in[half, band] * (length > 0)
            plan.number[planned], plan.sharp_in[planned] = number, bits
            planned += 1

            whole = -(-unborn // BLOCK_TICKS)  # the first span that needs no cut
            if unborn % BLOCK_TICKS and whole <= waves.smooth_spans:
                fine_stop = _include(start + whole - 1, fine.number, fine_first, fine_stop)
            for sharp, span in enumerate(waves.sharp_spans[half]):
                if bits >> sharp & 1 and span >= unborn // BLOCK_TICKS:
                    fine_stop = _include(start + span, fine.number, fine_first, fine_stop)
            end = (start + waves.smooth_spans - 1) // _SPANS_PER_BLOCK + 1
            wanted = ((start + whole) // _SPANS_PER_BLOCK, end)
            if whole < waves.smooth_spans and wanted != listed:
                listed = wanted
                for block in range(*wanted):
                    coarse_stop = _include(block, coarse.number, coarse_first, coarse_stop)
        for blocks in plan.blocks[first_planned:planned]:
            blocks[0], blocks[1] = fine_first, fine_stop
            blocks[2], blocks[3] = coarse_first, coarse_stop
        corner = sums.corners[pads[pad, 0]]
        _name_blocks(fine, fine_first, fine_stop, corner, BLOCK_TICKS)
        _name_blocks(coarse, coarse_first, coarse_stop, corner, COARSE_BLOCK)
    return fine_stop, coarse_stop


@step
def _find(number: int, numbers: Ints1, first: int, stop: int) -> int:
    """The place of a block among the ascending `numbers[first:stop]`, by bisection."""
    count = stop - first
    while count > 1:
        half = count >> 1
        first += half * (numbers[np.uint64(first + half)] <= number)
        count -= half
    return first


@step
def _add_ticks(ticks: Floats1, unborn: int, values: Floats1, block: int) -> None:
    """Add a span's `ticks` to a fine block, without the first `unborn`."""
    for tick in range(min(unborn, BLOCK_TICKS)):
        ticks[tick] = 0
    for tick in range(0, BLOCK_TICKS, LANES):
        add_to(values, block * BLOCK_TICKS + tick, load(ticks, tick))


@step
def _add_signal(
    signal: Floats1,
    corner: Ints1,
    bits: int,
    blocks: Ints1,
    waves: Waveforms,
    scratch: Floats1,
    fine: Output,
    coarse: Output,
) -> None:
    """Add a sum's signal, from its birth on, to its pad's `blocks`.

    A smooth span within which the charge is born is refined to ticks, so that the cut is exact.
    """
    start, half, unborn = _since_birth(corner, waves)
    for sharp, span in enumerate(waves.sharp_spans[half]):
        if bits >> sharp & 1 and span >= unborn // BLOCK_TICKS:
            block = _find(start + span, fine.number, blocks[0], blocks[1])
            _add_ticks(
                signal[sharp * BLOCK_TICKS :], unborn - span * BLOCK_TICKS, fine.values, block
            )

    smooth = signal[waves.sharp_spans.shape[1] * BLOCK_TICKS :]
    whole = -(-unborn // BLOCK_TICKS)
    if unborn % BLOCK_TICKS and whole <= waves.smooth_spans:
        clear(scratch)
        refine_span(smooth, (whole - 1) * SPAN, waves.refinement, scratch, 0)
        block = _find(start + whole - 1, fine.number, blocks[0], blocks[1])
        _add_ticks(scratch, unborn % BLOCK_TICKS, fine.values, block)
    if whole < waves.smooth_spans:
        first_block, within = divmod(start + whole, _SPANS_PER_BLOCK)
        block = _find(first_block, coarse.number, blocks[2], blocks[3])
        shift = block * COARSE_BLOCK + (within - whole) * SPAN
        # The last vector may run past the pad's blocks, but adds only zeros there.
        for at in range(whole * SPAN, waves.smooth_spans * SPAN, LANES):
            add_to(coarse.values, shift + at, load(smooth, at))


@kernel
def fill_blocks(
    sums: Sums, plan: Plan, waves: Waveforms, room: Room, fine: Output, coarse: Output
) -> None:
    """Write the values of the listed blocks. A pad's current is the sum of its sums' signals."""
    size, fine_done, coarse_done = len(room.signals) - 1, 0, 0
    for first in range(0, len(plan.number), size):
        stop = min(first + size, len(plan.number))
        combine(sums, plan.number[first:stop], plan.lengths[first:stop], waves, room)
        fine_end = plan.blocks[stop - 1, 1] * BLOCK_TICKS
        coarse_end = plan.blocks[stop - 1, 3] * COARSE_BLOCK + LANES
        clear(fine.values[fine_done:fine_end])
        clear(coarse.values[coarse_done:coarse_end])
        fine_done, coarse_done = fine_end, coarse_end
        for at in range(first, stop):
            signal, corner = room.signals[at - first], sums.corners[plan.number[at]]
            bits, blocks = plan.sharp_in[at], plan.blocks[at]
            _add_signal(signal, corner, bits, blocks, waves, room.span, fine, coarse)
