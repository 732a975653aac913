"""The far current on pads, from a tree of charges.

A charge's signal, Q·(W(r, h(t)) − W(r, h_birth)), is taken as straight lines between a ladder of
heights. So it is a few dozen *bends*, at which the current changes, and two running sums of all
bends give a pad's *level*: its accumulated charge.

In a long event, most charges are faint for any one pad. A faint charge only leaves its last value,
−Q·W(r, h_birth), and a period is written only if the level has moved. So a pad costs nothing
during the drift of distant charges, and nothing in a silence.
"""

import math
from typing import NamedTuple

from tred_stages.compiled.arrays import Doubles1, Doubles2, Floats2, Ints1, Ints2
from tred_stages.compiled.kernel import kernel, step
from tred_stages.convolve.pixels.far_field.tree_kernels import (
    ARRIVAL,
    BIRTH,
    LEAF,
    Drift,
    Tree,
    Y,
    Z,
    stands_for_all,
)
from tred_stages.sparse.ticks import BLOCK_TICKS, COARSE_BLOCK, COARSE_TICKS, SPAN

PERIOD = COARSE_BLOCK * COARSE_TICKS  # ticks
SPANS = PERIOD // BLOCK_TICKS  # in a period
# Electrons: the most that all faint charges in flight may induce together, and the most by which
# the level may move without being written. Their sum is below the default `readout.live_change`,
# so that catching up does not make a pad live.
_FAINT, _UNWRITTEN = 4.0, 4.0
# Coarse ticks may miss the level by so many electrons, and this share of it.
_COARSE_ABSOLUTE, _COARSE_RELATIVE = 3.0, 0.002
_CHECKED = 4  # ticks between the places where a level is examined


class Ladder(NamedTuple):
    """A pad's weighting potential W as straight lines in height, for radii r in equal ratios."""

    heights: Doubles1  # [rungs] over the radius, ascending from 0
    values: Doubles2  # [radii, rungs] W·r²
    slopes: Doubles2  # [radii, rungs - 1] of `values` by `heights`, above each rung
    peaks: Doubles1  # [radii] the highest of `values`
    least: float  # the first radius, squared
    density: float  # radii for each unit of log(r²)


class Room(NamedTuple):
    """What a kernel works in."""

    bends: Doubles1  # zeros: a ring of ticks, a power of 2 long, that holds any root's drift
    levels: Doubles1  # [PERIOD + 1] at the edges of a period's ticks
    waiting: Ints1  # [nodes] a stack
    polynomial: Doubles2  # [BLOCK_TICKS, SPAN] a coarse tick's share that has come by a tick's end


class Written(NamedTuple):
    """Blocks of current. A key is a pad's row among those given, and the block's corner in time."""

    fine_keys: Ints2
    fine: Floats2  # [n, BLOCK_TICKS]
    coarse_keys: Ints2
    coarse: Floats2  # [n, COARSE_BLOCK]
    kept: Ints1  # [pads] 1 if the pad's blocks were kept, else 0


@kernel
def induce(
    pads: Ints2,
    needed: Doubles1,
    tree: Tree,
    drift: Drift,
    ladder: Ladder,
    room: Room,
    out: Written,
) -> tuple[int, int, int]:
    """Write the current of those `pads` [n, 2] whose level may rise by more than `needed` [n].

    It stops when `out` is full. Returns the numbers of pads done, and of fine and coarse blocks.
    """
    fine = coarse = 0
    for row in range(len(pads)):
        rise, more_fine, more_coarse = _follow(
            pads, row, tree, drift, ladder, room, out, fine, coarse
        )
        if more_coarse < 0:
            room.bends[:] = 0
            return row, fine, coarse
        out.kept[row] = rise + 2 * _UNWRITTEN > needed[row]
        if out.kept[row]:
            fine, coarse = more_fine, more_coarse
    return len(pads), fine, coarse


