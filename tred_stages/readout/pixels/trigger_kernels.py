"""The compiled kernel that steps each pad through its clock cycles, as `Larpix` and `Qpix` do."""

import math
from typing import NamedTuple

import numpy as np

from tred_stages.compiled.arrays import Doubles1, Doubles2, Floats1, Ints1, Ints2
from tred_stages.compiled.kernel import kernel, rare_step, step
from tred_stages.compiled.noise import derive, normal, reaches
from tred_stages.readout.pixels.draws import PURPOSES, Draw
from tred_stages.readout.pixels.level_kernels import (
    Signal,
    fill_ticks,
    integrate,
    next_stretch,
)
from tred_stages.sparse.ticks import BLOCK_TICKS, NEVER

_FORGOTTEN = 1e-9  # electrons; a smaller lag is dropped before it becomes a slow, denormal number


class Scheme(NamedTuple):
    """What all pads share. Times are in clock cycles."""

    key: int  # of the noise
    ticks_per_cycle: float
    memory: float  # the share of a charge that the amplifier still holds back a cycle later
    settle: int  # after which it has followed any charge
    window: int  # the live window
    change: float  # electrons by which the level must move within that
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

    cycles: Ints2  # [n, 4] the pad, and the cycles of the sample, its start, and the last reset
    charges: Doubles2  # [n, 2] the hit's own, and the reading that the ADC gets


class Reset(NamedTuple):
    """A pad's last reset. It loses all that had arrived: what the level showed, and its lag."""

    cycle: int  # its last one
    arrived: float  # electrons by its end
    lag: float  # the part of `arrived` that the level had yet to show
    value: float  # the noise that it left
    number: int  # counts the resets after a crossing; for a Q-Pix, its timestamps


class Levels(NamedTuple):
    """A stretch of a pad's level, as if it were never reset."""

    values: Doubles1
    first: int  # the cycle of the first value
    begin: int  # the first cycle that may be live
    end: int  # the cycle after the last one that may be


@rare_step
def _noise(key: int, purpose: Draw, counter: int, width: float) -> float:
    return width * normal(derive(key, counter * PURPOSES + purpose.value)) if width else 0.0


@step
def _has_moved(levels: Levels, cycle: int, scheme: Scheme) -> bool:
    at = cycle - levels.first
    return abs(levels.values[at] - levels.values[max(0, at - scheme.window)]) > scheme.change


@step
def _reset_at(levels: Levels, cycle: int, value: float, count: int, scheme: Scheme) -> Reset:
    """The reset that ends with `cycle`. lag = the level's last rise × memory / (1 - memory)."""
    at = max(0, cycle - levels.first)
    rise = levels.values[at] - levels.values[max(0, at - 1)]
    lag = rise * scheme.memory / (1 - scheme.memory)
    return Reset(cycle, levels.values[at] + lag, lag, value, count)


