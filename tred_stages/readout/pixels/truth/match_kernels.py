"""The compiled kernel that finds what each segment's blocks induced during each hit."""

import math
from typing import NamedTuple

from tred_stages.compiled.arrays import Bytes2, Doubles2, Floats1, Floats2, Floats3, Ints1, Ints2
from tred_stages.compiled.kernel import kernel, step
from tred_stages.compiled.vector import LANES, filled, lane_sum, load
from tred_stages.convolve.pixels.amplitude_kernels import Offsets
from tred_stages.sparse.ticks import BLOCK_TICKS, RUN_TICKS

_SETTLED = 1e-5  # A term with a smaller weight is left out.
_ON_EDGE = 1e-4  # ticks; a time so near to a tick's edge lies on it


class Curves(NamedTuple):
    """Each waveform's charge before each tick [halves, ticks + 1, waveforms]."""

    induced: Floats3
    amplified: Floats3  # as it is behind the front end's rise time
    rise_ticks: float


class Charge(NamedTuple):
    """Blocks of charge, in which each segment is kept apart."""

    # [n, 6] the segment, the key of the pixel, its z, the first tick, the birth, and the pixel's y
    corners: Ints2
    amplitudes: Floats2
    reaches: Bytes2
    electrons: Floats1


class Targets(NamedTuple):
    """Hits, in the order of their pads."""

    keys: Ints1
    ends: Doubles2  # [n, 3] the last reset, and the start and end of the integration, in ticks
    side: int  # A pad's key is that of its plane, plus y × side + z.
    offset_at: Ints2  # [2 reach + 1, 2 reach + 1] the number of each offset


class Pairs(NamedTuple):
    """Room for the pairs of a hit and a segment. Those that find none are only counted."""

    labels: Ints2  # [n, 2] the hit and the segment
    amounts: Doubles2  # [n, 2] what the segment induced, and what it had drifting nearby
    latest: Ints1  # [hits] the latest pair of each; -1 at first


@step
def _by_time(table: Floats2, elapsed: float, on_pad: Floats1, first: int, stop: int) -> float:
    """Σ amplitude · curve after so many ticks. Within a tick the current is constant."""
    elapsed = min(elapsed, len(table) - 1)
    tick = math.floor(elapsed + _ON_EDGE)
    within, total = elapsed - tick, filled(0.0)
    for waveform in range(first, stop, LANES):
        curve = load(table, (tick, waveform))
        if within > _ON_EDGE:
            curve += (load(table, (tick + 1, waveform)) - curve) * within
        total += curve * load(on_pad, waveform - first)
    return lane_sum(total)


@step
def _integrated(
    curves: Curves,
    half: int,
    times: tuple[float, float, float],
    on_pad: Floats1,
    first: int,
    stop: int,
) -> float:
    """What the amplifier's output gains from `since` to `until`, of the charge since the `reset`.

    gain = A(until) - A(since) - (I(reset) - A(reset)) · share
    share = exp((reset - since)/τ) - exp((reset - until)/τ)

    I is the induced charge, and A what the amplifier shows of it, with the rise time τ.
    """
    reset, since, until = times
    share = 1.0 if since == reset else 0.0
    if curves.rise_ticks:
        share = math.exp((reset - since) / curves.rise_ticks) if since > reset else 1.0
        share -= math.exp(max((reset - until) / curves.rise_ticks, -100.0))
    amplified, induced = curves.amplified[half], curves.induced[half]
    charge = _by_time(amplified, until, on_pad, first, stop)
    if since > 0:
        charge -= _by_time(amplified, since, on_pad, first, stop)
    if reset > 0 and share > _SETTLED:
        lag = _by_time(induced, reset, on_pad, first, stop)
        charge -= share * (lag - _by_time(amplified, reset, on_pad, first, stop))
    return charge


@step
def _first_from(keys: Ints1, key: int) -> int:
    """The place of the first of the ascending `keys` that is not below `key`."""
    low, high = 0, len(keys)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if keys[middle] < key else (low, middle)
    return low


@step
def _induced(
    charge: Charge,
    block: int,
    offset: int,
    ends: Doubles2,
    hit: int,
    offsets: Offsets,
    curves: Curves,
) -> tuple[bool, float]:
    """Whether a block lasts into a hit on the pad at `offset`, and what it induces during that."""
    tick, birth = charge.corners[block, 3], charge.corners[block, 4]
    start = tick - tick % BLOCK_TICKS
    # Like a reset, a birth takes away all that would have come before it.
    born = float(max(birth, start) - start)
    reset, since = max(ends[hit, 0] - start, born), max(ends[hit, 1] - start, born)
    until = max(ends[hit, 2] - start, born)
    if until <= since or since >= curves.amplified.shape[1] - 1:
        return False, 0.0
    if not charge.reaches[block, offset]:
        return True, 0.0
    first, column = offsets.waveform[offset], offsets.column[offset]
    stop, on_pad = first + offsets.width[offset], charge.amplitudes[block, column:]
    half = tick // RUN_TICKS % 2
    return True, _integrated(curves, half, (reset, since, until), on_pad, first, stop)


@kernel
def match_blocks(
    charge: Charge,
    targets: Targets,
    offsets: Offsets,
    curves: Curves,
    pairs: Pairs,
) -> int:
    """List what each segment induced during each hit near it, and return the number of pairs."""
    corners, keys, reach = charge.corners, targets.keys, len(targets.offset_at) // 2
    count = first = own_pairs = 0
    while first < len(corners):
        segment, key, z, y = (
            corners[first, 0],
            corners[first, 1],
            corners[first, 2],
            corners[first, 5],
        )
        if first and segment != corners[first - 1, 0]:
            own_pairs = count
        stop = first + 1
        while stop < len(corners) and corners[stop, 1] == key and corners[stop, 0] == segment:
            stop += 1
        for dy in range(max(-reach, -y), min(reach + 1, targets.side - y)):
            row = key + dy * targets.side
            hit = _first_from(keys, row + max(-reach, -z))
            while hit < len(keys) and keys[hit] < row + min(reach + 1, targets.side - z):
                offset = targets.offset_at[dy + reach, keys[hit] - row + reach]
                induced = drifting = 0.0
                for block in range(first, stop):
                    met, electrons = _induced(
                        charge, block, offset, targets.ends, hit, offsets, curves
                    )
                    induced += electrons
                    drifting += charge.electrons[block] * met
                if drifting:
                    pair = pairs.latest[hit]
                    if pair < own_pairs:
                        pair, pairs.latest[hit], count = count, count, count + 1
                    if pair < len(pairs.labels):
                        pairs.labels[pair, 0], pairs.labels[pair, 1] = hit, segment
                        pairs.amounts[pair, 0] += induced
                        pairs.amounts[pair, 1] += drifting
                hit += 1
        first = stop
    return count
