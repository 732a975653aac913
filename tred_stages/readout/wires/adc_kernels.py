"""The compiled kernel that digitises wires, as `WireAdc` does in torch, and gives the same counts.

Noise is first drawn from a table and filtered in float32. The rare sample that then lies too near
the edge between two counts is drawn and filtered again, exactly.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tred_stages.compiled.arrays import Doubles1, Doubles2, Floats1, Floats2, Ints1
from tred_stages.compiled.kernel import kernel, step
from tred_stages.compiled.noise import derive, normal
from tred_stages.compiled.vector import LANES, filled, load, load_one, store

type Counts2 = Annotated[NDArray[np.uint16], np.uint16, 2]

QUANTILE_BITS = 15  # The leading bits of a key choose its interval in the table of quantiles.
_FRACTION_BITS = 23  # The next ones give its place within that interval.
_FRACTION_STEP = np.float32(2.0**-_FRACTION_BITS)
STRETCH = 1024  # samples that are done together, a multiple of _BUNCH
_BUNCH = 4 * LANES  # samples that are filtered together


class Tables(NamedTuple):
    """What is the same for all rows."""

    quantiles: Floats1  # of the normal law, at the intervals' edges; NaN in its tails
    rough_filters: Floats2  # [filters, taps] counts
    filters: Doubles2  # the same in full precision
    doubts: Doubles1  # [filters] counts by which the rough noise may be wrong
    top: int  # the ADC's highest count


class Rows(NamedTuple):
    """The rows of samples to digitise."""

    key: Ints1  # of the channel's noise in its event
    first: Ints1  # sample
    filter: Ints1
    baseline: Doubles1  # counts
    signal: Doubles2  # [rows, samples] counts; or no rows, if there is no signal


class Room(NamedTuple):
    """Working space for one stretch."""

    keys: Ints1  # [STRETCH + taps]
    white: Floats1  # [STRETCH + taps]
    noise: Floats1  # [STRETCH]
    level: Doubles1  # [STRETCH]


@step
def _draw(key: int, first: int, count: int, quantiles: Floats1, room: Room) -> None:
    """white[n] ≈ the normal number of sample first + n, interpolated between quantiles."""
    keys, white = room.keys, room.white
    for n in range(count):
        keys[n] = derive(key, first + n)
    for n in range(count):
        bits = np.uint64(keys[n]) ^ np.uint64(1 << 63)  # in the order of the signed keys
        interval = bits >> np.uint64(64 - QUANTILE_BITS)
        fraction = (bits << np.uint64(QUANTILE_BITS)) >> np.uint64(64 - _FRACTION_BITS)
        low, high = quantiles[interval], quantiles[interval + np.uint64(1)]
        value = low + (high - low) * (np.float32(np.int32(fraction)) * _FRACTION_STEP)
        white[n] = normal(keys[n]) if np.isnan(value) else value


@step
def _filter(filters: Floats2, kind: int, count: int, room: Room) -> None:
    """noise[s] = Σ_j filter[j] · white[s + taps - 1 - j], for whole bunches of samples."""
    taps = filters.shape[1]
    for start in range(0, count, _BUNCH):
        a = b = c = d = filled(0.0)
        for j in range(taps):
            tap, at = load_one(filters, (kind, j)), start + taps - 1 - j
            a += tap * load(room.white, at)
            b += tap * load(room.white, at + LANES)
            c += tap * load(room.white, at + 2 * LANES)
            d += tap * load(room.white, at + 3 * LANES)
        store(room.noise, start, a)
        store(room.noise, start + LANES, b)
        store(room.noise, start + 2 * LANES, c)
        store(room.noise, start + 3 * LANES, d)


@step
def _exact_noise(keys: Ints1, filters: Doubles2, kind: int, sample: int) -> float:
    """The sum of `_filter` for one sample, in float64."""
    taps, total = filters.shape[1], 0.0
    for j in range(taps):
        total += filters[kind, j] * normal(keys[sample + taps - 1 - j])
    return total


@step
def _rounded(level: float, top: int) -> np.int32:
    return np.int32(min(max(np.rint(level), 0.0), top))


@kernel
def digitise(rows: Rows, tables: Tables, room: Room, adc: Counts2) -> None:
    """adc[r, s] = round(baseline + signal + noise), within the ADC's range."""
    taps, samples = tables.filters.shape[1], adc.shape[1]
    level, noise = room.level, room.noise
    for row in range(len(adc)):
        kind, baseline = rows.filter[row], rows.baseline[row]
        sure = 0.5 - tables.doubts[kind]  # A level within this of a whole count has that count.
        for start in range(0, samples, STRETCH):
            count, counts = min(STRETCH, samples - start), adc[row, start:]
            if taps:
                first = rows.first[row] + start - (taps - 1)
                _draw(rows.key[row], first, count + taps - 1, tables.quantiles, room)
            _filter(tables.rough_filters, kind, count, room)
            for n in range(count):
                level[n] = baseline
            if len(rows.signal):
                signal = rows.signal[row, start:]
                for n in range(count):
                    level[n] += signal[n]

            doubtful = 0
            for n in range(count):
                rough = level[n] + noise[n]
                counts[n] = _rounded(rough, tables.top)
                doubtful += abs(rough - np.rint(rough)) > sure
            for n in range(count if doubtful else 0):
                rough = level[n] + noise[n]
                if abs(rough - np.rint(rough)) > sure:
                    exact = level[n] + _exact_noise(room.keys, tables.filters, kind, n)
                    counts[n] = _rounded(exact, tables.top)