@rare_step
def _unshown(reset: Reset, cycle: int, scheme: Scheme) -> float:
    """The part of a reset's lag that the level has yet to show in a later `cycle`."""
    return reset.lag * scheme.memory ** float(cycle - reset.cycle) if reset.lag else 0.0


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
        for column in range(4):
            found.cycles[hit, column] = cycles[column]
        found.charges[hit, 0], found.charges[hit, 1] = charge, reading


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
    unshown = _unshown(reset, begin, scheme)
    for cycle in range(begin, end):
        charge = levels.values[np.uint64(cycle - levels.first)] - reset.arrived + unshown
        if unshown:
            unshown = unshown * scheme.memory if abs(unshown) > _FORGOTTEN else 0.0
        if charge > floor and _has_moved(levels, cycle, scheme):
            draw = derive(key, cycle * PURPOSES + Draw.COMPARISON.value)
            if reaches(draw, width, threshold - charge):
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
        cycle += pads.hold_cycles[pad]
        jitter = _noise(key, Draw.SAMPLE_THRESHOLD, cycle, pads.threshold_noise[pad])
        since, before, blind = reset.cycle, 0.0, pads.reset_cycles[pad]
        for sample in range(scheme.samples):
            cycle += scheme.interval if sample else 0
            reading = levels.values[cycle - levels.first] - reset.arrived + reset.value
            reading += _unshown(reset, cycle, scheme)
            reading += _noise(key, Draw.SAMPLE_CHARGE, cycle, pads.charge_noise[pad])
            if sample == 0 and reading < pads.threshold[pad] + jitter:
                break
            _record(found, hits, (pad, cycle, since, reset.cycle), reading - before, reading)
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
    for cycle in range(levels.begin, levels.end):
        level = levels.values[cycle - levels.first]
        if level - last.arrived > floor and _has_moved(levels, cycle, scheme):
            draw = derive(key, cycle * PURPOSES + Draw.COMPARISON.value)
            if reaches(draw, width, last.arrived + quantum - level - last.value):
                crossed = math.floor((level + width * normal(draw) + last.value) / quantum)
                count = max(last.number + 1, min(crossed, math.ceil((level - floor) / quantum)))
                for _ in range(count - last.number):
                    _record(found, hits, (pad, cycle, last.cycle, -NEVER), quantum, quantum)
                    hits += 1
                last = Reset(cycle, count * quantum, 0.0, last.value, count)
    return last, hits


@kernel
def read_pads(
    signal: Signal, pads: Pads, scheme: Scheme, ticks: Floats1, level: Doubles1, found: Found
) -> tuple[int, int]:
    """Find the hits of all pads. Returns their number, and the longest stretch in ticks.

    `ticks` and `level` are room for a stretch. If they or `found` prove too small, the hits are not
    all there, and the caller tries again with the room that the two numbers ask for.
    """
    hits = longest = 0
    ratio, quiet = scheme.ticks_per_cycle, scheme.settle + scheme.window + 2
    silence = math.ceil((quiet + scheme.margin + 2) * ratio)
    for pad in range(len(pads.place)):
        key = scheme.key
        for counter in pads.place[pad]:
            key = derive(key, counter)
        reset = Reset(-NEVER, 0.0, 0.0, _noise(key, Draw.RESET, 0, pads.reset_noise[pad]), 0)
        period = 0 if scheme.quantum else pads.periodic_reset_cycles[pad]
        fine, coarse, arrived = pads.first[pad, 0], pads.first[pad, 1], 0.0
        while fine < pads.stop[pad, 0] or coarse < pads.stop[pad, 1]:
            room = pads.floor[pad] - max(0.0, arrived - reset.arrived)
            stretch = next_stretch(signal, fine, coarse, pads.stop[pad], silence, room)
            # Only the cycles from the onset on are compared. They need a window before them, and
            # the last periodic reset.
            onset = min(stretch.onset, stretch.end)
            first_tick = max(stretch.start, onset - math.ceil((quiet + period) * ratio))
            first_tick -= first_tick % BLOCK_TICKS
            first = math.floor(first_tick / ratio) - 1
            end = math.ceil(stretch.end / ratio) + quiet
            length, cycles = stretch.end - first_tick, end + scheme.margin + 1 - first
            longest = max(longest, length)
            if length > len(ticks) or cycles > len(level):
                longest = max(longest, math.ceil(cycles * ratio))
                fine, coarse = stretch.fine_stop, stretch.coarse_stop
                continue
            arrived += fill_ticks(signal, fine, coarse, stretch, first_tick, ticks[:length])
            edge = (first + 1) * ratio - first_tick
            values = level[:cycles]
            arrived = integrate(ticks[:length], edge, ratio, arrived, scheme.memory, values)
            levels = Levels(values, first, math.floor(onset / ratio), end)
            if scheme.quantum:
                reset, hits = _qpix(levels, reset, key, pad, pads, scheme, found, hits)
            else:
                reset, hits = _larpix(levels, reset, key, pad, pads, scheme, found, hits)
            fine, coarse = stretch.fine_stop, stretch.coarse_stop
    return hits, longest
