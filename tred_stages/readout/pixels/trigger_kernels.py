"""The compiled kernel that steps each pad through its clock cycles, as `Larpix` and `Qpix` do."""

import math
from typing import NamedTuple

import numpy as np

from tred_stages.compiled.arrays import Doubles1, Doubles2, Floats1, Ints1, Ints2
from tred_stages.compiled.kernel import kernel, rare_step, step
from tred_stages.compiled.noise import derive, least_uniform, normal, reaches, uniform
from tred_stages.readout.pixels.draws import PURPOSES, Draw
from tred_stages.readout.pixels.level_kernels import (
    FORGOTTEN,
    Signal,
    fill_ticks,
    integrate,
    leak_away,
    next_stretch,
    without_silence,
)
from tred_stages.sparse.ticks import BLOCK_TICKS, NEVER

_GLANCE = 32  # cycles for which one bound shows whether, and by which draws, a pad can cross


class Scheme(NamedTuple):
    """What all pads share. Times are in clock cycles."""

    key: int  # of the noise
    ticks_per_cycle: float
    memory: float  # the share of a charge that the amplifier still holds back a cycle later
    settle: int  # after which it has followed any charge
    leak: float  # the clock's cycle over the leak time; 0 without a leak
    window: int  # the live window
    still: int  # without a change, after which a signal counts as ended
    change: float  # electrons by which a current must move the level within either of those spans
    margin: int  # from a crossing until the pad compares again, at most
    samples: int  # of each trigger
    interval: int  # between two of them
    quantum: float  # the electrons of a Q-Pix's timestamp; 0 for LArPix


class Pads(NamedTuple):
    """The pads that may trigger, and their electronics. Noise is 0 where it is switched off."""

    place: Ints2  # [n, 4] event, TPC, iy, iz
    first: Ints2  # [n, 2] the first fine and coarse block
    stop: Ints2  # [n, 2] the blocks after the last
    floor: Doubles1
    threshold: Doubles1
    reset_noise: Doubles1
    charge_noise: Doubles1
    threshold_noise: Doubles1
    hold_cycles: Ints1
    reset_cycles: Ints1
    busy_cycles: Ints1
    periodic_reset_cycles: Ints1


class Found(NamedTuple):
    """Room for hits. Those that find none are only counted."""

    # [n, 5] the pad; the cycles of the sample, its start, and the last reset; 1 if noise tipped it
    cycles: Ints2
    charges: Doubles2  # [n, 2] the hit's own, and the reading that the ADC gets


class Reset(NamedTuple):
    """A pad's last reset. It loses all that had arrived: what the level showed, and its lag."""

    cycle: int  # its last one
    arrived: float  # electrons by its end, less what has leaked away by the cycle `dated`
    dated: int  # `cycle`, or for a reset in a silence the first cycle of the next stretch
    lag: float  # the part of `arrived` that the level had yet to show
    value: float  # the noise that it left
    number: int  # counts the resets after a crossing


class Levels(NamedTuple):
    """A stretch of a pad's level, as if it were never reset."""

    values: Doubles1
    unleaked: Doubles1  # `values` as they would be without a leak
    first: int  # the cycle of the first value
    begin: int  # the first cycle that may be live
    end: int  # the cycle after the last one that may be


@rare_step
def _noise(key: int, purpose: Draw, counter: int, width: float) -> float:
    return width * normal(derive(key, counter * PURPOSES + purpose.value)) if width else 0.0


@step
def _rise(levels: Levels, cycle: int, span: int) -> float:
    """What the current has added to the level in the `span` of cycles up to `cycle`."""
    at = max(0, cycle - levels.first)
    return levels.unleaked[at] - levels.unleaked[max(0, at - span)]


@step
def _has_moved(levels: Levels, cycle: int, span: int, scheme: Scheme) -> bool:
    """Whether a current has moved the level lately. The leak alone is no move."""
    return abs(_rise(levels, cycle, span)) > scheme.change


@step
def _kept(cycles: int, scheme: Scheme) -> float:
    """The share of a charge that the leak leaves after so many `cycles`."""
    return math.exp(-scheme.leak * cycles) if scheme.leak else 1.0


@step
def _reset_at(levels: Levels, cycle: int, value: float, count: int, scheme: Scheme) -> Reset:
    """The reset that ends with `cycle`. lag = the last rise × memory / (exp(-leak) - memory)."""
    dated = max(cycle, levels.first)
    lag = _rise(levels, cycle, 1) * scheme.memory / (_kept(1, scheme) - scheme.memory)
    return Reset(cycle, levels.values[dated - levels.first] + lag, dated, lag, value, count)


@step
def _lost(reset: Reset, cycle: int, scheme: Scheme) -> float:
    """What the leak would have left, by a later `cycle`, of the charge that a reset took."""
    return reset.arrived * _kept(cycle - reset.dated, scheme)


@step
def _unshown(reset: Reset, cycle: int, scheme: Scheme) -> float:
    """The part of a reset's lag that the level has yet to show in a later `cycle`."""
    age = cycle - reset.cycle
    return reset.lag * scheme.memory ** float(age) if age <= scheme.settle else 0.0