@step
def _follow(
    pads: Ints2,
    row: int,
    tree: Tree,
    drift: Drift,
    ladder: Ladder,
    room: Room,
    out: Written,
    fine: int,
    coarse: int,
) -> tuple[float, int, int]:
    """Write one pad's blocks after the first `fine` and `coarse` ones, period by period.

    Returns the level's greatest rise, and the new numbers of blocks; these are -1 if `out` is full.
    """
    iy, iz, roots = pads[row, 0], pads[row, 1], len(tree.periods)
    level = current = written = lowest = rise = 0.0
    root, period = 0, tree.periods[0]
    quiet = period  # the first period after all bends so far
    # No charge drifts for longer than the ring. So the faint ones in flight were born in this
    # window of that length, or in the one before. These are the sums of their peaks.
    window, window_end, faint_before, faint_now = len(room.bends) // PERIOD, period, 0.0, 0.0
    while root < roots or period < quiet:
        left = 0.0
        if root < roots and tree.periods[root] == period:
            if period >= window_end:
                faint_before = faint_now if period < window_end + window else 0.0
                window_end, faint_now = period + window, 0.0
            allowed = _FAINT - faint_before - faint_now
            periods, faint, left = _add_root(iy, iz, root, allowed, tree, drift, ladder, room)
            quiet, faint_now, root = max(quiet, period + periods), faint_now + faint, root + 1

        if fine + SPANS > len(out.fine) or coarse == len(out.coarse):
            return rise, -1, -1
        owed, moved = level - written, abs(level - written)
        if period < quiet:
            level, current = _integrate(room, period, level, current)
            for tick in range(_CHECKED, PERIOD + 1, _CHECKED):
                lowest = min(lowest, room.levels[tick])
                rise = max(rise, room.levels[tick] - lowest)
                moved = max(moved, abs(room.levels[tick] - written))
        if moved > _UNWRITTEN:
            out.coarse_keys[coarse, 0], out.coarse_keys[coarse, 1] = row, period * COARSE_BLOCK
            out.coarse[coarse, :] = 0
            if period < quiet:
                fine = _write(room, row, period, out, fine, coarse)
            out.coarse[coarse, 0] += owed
            written, coarse = level, coarse + 1

        level += left
        period += 1
        if period >= quiet:
            current = 0.0  # but for rounding, it is
            period = tree.periods[root] if root < roots else period
    return rise, fine, coarse


@step
def _add_root(
    iy: int,
    iz: int,
    root: int,
    allowed: float,
    tree: Tree,
    drift: Drift,
    ladder: Ladder,
    room: Room,
) -> tuple[int, float, float]:
    """Add the bends of a root's charges beyond the table of the pad `iy`, `iz`.

    Nodes count as faint while the sum of their peaks is within `allowed`. Returns the periods that
    the bends take, that sum, and the level that the faint nodes leave.
    """
    last, faint, left = -1.0, 0.0, 0.0
    room.waiting[0], count = root, 1
    while count:
        count -= 1
        node = room.waiting[count]
        box = tree.pixels[node]
        nearest = max(box[0] - iy, iy - box[2], box[1] - iz, iz - box[3])
        furthest = max(iy - box[0], box[2] - iy, iz - box[1], box[3] - iz)
        if furthest <= drift.reach:
            continue
        squared = (tree.centroid[node, Y] - iy - 0.5) ** 2 + (
            tree.centroid[node, Z] - iz - 0.5
        ) ** 2
        child = tree.child[node]
        if child != LEAF and not (
            nearest > drift.reach and stands_for_all(tree, drift, node, squared)
        ):
            room.waiting[count], room.waiting[count + 1] = child, child + 1
            count += 2
            continue
        line = int(math.log(squared / ladder.least) * ladder.density + 0.5)
        line = max(0, min(line, len(ladder.peaks) - 1))
        scale, radius = tree.electrons[node] / squared, math.sqrt(squared)
        arrival, birth = tree.centroid[node, ARRIVAL], tree.centroid[node, BIRTH]
        if faint + scale * ladder.peaks[line] < allowed:
            faint += scale * ladder.peaks[line]
            left -= scale * _value(ladder, line, (arrival - birth) * drift.fall / radius)
        else:
            start, sigma = tree.periods[root] * PERIOD, tree.sigma[node]
            _add_bends(room, start, ladder, line, scale, radius / drift.fall, arrival, birth, sigma)
            last = max(last, arrival + sigma + 1)
    return math.floor(last / PERIOD) + 1, faint, left


