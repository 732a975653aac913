"""The compiled kernels that spread pieces into blocks of modes, as `Separable` does in torch.

A piece is a few Gaussian points. A Gaussian factorises, so a point gives a block the outer product
of three short rows of weights: in y, in z and in time. Lengths are in pitches and ticks.
"""

import math
from typing import NamedTuple

import numpy as np

from tred_stages.compiled.arrays import (
    Bytes2,
    Doubles1,
    Doubles2,
    Floats1,
    Floats2,
    Floats3,
    Floats4,
    Ints1,
    Ints2,
)
from tred_stages.compiled.bell import bell
from tred_stages.compiled.kernel import kernel, step
from tred_stages.compiled.vector import (
    LANES,
    Vector,
    filled,
    flat,
    lane_sum,
    load,
    load_one,
    prefetch,
    store,
)
from tred_stages.sparse.ticks import RUN_TICKS

_TICK_MIDDLES = np.arange(RUN_TICKS, dtype=np.float32) + np.float32(0.5)


class Rules(NamedTuple):
    """The tables of `LineRule`, `ModeRule` and `TickRule`."""

    nodes: Doubles2  # [order - 1, node] along a panel, from 0 to 1
    node_weights: Doubles2
    means: Floats1  # [widths, places, modes] flattened, and padded by one vector
    modes: int
    places: int
    widths: int
    narrowest: float  # the first of those widths
    widths_per_log: float
    tick_variance: float  # that interpolation between ticks adds
    reach: float  # in standard deviations
    cutoff: float  # half a block that would get a smaller share of a narrow point is left out


class Lines(NamedTuple):
    """Pieces in grid units, with their quadrature."""

    start: Doubles2  # [n, 3] y, z, time
    end: Doubles2
    sigma: Doubles2
    electrons: Doubles1
    panels: Ints1
    order: Ints1  # points in each panel
    origin: Ints1  # the row that pixel 0 of its plane has; rows count on from plane to plane
    birth: Ints1  # as a tick


class Terms(NamedTuple):
    """The outer products that blocks are sums of: one for each point and block that it reaches."""

    block: Ints2  # [terms, 4] the row of pixels, z, the run of ticks, and the birth
    piece: Ints1  # [terms]
    rows: Ints2  # [terms, 3] in `across` for y and z, and in `along`
    halves: Bytes2  # [terms, 2] whether it has charge in the early and the late half of the run
    electrons: Doubles1  # [terms] the factor of the product
    across: Floats2  # [rows, LANES] weights in the modes
    across_share: Doubles1  # [rows] the share of its point that each row holds
    along: Floats2  # [rows, RUN_TICKS] weights on ticks
    along_share: Doubles2  # [rows, 2] in either half


class Room(NamedTuple):
    """Room for some of a block's terms, for each half of its run."""

    factors: Floats3  # [2, terms, modes × modes and a spare vector] electrons · y[i] z[j]
    ticks: Floats3  # [2, terms, LANES]


class Reach(NamedTuple):
    """The pixels, or the runs of ticks, that a point reaches on one axis."""

    first: int
    start: int  # the row of its weights in the first of them
    stop: int  # the row after that for the last


@step
def _table_width(sigma: float, rules: Rules) -> float:
    """Where a Gaussian's width lies among those of the table of means."""
    width = math.log(sigma / rules.narrowest) * rules.widths_per_log
    return min(max(width, 0.0), rules.widths - 1.001)


@step
def _dilution(sigma_y: float, sigma_z: float, sigma_t: float) -> float:
    """How many times thinner a Gaussian is spread than one whose ±σ fills half a block; at least 1.

    The cutoff falls by this factor. Otherwise a wide Gaussian would lose its flanks, or all of it.
    """
    return max(1.0, 2 * sigma_y) * max(1.0, 2 * sigma_z) * max(1.0, 2 * sigma_t / LANES)


