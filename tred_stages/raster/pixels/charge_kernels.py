"""The compiled kernels that spread pieces into blocks of modes, as `Separable` does in torch.

A piece is a few Gaussian points. A Gaussian factorises, so a point gives a block the outer product
of three short rows of weights: in y, in z and in time. Lengths are in pitches and ticks.
"""

import math
from typing import NamedTuple

import numpy as np

from tred_stages.compiled.arrays import (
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
from tred_stages.compiled.vector import LANES, Vector, filled, lane_sum, load, load_one, store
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
    cutoff: float  # a block that would get a smaller share of a point is left out


class Lines(NamedTuple):
    """Pieces in grid units, with their quadrature."""

    start: Doubles2  # [n, 3] y, z, time
    end: Doubles2
    sigma: Doubles2
    electrons: Doubles1
    panels: Ints1
    order: Ints1  # points in each panel


class Terms(NamedTuple):
    """The outer products that blocks are sums of: one for each point and block that it reaches."""

    block: Ints2  # [4, terms] the piece, the pixel in y and z, and the run of ticks
    rows: Ints2  # [terms, 3] in `across` for y and z, and in `along`
    electrons: Doubles1  # [terms] the factor of the product
    across: Floats2  # [rows, LANES] weights in the modes
    across_share: Doubles1  # [rows] the share of its point that each row holds
    along: Floats2  # [rows, RUN_TICKS] weights on ticks
    along_share: Doubles1


@step
def _table_width(sigma: float, rules: Rules) -> float:
    """Where a Gaussian's width lies among those of the table of means."""
    width = math.log(sigma / rules.narrowest) * rules.widths_per_log
    return min(max(width, 0.0), rules.widths - 1.001)


@step
def _mode_weights(
    centre: float, sigma: float, width: float, rules: Rules, terms: Terms, row: int
) -> tuple[int, int]:
    """Write a row for each pixel that a Gaussian reaches. Returns the first pixel, and how many.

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
    return first, count


@step
def _tick_weights(
    centre: float, sigma: float, rules: Rules, terms: Terms, row: int
) -> tuple[int, int]:
    """Write a row for each run that a Gaussian reaches. Returns the first run, and how many.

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
        terms.along_share[row + number] = lane_sum(early + late)
    return first, count


@step
def _on_line(lines: Lines, piece: int, axis: int, fraction: float) -> float:
    start = lines.start[piece, axis]
    return start + fraction * (lines.end[piece, axis] - start)


@kernel
def list_terms(lines: Lines, wanted: Ints2, rules: Rules, terms: Terms) -> int:
    """List the terms of the pieces in the pixel rows `wanted` [pieces, 2], and return how many.

    Each piece is scaled as a whole, so that it keeps its charge.
    """
    count = across = along = 0
    for piece in range(len(lines.electrons)):
        sigma_y, sigma_z, sigma_t = lines.sigma[piece]
        width_y, width_z = _table_width(sigma_y, rules), _table_width(sigma_z, rules)
        panels, order = lines.panels[piece], lines.order[piece]
        first_term, total = count, 0.0
        for point in range(panels * order):
            panel, node = divmod(point, order)
            fraction = (panel + rules.nodes[order - 1, node]) / panels
            weight = rules.node_weights[order - 1, node]
            y, z = _on_line(lines, piece, 0, fraction), _on_line(lines, piece, 1, fraction)
            time = _on_line(lines, piece, 2, fraction)
            first_y, count_y = _mode_weights(y, sigma_y, width_y, rules, terms, across)
            first_z, count_z = _mode_weights(z, sigma_z, width_z, rules, terms, across + count_y)
            first_run, runs = _tick_weights(time, sigma_t, rules, terms, along)
            for i in range(count_y):
                is_wanted = wanted[piece, 0] <= first_y + i < wanted[piece, 1]
                for j in range(count_z):
                    row_y, row_z = across + i, across + count_y + j
                    in_pixel = terms.across_share[row_y] * terms.across_share[row_z]
                    for k in range(runs):
                        share = in_pixel * terms.along_share[along + k]
                        if share <= rules.cutoff:
                            continue
                        total += weight * share
                        if is_wanted:
                            terms.block[0, count], terms.block[1, count] = piece, first_y + i
                            terms.block[2, count] = first_z + j
                            terms.block[3, count] = first_run + k
                            terms.rows[count, 0], terms.rows[count, 1] = row_y, row_z
                            terms.rows[count, 2], terms.electrons[count] = along + k, weight
                            count += 1
            across += count_y + count_z
            along += runs
        for term in range(first_term, count):
            terms.electrons[term] *= lines.electrons[piece] / total
    return count


@step
def _term(terms: Terms, order: Ints1, place: int, stop: int) -> tuple[int, int, Vector, Vector]:
    """A term's rows in y and z, and its early and late electrons; none from `stop` on."""
    term = order[min(place, stop - 1)]
    electrons, row = terms.electrons[term] * (place < stop), terms.rows[term, 2]
    early, late = load(terms.along, (row, 0)), load(terms.along, (row, LANES))
    return terms.rows[term, 0], terms.rows[term, 1], early * electrons, late * electrons


@step
def _add_three(
    terms: Terms, order: Ints1, first: int, stop: int, block: Floats3, fresh: bool
) -> None:
    """Add three terms to a block, or start a `fresh` one with them. Three share each store."""
    y0, z0, early0, late0 = _term(terms, order, first, stop)
    y1, z1, early1, late1 = _term(terms, order, first + 1, stop)
    y2, z2, early2, late2 = _term(terms, order, first + 2, stop)
    across = terms.across
    for i in range(len(block)):
        in_y0, in_y1 = load_one(across, (y0, i)), load_one(across, (y1, i))
        in_y2 = load_one(across, (y2, i))
        head0, head1, head2 = early0 * in_y0, early1 * in_y1, early2 * in_y2
        tail0, tail1, tail2 = late0 * in_y0, late1 * in_y1, late2 * in_y2
        for j in range(len(block)):
            in_z0, in_z1 = load_one(across, (z0, j)), load_one(across, (z1, j))
            in_z2 = load_one(across, (z2, j))
            head = filled(0.0) if fresh else load(block, (i, j, 0))
            tail = filled(0.0) if fresh else load(block, (i, j, LANES))
            store(block, (i, j, 0), head + head0 * in_z0 + head1 * in_z1 + head2 * in_z2)
            store(block, (i, j, LANES), tail + tail0 * in_z0 + tail1 * in_z1 + tail2 * in_z2)


@kernel
def sum_terms(terms: Terms, order: Ints1, starts: Ints1, blocks: Floats4) -> float:
    """Fill `blocks` [n, modes, modes, RUN_TICKS] with Q[i, j, t] = Σ electrons · y[i] z[j] T[t].

    The sum for block b is over the terms `order[starts[b]:starts[b + 1]]`. Returns all the charge.
    """
    total = 0.0
    for number in range(len(blocks)):
        block, first, stop = blocks[number], starts[number], starts[number + 1]
        _add_three(terms, order, first, stop, block, True)
        for place in range(first + 3, stop, 3):
            _add_three(terms, order, place, stop, block, False)
        early, late = filled(0.0), filled(0.0)
        for i in range(len(block)):
            for j in range(len(block)):
                early += load(block, (i, j, 0))
                late += load(block, (i, j, LANES))
        total += lane_sum(early + late)
    return total
