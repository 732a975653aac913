"""The compiled step that turns the amplitudes of sums into their signals.

Most of a signal is the slow rise while the charge is still far away. That part has only a few
*shapes*, however many waveforms a band has. So it is formed in two small products, from amplitudes
to shapes and from shapes to time. Only the rest takes every waveform.
"""

from typing import NamedTuple

import numpy as np

from tred_stages.compiled.arrays import (
    Bytes1,
    Bytes3,
    Floats1,
    Floats2,
    Floats3,
    Floats4,
    Ints1,
    Ints2,
)
from tred_stages.compiled.kernel import step
from tred_stages.compiled.products import add_products, pad_lists
from tred_stages.compiled.vector import LANES, clear, flat
from tred_stages.convolve.pixels.pad_kernels import TICK
from tred_stages.sparse.ticks import RUN_TICKS


class Waveforms(NamedTuple):
    """The waveforms of all bands. Within a band, the more important ones come first.

    A signal is a row of vectors: the ticks of the sharp spans, the coarse ticks, a vector of zeros,
    and for each band the weights of its shapes.
    """

    values: Floats3  # [halves, vectors of a signal, waveforms × LANES]
    has_values: Bytes3  # [halves, bands, vectors of a signal]
    shapes: Floats4  # [halves, bands, vectors of a signal, shapes × LANES]
    has_shapes: Bytes3  # [halves, bands, vectors of a signal]
    shape_counts: Ints2  # [halves, bands]
    bands: Ints1  # [bands + 1] the first waveform of each
    sharp_spans: Ints2  # [halves, sharp spans] which spans those are
    sharp_in: Ints2  # [halves, bands] a bit for each of those spans that a band has ticks in
    smooth_spans: int  # those that hold any coarse charge
    refinement: Floats2  # [SPAN, BLOCK_TICKS] from a span's coarse ticks to its ticks
    accumulated: Floats3  # [halves, ticks + 1, waveforms] the charge before each tick
    swing: Floats1  # [waveforms] the largest difference between two values of `accumulated`
    negligible: float  # electrons; a band's last waveforms are left out if they swing less


class Sums(NamedTuple):
    """Sums in the order of their corners."""

    corners: Ints2  # [n, 6] event, plane, y, z, tick, birth
    amplitudes: Floats2  # [n, waveforms]


class Room(NamedTuple):
    """Room for a round of signals that is small enough for the CPU's cache."""

    signals: Floats2  # [sums + a spare, the vectors of a signal]
    sources: Ints1  # [sums + TOGETHER] the lists of `add_products`
    targets: Ints1
    span: Floats1  # [BLOCK_TICKS]


@step
def _multiply(
    rows: Floats1, terms: int, table: Floats2, first: int, used: Bytes1, count: int, room: Room
) -> None:
    """Add to the listed signals their `rows` times a `table`, from its column `first` on."""
    signals = flat(room.signals)
    pad_lists(room.sources, room.targets, count, len(signals) - room.signals.shape[1])
    for vector in range(len(used)):
        if used[vector]:
            matrix, out = table[vector, first:], signals[vector * LANES :]
            add_products(room.sources, room.targets, count, rows, matrix, terms, out)


@step
def _add_band(
    sums: Sums, numbers: Ints1, lengths: Ints2, band: int, half: int, waves: Waveforms, room: Room
) -> None:
    """Add one band to the signals of the sums that begin in one `half` of a span."""
    first, width = waves.bands[band], room.signals.shape[1]
    for length in range(LANES, waves.bands[band + 1] - first + 1, LANES):
        count = 0
        for place in range(len(numbers)):
            number = numbers[place]
            room.sources[np.uint64(count)] = number * sums.amplitudes.shape[1] + first
            room.targets[np.uint64(count)] = place * width
            in_half = sums.corners[np.uint64(number), TICK] // RUN_TICKS % 2 == half
            count += in_half & (lengths[place, band] == length)
        used = waves.has_values[half, band]
        _multiply(
            flat(sums.amplitudes), length, waves.values[half], first * LANES, used, count, room
        )

    count, weights = 0, width - (len(waves.bands) - 1 - band) * LANES
    for place in range(len(numbers)):
        room.sources[np.uint64(count)] = place * width + weights
        room.targets[np.uint64(count)] = place * width
        in_half = sums.corners[np.uint64(numbers[place]), TICK] // RUN_TICKS % 2 == half
        count += in_half & (lengths[place, band] > 0)
    shapes, used = waves.shapes[half, band], waves.has_shapes[half, band]
    _multiply(flat(room.signals), waves.shape_counts[half, band], shapes, 0, used, count, room)


@step
def combine(sums: Sums, numbers: Ints1, lengths: Ints2, waves: Waveforms, room: Room) -> None:
    """The signal of some sums, before the cut at their birth: Σ amplitude · waveform.

    `numbers` lists the sums, and `lengths` [sums, bands] how many waveforms each of them needs.
    """
    clear(flat(room.signals[: len(numbers)]))
    clear(room.signals[-1])
    for band in range(len(waves.bands) - 1):
        for half in range(2):
            _add_band(sums, numbers, lengths, band, half, waves, room)