@step
def _mode_weights(
    centre: float, sigma: float, width: float, rules: Rules, terms: Terms, row: int
) -> Reach:
    """Write a row for each pixel that a Gaussian reaches.

    weight = (Φ((upper border - centre)/σ) - Φ((lower border - centre)/σ)) × the mode's mean
    """
    first = math.floor(centre - rules.reach * sigma)
    count = math.floor(centre + rules.reach * sigma) - first + 1
    wider = width - int(width)
    below = 0.0
    for number in range(count):
        border = (first + number + 1 - centre) / (sigma * math.sqrt(2))
        # The outermost pixels also take the tails.
        upto = 1.0 if number == count - 1 else 0.5 * math.erfc(-border)
        share = upto - below
        below = upto
        # The table's places crowd within the pixel, and thin out towards infinity.
        offset = centre - (first + number + 0.5)
        place = (offset / math.sqrt(1 + offset * offset) + 1) * (rules.places / 2) - 0.5
        place = min(max(place, 0.0), rules.places - 1.001)
        further = place - int(place)
        narrow = (int(width) * rules.places + int(place)) * rules.modes
        wide = narrow + rules.places * rules.modes
        near = load(rules.means, narrow) * (1 - wider) + load(rules.means, wide) * wider
        far = load(rules.means, narrow + rules.modes) * (1 - wider)
        far += load(rules.means, wide + rules.modes) * wider
        store(terms.across, (row + number, 0), (near + (far - near) * further) * share)
        terms.across_share[row + number] = share
    return Reach(first, row, row + count)


@step
def _tick_weights(centre: float, sigma: float, rules: Rules, terms: Terms, row: int) -> Reach:
    """Write a row for each run that a Gaussian reaches.

    weight = exp(-(tick - centre)² / 2v) / √(2πv), with v = σ² + the variance of interpolation
    """
    reach = rules.reach * sigma + 0.5
    first = math.floor((centre - reach) / RUN_TICKS)
    count = math.floor((centre + reach) / RUN_TICKS) - first + 1
    variance = sigma * sigma + rules.tick_variance
    height = 1 / math.sqrt(2 * math.pi * variance)
    for number in range(count):
        within = centre - (first + number) * RUN_TICKS
        early = bell(load(_TICK_MIDDLES, 0) - within, variance) * height
        late = bell(load(_TICK_MIDDLES, LANES) - within, variance) * height
        store(terms.along, (row + number, 0), early)
        store(terms.along, (row + number, LANES), late)
        terms.along_share[row + number, 0] = lane_sum(early)
        terms.along_share[row + number, 1] = lane_sum(late)
    return Reach(first, row, row + count)


@step
def _on_line(lines: Lines, piece: int, axis: int, fraction: float) -> float:
    start = lines.start[piece, axis]
    return start + fraction * (lines.end[piece, axis] - start)


@step
def _list_point(
    in_y: Reach,
    in_z: Reach,
    in_time: Reach,
    low: int,
    high: int,
    cutoff: float,
    terms: Terms,
    count: int,
) -> tuple[int, float]:
    """List a point's terms in the rows from `low` up to `high`, after the first `count`.

    Returns the new count, and the share of the point that its terms in all rows hold.
    """
    total = 0.0
    for row_y in range(in_y.start, in_y.stop):
        y = in_y.first + row_y - in_y.start
        for row_z in range(in_z.start, in_z.stop):
            in_pixel = terms.across_share[np.uint64(row_y)] * terms.across_share[np.uint64(row_z)]
            for row_t in range(in_time.start, in_time.stop):
                early = in_pixel * terms.along_share[np.uint64(row_t), 0]
                late = in_pixel * terms.along_share[np.uint64(row_t), 1]
                has_early, has_late = early > cutoff, late > cutoff
                total += early * has_early + late * has_late
                # A term that is not wanted is overwritten by the next.
                term = np.uint64(count)
                terms.block[term, 0] = y
                terms.block[term, 1] = in_z.first + row_z - in_z.start
                terms.block[term, 2] = in_time.first + row_t - in_time.start
                terms.rows[term, 0], terms.rows[term, 1], terms.rows[term, 2] = row_y, row_z, row_t
                terms.halves[term, 0], terms.halves[term, 1] = has_early, has_late
                count += (has_early | has_late) & (y >= low) & (y < high)
    return count, total