@step
def _charge(levels: Levels, cycle: int, reset: Reset, scheme: Scheme) -> float:
    """The noiseless charge since the last `reset` that the amplifier shows in a `cycle`."""
    level = levels.values[cycle - levels.first]
    return level - _lost(reset, cycle, scheme) + _unshown(reset, cycle, scheme)


@rare_step
def _held(levels: Levels, cycle: int, reset: Reset, scheme: Scheme) -> float:
    """The amplifier's output in a `cycle`, with no noise but what the last `reset` left."""
    return _charge(levels, cycle, reset, scheme) + reset.value


@rare_step
def _periodic(
    levels: Levels, cycle: int, reset: Reset, key: int, pad: int, pads: Pads, scheme: Scheme
) -> tuple[Reset, int]:
    """The last reset of either kind before `cycle`, and the cycle of the next periodic one.

    Those come in the cycles that equal the pad's key modulo its period, after the comparison.
    """
    period = pads.periodic_reset_cycles[pad]
    if period == 0:
        return reset, NEVER
    latest = cycle - 1 - (cycle - 1 - key % period) % period
    if latest > reset.cycle:
        value = _noise(key, Draw.PERIODIC_RESET, latest, pads.reset_noise[pad])
        reset = _reset_at(levels, latest, value, reset.number, scheme)
    return reset, latest + period


@step
def _record(found: Found, hit: int, cycles: tuple[int, ...], charge: float, reading: float) -> None:
    if hit < len(found.cycles):
        for column in range(len(cycles)):
            found.cycles[hit, column] = cycles[column]
        found.charges[hit, 0], found.charges[hit, 1] = charge, reading


