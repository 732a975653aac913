"""The compiled kernel that spreads pieces over the sub-cells of wires, as `Separable` does.

A piece is a few Gaussian points. A Gaussian factorises, so a point gives a block the outer product
of a row of weights across one wire and a row along one run of ticks. Lengths are in pitches and
ticks.
"""

import math
from typing import NamedTuple

from tred_stages.compiled.arrays import Doubles1, Doubles2, Floats2, Floats3, Ints1, Ints2
from tred_stages.compiled.bell import bell
from tred_stages.compiled.kernel import kernel, step
from tred_stages.compiled.noise import derive
from tred_stages.compiled.vector import LANES, filled, lane_sum, load, load_one, store

FREE = -1  # in a slot of the hash table
KEY = 5  # A block is known by its event, plane, wire, run and birth tick.


class Axis(NamedTuple):
    """The quadrature of an `AxisRule`: cell c gets Σ_k shares[k, c] · Gaussian(nodes[k, c])."""

    nodes: Floats2  # [terms, cells] from the block's lower edge; cells are padded to whole vectors
    shares: Floats2
    period: int  # the length of a block
    margin: float  # how far outside a block charge still reaches it


class Rules(NamedTuple):
    """All that is the same for each piece."""

    across: Axis  # one vector wide
    along: Axis  # two vectors wide
    nodes: Doubles2  # [order - 1, node] along a panel, from 0 to 1
    node_weights: Doubles2
    reach: float  # in standard deviations
    cutoff: float  # a block that would get a smaller share of a point is left out


class Lines(NamedTuple):
    """Pieces in grid units, with their quadrature."""

    start: Doubles2  # [2, n] across the wires, and time
    end: Doubles2
    sigma: Doubles2
    electrons: Doubles1
    panels: Ints1
    order: Ints1  # points in each panel
    event: Ints1
    plane: Ints1
    birth: Ints1
    most_blocks: Ints1  # that each can reach


class Rows(NamedTuple):
    """Room for the weights that the points of one piece give on one axis."""

    first: Ints1  # [points] the first block that each reaches
    blocks: Ints1  # [points] and how many
    weights: Floats3  # [points, blocks, cells]
    share: Doubles2  # [points, blocks] the sum of each row of weights


class Pool(NamedTuple):
    """The blocks that are being filled, in the order in which they were first reached."""

    keys: Ints2  # [room, KEY]
    charge: Floats3  # [room, sub-cells, ticks]
    slots: Ints1  # a hash table of their numbers, whose length is a power of 2 above `room`


@step
def _weigh(centre: float, sigma: float, reach: float, axis: Axis, rows: Rows, point: int) -> None:
    """Write a point's row of weights for each block that it reaches on one axis."""
    radius = reach * sigma + axis.margin
    first = math.floor((centre - radius) / axis.period)
    count = min(math.floor((centre + radius) / axis.period) - first + 1, rows.share.shape[1])
    rows.first[point], rows.blocks[point] = first, count
    height, variance = 1 / (math.sqrt(2 * math.pi) * sigma), sigma * sigma
    for block in range(count):
        within, total = filled(centre - (first + block) * axis.period), filled(0.0)
        for cell in range(0, axis.nodes.shape[1], LANES):
            weights = filled(0.0)
            for term in range(len(axis.nodes)):
                density = bell(load(axis.nodes, (term, cell)) - within, variance)
                weights += load(axis.shares, (term, cell)) * density
            store(rows.weights, (point, block, cell), weights * height)
            total += weights
        rows.share[point, block] = lane_sum(total) * height


@step
def _slot(pool: Pool, event: int, plane: int, wire: int, run: int, birth: int) -> int:
    """The slot of the hash table that holds a block, or else the free one where it belongs."""
    last = len(pool.slots) - 1
    slot = derive((event * 1021 + plane) * 65521 + birth, (run << 20) + wire) & last
    while pool.slots[slot] != FREE:
        key = pool.keys[pool.slots[slot]]
        if (key[0], key[1], key[2], key[3], key[4]) == (event, plane, wire, run, birth):
            break
        slot = (slot + 1) & last
    return slot