@kernel
def list_terms(lines: Lines, low: int, high: int, rules: Rules, terms: Terms) -> int:
    """List the terms of the pieces in the rows from `low` up to `high`, and return how many.

    Each piece is scaled as a whole, so that it keeps its charge.
    """
    count = across = along = 0
    for piece in range(len(lines.electrons)):
        sigma_y, sigma_z, sigma_t = lines.sigma[piece]
        width_y, width_z = _table_width(sigma_y, rules), _table_width(sigma_z, rules)
        cutoff = rules.cutoff / _dilution(sigma_y, sigma_z, sigma_t)
        panels, order = lines.panels[piece], lines.order[piece]
        first_term, total = count, 0.0
        for panel in range(panels):
            for node in range(order):
                fraction = (panel + rules.nodes[order - 1, node]) / panels
                weight = rules.node_weights[order - 1, node]
                y, z = _on_line(lines, piece, 0, fraction), _on_line(lines, piece, 1, fraction)
                time = _on_line(lines, piece, 2, fraction)
                in_y = _mode_weights(y, sigma_y, width_y, rules, terms, across)
                in_z = _mode_weights(z, sigma_z, width_z, rules, terms, in_y.stop)
                in_time = _tick_weights(time, sigma_t, rules, terms, along)
                across, along = in_z.stop, in_time.stop
                in_y = Reach(in_y.first + lines.origin[piece], in_y.start, in_y.stop)
                listed, share = _list_point(in_y, in_z, in_time, low, high, cutoff, terms, count)
                terms.electrons[count:listed] = weight
                count, total = listed, total + weight * share
        for term in range(first_term, count):
            terms.electrons[term] *= lines.electrons[piece] / total
            terms.piece[term], terms.block[term, 3] = piece, lines.birth[piece]
    return count


@step
def _take_term(terms: Terms, term: int, modes: int, room: Room, half: int, place: int) -> None:
    """Write a term's factors and ticks at a `place` in the room for one `half`."""
    row_y, row_z, row_t = terms.rows[term, 0], terms.rows[term, 1], terms.rows[term, 2]
    in_z = load(terms.across, (row_z, 0)) * terms.electrons[term]
    for i in range(modes):  # Each vector overwrites the spare lanes of the one before.
        store(room.factors, (half, place, i * modes), in_z * load_one(terms.across, (row_y, i)))
    store(room.ticks, (half, place, 0), load(terms.along, (row_t, half * LANES)))


@step
def _add_terms(room: Room, half: int, count: int, block: Floats1, fresh: bool) -> Vector:
    """Add the room's terms to one `half` of a block, or start a `fresh` one with them.

    Returns what that half then holds in each tick.
    """
    factors, ticks, total = flat(room.factors[half]), flat(room.ticks[half]), filled(0.0)
    for pair in range(0, len(block) // RUN_TICKS, 4):  # The number of modes is even.
        at = pair * RUN_TICKS + half * LANES
        sum0 = sum1 = sum2 = sum3 = filled(0.0)
        if not fresh:
            sum0, sum1 = load(block, at), load(block, at + RUN_TICKS)
            sum2, sum3 = load(block, at + 2 * RUN_TICKS), load(block, at + 3 * RUN_TICKS)
        for term in range(count):
            in_time, first = load(ticks, term * LANES), term * room.factors.shape[2] + pair
            sum0 += load_one(factors, first) * in_time
            sum1 += load_one(factors, first + 1) * in_time
            sum2 += load_one(factors, first + 2) * in_time
            sum3 += load_one(factors, first + 3) * in_time
        store(block, at, sum0)
        store(block, at + RUN_TICKS, sum1)
        store(block, at + 2 * RUN_TICKS, sum2)
        store(block, at + 3 * RUN_TICKS, sum3)
        for row in range(4):  # the same rows of the next block
            prefetch(block, len(block) + at + row * RUN_TICKS)
        total += (sum0 + sum1) + (sum2 + sum3)
    return total


@kernel
def sum_terms(terms: Terms, last: Ints1, earlier: Ints1, room: Room, blocks: Floats4) -> float:
    """Fill `blocks` [n, modes, modes, RUN_TICKS] with Q[i, j, t] = Σ electrons · y[i] z[j] T[t].

    The sum for block b is over the term `last[b]`, the one `earlier` than that, and so on, until
    there is none. Returns all the charge.
    """
    total, modes, size = 0.0, blocks.shape[1], room.ticks.shape[1]
    for number in range(len(blocks)):
        block, term, fresh, held = flat(blocks[number]), last[number], True, filled(0.0)
        while term >= 0:
            early = late = 0
            while term >= 0 and max(early, late) < size:
                if terms.halves[term, 0]:
                    _take_term(terms, term, modes, room, 0, early)
                    early += 1
                if terms.halves[term, 1]:
                    _take_term(terms, term, modes, room, 1, late)
                    late += 1
                term = earlier[term]
            held = _add_terms(room, 0, early, block, fresh) + _add_terms(
                room, 1, late, block, fresh
            )
            fresh = False
        total += lane_sum(held)
    return total