@step
def _most_charge(levels: Levels, start: int, stop: int, reset: Reset, scheme: Scheme) -> float:
    """A bound on `_charge` in the cycles from `start` up to `stop`."""
    values, first, last = levels.values, start - levels.first, stop - 1 - levels.first
    early = late = -math.inf
    for inward in range((stop - start + 1) // 2):  # from both ends, so that two maxima overlap
        early = max(early, values[np.uint64(first + inward)])
        late = max(late, values[np.uint64(last - inward)])
    lost = min(_lost(reset, start, scheme), _lost(reset, stop, scheme))
    return max(early, late) - lost + max(0.0, _unshown(reset, start, scheme))


@step
def _crossing(
    levels: Levels,
    begin: int,
    end: int,
    reset: Reset,
    key: int,
    pad: int,
    pads: Pads,
    scheme: Scheme,
) -> int:
    """The first live cycle from `begin` on in which charge + noise ≥ threshold, or else `end`."""
    width = math.hypot(pads.charge_noise[pad], pads.threshold_noise[pad])
    floor, threshold = pads.floor[pad], pads.threshold[pad] - reset.value
    for start in range(begin, end, _GLANCE):
        stop = min(start + _GLANCE, end)
        most = _most_charge(levels, start, stop, reset, scheme)
        if most <= floor:
            continue
        least = least_uniform(width, threshold - most)
        for cycle in range(start, stop):
            draw = derive(key, cycle * PURPOSES + Draw.COMPARISON.value)
            if uniform(draw) >= least and _has_moved(levels, cycle, scheme.window, scheme):
                charge = _charge(levels, cycle, reset, scheme)
                if charge > floor and reaches(draw, width, threshold - charge):
                    return cycle
    return end


@rare_step
def _larpix(
    levels: Levels,
    reset: Reset,
    key: int,
    pad: int,
    pads: Pads,
    scheme: Scheme,
    found: Found,
    hits: int,
) -> tuple[Reset, int]:
    """Crossing, hold, sample and reset, through one stretch. Returns the last reset, and `hits`."""
    cycle = levels.begin
    while cycle < levels.end:
        reset, due = _periodic(levels, cycle, reset, key, pad, pads, scheme)
        end = min(levels.end, due + 1)
        cycle = _crossing(levels, cycle, end, reset, key, pad, pads, scheme)
        if cycle == end:
            continue
        has_ended = not _has_moved(levels, cycle, scheme.still, scheme)
        tipped = int(has_ended and _held(levels, cycle, reset, scheme) < pads.threshold[pad])
        cycle += pads.hold_cycles[pad]
        jitter = _noise(key, Draw.SAMPLE_THRESHOLD, cycle, pads.threshold_noise[pad])
        since, before, blind = reset.cycle, 0.0, pads.reset_cycles[pad]
        for sample in range(scheme.samples):
            cycle += scheme.interval if sample else 0
            reading = _held(levels, cycle, reset, scheme)
            reading += _noise(key, Draw.SAMPLE_CHARGE, cycle, pads.charge_noise[pad])
            if sample == 0 and reading < pads.threshold[pad] + jitter:
                break
            _record(
                found, hits, (pad, cycle, since, reset.cycle, tipped), reading - before, reading
            )
            hits, since, before = hits + 1, cycle, reading
            blind = max(blind, pads.busy_cycles[pad])
        value = _noise(key, Draw.RESET, reset.number + 1, pads.reset_noise[pad])
        reset = _reset_at(levels, cycle + pads.reset_cycles[pad], value, reset.number + 1, scheme)
        cycle += blind + 1
    return _periodic(levels, levels.end, reset, key, pad, pads, scheme)[0], hits


@rare_step
def _qpix(
    levels: Levels,
    last: Reset,
    key: int,
    pad: int,
    pads: Pads,
    scheme: Scheme,
    found: Found,
    hits: int,
) -> tuple[Reset, int]:
    """A timestamp for each quantum, through one stretch. `last` stands for the latest of them."""
    width = math.hypot(pads.charge_noise[pad], pads.threshold_noise[pad])
    floor, quantum = pads.floor[pad], scheme.quantum
    removed, kept = _lost(last, levels.begin - 1, scheme), _kept(1, scheme)
    for cycle in range(levels.begin, levels.end):
        if scheme.leak:
            removed = removed * kept if removed > FORGOTTEN else 0.0
        charge = levels.values[np.uint64(cycle - levels.first)] - removed
        if charge > floor and _has_moved(levels, cycle, scheme.window, scheme):
            draw = derive(key, cycle * PURPOSES + Draw.COMPARISON.value)
            if reaches(draw, width, quantum - charge - last.value):
                crossed = math.floor((charge + width * normal(draw) + last.value) / quantum)
                count = max(1, min(crossed, math.ceil((charge - floor) / quantum)))
                has_ended = not _has_moved(levels, cycle, scheme.still, scheme)
                tipped = int(has_ended and charge + last.value < quantum)
                for _ in range(count):
                    _record(found, hits, (pad, cycle, last.cycle, -NEVER, tipped), quantum, quantum)
                    hits += 1
                removed += count * quantum
                last = Reset(cycle, removed, cycle, 0.0, last.value, 0)
    return last, hits


@kernel
def read_pads(
    signal: Signal, pads: Pads, scheme: Scheme, ticks: Floats1, level: Doubles2, found: Found
) -> tuple[int, int]:
    """Find the hits of all pads. Returns their number, and the longest stretch in ticks.

    `ticks` and `level` [2, cycles] are room for a stretch. If they or `found` prove too small, the
    hits are not all there, and the caller tries again with the room that the two numbers ask for.
    """
    hits = longest = 0
    ratio, quiet = scheme.ticks_per_cycle, scheme.settle + scheme.window + 2
    silence = math.ceil((quiet + scheme.margin + 2) * ratio)
    for pad in range(len(pads.place)):
        key = scheme.key
        for counter in pads.place[pad]:
            key = derive(key, counter)
        value = _noise(key, Draw.RESET, 0, pads.reset_noise[pad])
        reset = Reset(-NEVER, 0.0, -NEVER, 0.0, value, 0)
        period = 0 if scheme.quantum else pads.periodic_reset_cycles[pad]
        fine, coarse, arrived = pads.first[pad, 0], pads.first[pad, 1], 0.0
        left, last = 0.0, -NEVER  # the level at the end of the stretch before, and that cycle
        while fine < pads.stop[pad, 0] or coarse < pads.stop[pad, 1]:
            room = pads.floor[pad] - max(0.0, left - _lost(reset, last, scheme))
            stretch = next_stretch(signal, fine, coarse, pads.stop[pad], silence, room)
            # Only the cycles from the onset on are compared. They need a window before them, and
            # the last periodic reset. With a leak, it matters when each earlier charge came.
            onset = min(stretch.onset, stretch.end)
            first_tick = max(stretch.start, onset - math.ceil((quiet + period) * ratio))
            first_tick = stretch.start if scheme.leak else first_tick - first_tick % BLOCK_TICKS
            first = math.floor(first_tick / ratio) - 1
            length = stretch.end - first_tick
            cycles = math.ceil(stretch.end / ratio) + quiet + scheme.margin + 1 - first
            longest = max(longest, length)
            if length > len(ticks) or cycles > level.shape[1]:
                longest = max(longest, math.ceil(cycles * ratio))
                fine, coarse = stretch.fine_stop, stretch.coarse_stop
                continue
            arrived += fill_ticks(signal, fine, coarse, stretch, first_tick, ticks[:length])
            length = without_silence(ticks[:length])
            end = math.ceil((first_tick + length) / ratio) + quiet
            cycles = end + scheme.margin + 1 - first
            edge = (first + 1) * ratio - first_tick
            values = unleaked = level[0, :cycles]
            arrived = integrate(ticks[:length], edge, ratio, arrived, scheme.memory, unleaked)
            if scheme.leak:
                values = level[1, :cycles]
                leak_away(unleaked, left * _kept(first - last, scheme), scheme.leak, values)
            left, last = values[-1], first + cycles - 1
            levels = Levels(values, unleaked, first, math.floor(onset / ratio), end)
            if scheme.quantum:
                reset, hits = _qpix(levels, reset, key, pad, pads, scheme, found, hits)
            else:
                reset, hits = _larpix(levels, reset, key, pad, pads, scheme, found, hits)
            fine, coarse = stretch.fine_stop, stretch.coarse_stop
    return hits, longest
