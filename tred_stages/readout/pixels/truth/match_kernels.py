"""The compiled kernel that finds what each segment's blocks induced during each hit."""

import math
from typing import NamedTuple

from tred_stages.compiled.arrays import Bytes2, Doubles2, Floats1, Floats2, Floats3, Ints1, Ints2
from tred_stages.compiled.kernel import kernel, step
from tred_stages.compiled.vector import LANES, filled, lane_sum, load
from tred_stages.convolve.pixels.amplitude_kernels import Offsets
from tred_stages.sparse.row_kernels import are_equal
from tred_stages.sparse.ticks import BLOCK_TICKS, RUN_TICKS

_SEGMENT, _KEY, _Y, _Z, _TICK, _BIRTH = range(6)  # the columns of a block's corner
_SETTLED = 1e-5  # A term with a smaller weight is left out.
_FORGOTTEN = -100.0  # an exponent below which nothing counts, and `exp` gets slow
_ON_EDGE = 1e-4  # ticks; a time so near to a tick's edge lies on it


class Curves(NamedTuple):
    """Each waveform's charge before each tick [halves, ticks + 1, waveforms]."""

    induced: Floats3  # an `Amplifier`'s I: the charge that it has got
    amplified: Floats3  # its A: what it shows of that charge, behind its rise time
    rise_ticks: float
    leak: float  # the tick over the leak time; 0 without a leak
    emptied: bool  # whether a hit begins with an empty integrator, though nothing resets it


class Charge(NamedTuple):
    """Blocks of charge, in which each segment is kept apart."""

    corners: Ints2  # [n, 6] the segment; the pixel's key, y and z; the first tick, and the birth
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
def _kept(ticks: float, leak: float) -> float:
    """The share of a charge that the leak leaves after so many `ticks`."""
    return math.exp(max(-leak * ticks, _FORGOTTEN)) if leak and ticks > 0 else 1.0


@step
def _by_time(
    table: Floats2, elapsed: float, leak: float, on_pad: Floats1, first: int, stop: int
) -> float:
    """Σ amplitude · curve after so many ticks. Within a tick the current is constant."""
    kept = _kept(elapsed - (len(table) - 1), leak)
    elapsed = min(elapsed, len(table) - 1)
    tick = math.floor(elapsed + _ON_EDGE)
    within, total = elapsed - tick, filled(0.0)
    for waveform in range(first, stop, LANES):
        curve = load(table, (tick, waveform))
        if within > _ON_EDGE:
            curve += (load(table, (tick + 1, waveform)) - curve) * within
        total += curve * load(on_pad, waveform - first)
    return lane_sum(total) * kept


@step
def _integrated(
    curves: Curves,
    half: int,
    times: tuple[float, float, float],
    on_pad: Floats1,
    first: int,
    stop: int,
) -> float:
    """A hit's charge H(until) - carried·H(since), as `amplifier.py` defines it. That is

    A(until) - carried·A(since) + I(reset)·leaked - (I(reset) - A(reset))·shown

    `leaked` and `shown` are the shares of the reset's charge, and of its lag, that fade in the hit.
    """
    reset, since, until = times
    amplified, induced, leak = curves.amplified[half], curves.induced[half], curves.leak
    carried = _kept(until - since, leak) if curves.emptied else 1.0
    leaked = carried * _kept(since - reset, leak) - _kept(until - reset, leak)
    shown = carried if since == reset else 0.0
    if curves.rise_ticks:
        fade = 1 / curves.rise_ticks
        shown = carried * _kept(since - reset, fade) - _kept(until - reset, fade)
    charge = _by_time(amplified, until, leak, on_pad, first, stop)
    if since > 0:
        charge -= carried * _by_time(amplified, since, leak, on_pad, first, stop)
    if reset > 0 and abs(shown) + abs(leaked) > _SETTLED:
        charge += (leaked - shown) * _by_time(induced, reset, leak, on_pad, first, stop)
        charge += shown * _by_time(amplified, reset, leak, on_pad, first, stop)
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
    tick, birth = charge.corners[block, _TICK], charge.corners[block, _BIRTH]
    start = tick - tick % BLOCK_TICKS
    # Like a reset, a birth takes away all that would have come before it.
    born = float(max(birth, start) - start)
    reset, since = max(ends[hit, 0] - start, born), max(ends[hit, 1] - start, born)
    until = max(ends[hit, 2] - start, born)
    # A burst's later hits lose what leaks of any charge since the reset.
    counts_from = reset if curves.leak and not curves.emptied else since
    if until <= since or counts_from >= curves.amplified.shape[1] - 1:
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
        segment, key = corners[first, _SEGMENT], corners[first, _KEY]
        y, z = corners[first, _Y], corners[first, _Z]
        if first and segment != corners[first - 1, _SEGMENT]:
            own_pairs = count
        stop = first + 1
        # A pixel beyond the anode's edge shares its key with a pad, so y and z are compared too.
        while stop < len(corners) and are_equal(corners, first, stop, _TICK):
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
                            pairs.amounts[pair, 0] = pairs.amounts[pair, 1] = 0
                    if pair < len(pairs.labels):
                        pairs.labels[pair, 0], pairs.labels[pair, 1] = hit, segment
                        pairs.amounts[pair, 0] += induced
                        pairs.amounts[pair, 1] += drifting
                hit += 1
        first = stop
    return count
