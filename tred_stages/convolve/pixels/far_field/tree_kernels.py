"""Point charges as a binary tree, in which a node stands for all the charges below it.

Seen from far enough, a node acts as one charge at its centroid. Each root holds the charges that
are born within one *period*, which is the time of one coarse block of current.
"""

import math
from typing import NamedTuple

from tred_stages.compiled.arrays import Doubles1, Doubles2, Ints1, Ints2
from tred_stages.compiled.kernel import kernel, step

# The columns of the charges. Times are in ticks, from the start of the period of birth.
Y, Z, ARRIVAL, BIRTH, VARIANCE, ELECTRONS = range(6)
LEAF = -1  # in the place of a node's child

# A node may stand for its charges if its error is this share of its signal. A weak node may be
# cruder, up to the second share, while its error stays below so many electrons.
_RELATIVE, _CRUDEST, _ABSOLUTE = 0.01, 0.1, 0.5
# The share of a signal that is lost, for each unit of (extent / distance)², and of the scatter of
# arrivals over the distance. The kink of an arrival costs less than that of a birth, since a node
# keeps the variance of its arrivals.
_CURVATURE, _ARRIVAL_KINK = 3.0, 0.2


class Tree(NamedTuple):
    """The nodes, with the roots first. Lengths are in pitches."""

    periods: Ints1  # [roots] ascending: the first tick over the ticks of a period
    rows: Ints2  # [nodes, 2] the first of a node's charges, and the one after its last
    child: Ints1  # the first of a node's two consecutive children, or LEAF
    pixels: Ints2  # [nodes, 4] the lowest iy and iz of its charges, and the highest
    electrons: Doubles1
    centroid: Doubles2  # [nodes, 4] Y, Z, ARRIVAL, BIRTH
    sigma: Doubles1  # of the arrival, in ticks, with diffusion
    extent: Doubles1  # the mean squared distance of its charges from the centroid
    scatter: Doubles2  # [nodes, 2] the r.m.s. of their arrivals and births, as lengths of drift


class Drift(NamedTuple):
    """The constants of an anode that the kernels need."""

    fall: float  # pitches of drift in one tick
    strength: float  # an electron induces at most strength / radius²
    reach: int  # pads on each side of a charge that the table covers


@kernel
def grow(charges: Doubles2, drift: Drift, tree: Tree) -> int:
    """Make all nodes from the `rows` of the roots, and count them. This reorders `charges`.

    The tree must have room for twice as many nodes as there are charges.
    """
    node, nodes = 0, len(tree.periods)
    nearest = (drift.reach + 0.5) ** 2
    while node < nodes:
        first, stop = tree.rows[node, 0], tree.rows[node, 1]
        _summarise(charges, drift.fall, tree, node)
        axis, border = _bound(charges, drift.fall, tree, node)
        box = tree.pixels[node]
        in_one_pixel = box[0] == box[2] and box[1] == box[3]
        tree.child[node] = LEAF
        if not (in_one_pixel and stands_for_all(tree, drift, node, nearest)):
            middle = _partition(charges, first, stop, axis, border)
            if first < middle < stop:
                tree.child[node] = nodes
                tree.rows[nodes, 0], tree.rows[nodes, 1] = first, middle
                tree.rows[nodes + 1, 0], tree.rows[nodes + 1, 1] = middle, stop
                nodes += 2
        node += 1
    return nodes


@step
def stands_for_all(tree: Tree, drift: Drift, node: int, squared_radius: float) -> bool:
    """Whether one charge will do for a node, on a pad at this distance along the anode."""
    radius = math.sqrt(squared_radius)
    height = (tree.centroid[node, ARRIVAL] - tree.centroid[node, BIRTH]) * drift.fall
    # Well above the pad, the potential's slope falls off as 2 (radius / height)³.
    birth_kink = min(1.0, 2 * (radius / max(height, radius)) ** 3)
    kinks = _ARRIVAL_KINK * tree.scatter[node, 0] + birth_kink * tree.scatter[node, 1]
    error = _CURVATURE * tree.extent[node] / squared_radius + kinks / radius
    signal = tree.electrons[node] * drift.strength / squared_radius
    return error < _RELATIVE or (error < _CRUDEST and error * signal < _ABSOLUTE)


@step
def _summarise(charges: Doubles2, fall: float, tree: Tree, node: int) -> None:
    """Fill in a node's charge, its centroid and its second moments."""
    first, stop = tree.rows[node, 0], tree.rows[node, 1]
    electrons = y = z = arrival = birth = 0.0
    for row in range(first, stop):
        weight = charges[row, ELECTRONS]
        electrons += weight
        y += weight * charges[row, Y]
        z += weight * charges[row, Z]
        arrival += weight * charges[row, ARRIVAL]
        birth += weight * charges[row, BIRTH]
    y, z, arrival, birth = y / electrons, z / electrons, arrival / electrons, birth / electrons
    across = arrivals = births = diffusion = 0.0
    for row in range(first, stop):
        share = charges[row, ELECTRONS] / electrons
        across += share * ((charges[row, Y] - y) ** 2 + (charges[row, Z] - z) ** 2)
        arrivals += share * (charges[row, ARRIVAL] - arrival) ** 2
        births += share * (charges[row, BIRTH] - birth) ** 2
        diffusion += share * charges[row, VARIANCE]
    tree.electrons[node] = electrons
    tree.centroid[node, Y], tree.centroid[node, Z] = y, z
    tree.centroid[node, ARRIVAL], tree.centroid[node, BIRTH] = arrival, birth
    tree.sigma[node] = math.sqrt(arrivals + diffusion)
    tree.extent[node] = across + (arrivals + births) * fall**2
    tree.scatter[node, 0] = math.sqrt(arrivals) * fall
    tree.scatter[node, 1] = math.sqrt(births) * fall


@step
def _bound(charges: Doubles2, fall: float, tree: Tree, node: int) -> tuple[int, float]:
    """Fill in a node's pixels. Returns its widest axis, and where to cut the node on that axis."""
    first, stop = tree.rows[node, 0], tree.rows[node, 1]
    widest, chosen, border = -1.0, 0, 0.0
    for axis in range(BIRTH + 1):
        low = high = charges[first, axis]
        for row in range(first + 1, stop):
            low, high = min(low, charges[row, axis]), max(high, charges[row, axis])
        width, middle = high - low, (low + high) / 2
        if axis >= ARRIVAL:
            width *= fall
        else:
            tree.pixels[node, axis], tree.pixels[node, 2 + axis] = math.floor(low), math.floor(high)
            # The table ends on pixels' edges, so a cut on an edge comes before any finer one.
            if math.floor(low) < math.floor(high):
                width, middle = max(width, 1.0), (math.floor(low) + math.floor(high)) // 2 + 1.0
        if width > widest:
            widest, chosen, border = width, axis, middle
    return chosen, border


@step
def _partition(charges: Doubles2, first: int, stop: int, axis: int, border: float) -> int:
    """Bring the rows that lie below `border` to the front. Returns the row after them."""
    middle = first
    for row in range(first, stop):
        if charges[row, axis] < border:
            for column in range(ELECTRONS + 1):
                held = charges[middle, column]
                charges[middle, column] = charges[row, column]
                charges[row, column] = held
            middle += 1
    return middle