@step
def _block(pool: Pool, used: int, lines: Lines, piece: int, wire: int, run: int) -> int:
    """The number of a block in the pool. If it is new, it is emptied and gets the number `used`."""
    event, plane, birth = lines.event[piece], lines.plane[piece], lines.birth[piece]
    slot = _slot(pool, event, plane, wire, run, birth)
    if pool.slots[slot] == FREE:
        pool.slots[slot] = used
        key = pool.keys[used]
        key[0], key[1], key[2], key[3], key[4] = event, plane, wire, run, birth
        for cell in range(pool.charge.shape[1]):
            store(pool.charge, (used, cell, 0), filled(0.0))
            store(pool.charge, (used, cell, LANES), filled(0.0))
    return pool.slots[slot]


@step
def _weigh_piece(lines: Lines, piece: int, rules: Rules, across: Rows, along: Rows) -> float:
    """Write the rows of a piece's points. Returns what all their blocks would get together."""
    panels, order, total = lines.panels[piece], lines.order[piece], 0.0
    x, step_x = lines.start[0, piece], lines.end[0, piece] - lines.start[0, piece]
    t, step_t = lines.start[1, piece], lines.end[1, piece] - lines.start[1, piece]
    for panel in range(panels):
        for node in range(order):
            point, fraction = panel * order + node, (panel + rules.nodes[order - 1, node]) / panels
            _weigh(
                x + fraction * step_x,
                lines.sigma[0, piece],
                rules.reach,
                rules.across,
                across,
                point,
            )
            _weigh(
                t + fraction * step_t, lines.sigma[1, piece], rules.reach, rules.along, along, point
            )
            for run in range(along.blocks[point]):
                for wire in range(across.blocks[point]):
                    share = across.share[point, wire] * along.share[point, run]
                    if share > rules.cutoff:
                        total += rules.node_weights[order - 1, node] * share
    return total


@kernel
def spread(
    lines: Lines, queue: Ints1, rules: Rules, across: Rows, along: Rows, pool: Pool, used: int
) -> tuple[int, int]:
    """Add the pieces of `queue` to a pool that holds `used` blocks, for as long as it has room.

    Returns how many pieces were added, and how many blocks there are now. A block gets
    Q[c, t] = Σ_points electrons · weight · across[c] · along[t], and each piece keeps its charge.
    """
    for slot in range(len(pool.slots)):
        pool.slots[slot] = FREE
    for block in range(used):
        key = pool.keys[block]
        pool.slots[_slot(pool, key[0], key[1], key[2], key[3], key[4])] = block

    for done, piece in enumerate(queue):
        if used + lines.most_blocks[piece] > len(pool.keys):
            return done, used
        scale = lines.electrons[piece] / _weigh_piece(lines, piece, rules, across, along)
        order = lines.order[piece]
        for point in range(lines.panels[piece] * order):
            electrons = scale * rules.node_weights[order - 1, point % order]
            for run in range(along.blocks[point]):
                early = load(along.weights, (point, run, 0)) * electrons
                late = load(along.weights, (point, run, LANES)) * electrons
                for wire in range(across.blocks[point]):
                    if across.share[point, wire] * along.share[point, run] <= rules.cutoff:
                        continue
                    place = across.first[point] + wire, along.first[point] + run
                    block = _block(pool, used, lines, piece, place[0], place[1])
                    used = max(used, block + 1)
                    for cell in range(pool.charge.shape[1]):
                        weight = load_one(across.weights, (point, wire, cell))
                        head, tail = (block, cell, 0), (block, cell, LANES)
                        store(pool.charge, head, load(pool.charge, head) + early * weight)
                        store(pool.charge, tail, load(pool.charge, tail) + late * weight)
    return len(queue), used