@step
def _value(ladder: Ladder, line: int, height: float) -> float:
    """W·r² at a `height` over the radius, on the ladder's radius number `line`."""
    rung = 0
    while rung + 2 < len(ladder.heights) and ladder.heights[rung + 1] < height:
        rung += 1
    return ladder.values[line, rung] + ladder.slopes[line, rung] * (height - ladder.heights[rung])


@step
def _add_bends(
    room: Room,
    start: int,
    ladder: Ladder,
    line: int,
    scale: float,
    ticks: float,
    arrival: float,
    birth: float,
    sigma: float,
) -> None:
    """Add one charge's bends, from its arrival back to its birth; both count from the tick `start`.

    `scale` is its electrons over the squared radius, and it drifts one radius in `ticks`.
    """
    factor = -scale / ticks
    current = factor * ladder.slopes[line, 0]
    # Half of the charge arrives one sigma early, and half one sigma late.
    _bend(room, start, max(arrival - sigma, birth), -current / 2)
    _bend(room, start, arrival + sigma, -current / 2)
    for rung in range(1, len(ladder.heights) - 1):
        time = arrival - ladder.heights[rung] * ticks
        if time <= birth:
            break
        earlier = factor * ladder.slopes[line, rung]
        _bend(room, start, time, current - earlier)
        current = earlier
    _bend(room, start, birth, current)


@step
def _bend(room: Room, start: int, time: float, change: float) -> None:
    """Change the current from a `time` on, which counts from the tick `start`."""
    tick, ring = int(time), len(room.bends) - 1
    missed = change * (time - tick)
    room.bends[(start + tick) & ring] += change - missed
    room.bends[(start + tick + 1) & ring] += missed


@step
def _integrate(room: Room, period: int, level: float, current: float) -> tuple[float, float]:
    """Use up a period's bends, and fill `room.levels`. Returns the last level and current."""
    first = (period * PERIOD) & (len(room.bends) - 1)
    bends, levels = room.bends[first : first + PERIOD], room.levels
    levels[0] = level
    for tick in range(PERIOD):
        current += bends[tick]
        level += current
        levels[tick + 1] = level
    for tick in range(PERIOD):
        bends[tick] = 0.0
    return level, current


@step
def _write(room: Room, row: int, period: int, out: Written, fine: int, coarse: int) -> int:
    """Write `room.levels` into the coarse block `coarse`, and fine blocks where that will not do.

    Returns the new number of fine blocks.
    """
    for span in range(SPANS):
        levels = room.levels[span * BLOCK_TICKS : (span + 1) * BLOCK_TICKS + 1]
        sums = out.coarse[coarse, span * SPAN : (span + 1) * SPAN]
        for n in range(SPAN):
            sums[n] = levels[(n + 1) * COARSE_TICKS] - levels[n * COARSE_TICKS]
        missed = 0.0
        for tick in range(_CHECKED // 2, BLOCK_TICKS, _CHECKED):
            smooth = levels[0]
            for n in range(SPAN):
                smooth += room.polynomial[tick - 1, n] * sums[n]
            missed = max(missed, abs(smooth - levels[tick]))
        if missed > _COARSE_ABSOLUTE + _COARSE_RELATIVE * abs(levels[0]):
            out.fine_keys[fine, 0] = row
            out.fine_keys[fine, 1] = period * PERIOD + span * BLOCK_TICKS
            for tick in range(BLOCK_TICKS):
                out.fine[fine, tick] = levels[tick + 1] - levels[tick]
            sums[:] = 0
            fine += 1
    return fine
