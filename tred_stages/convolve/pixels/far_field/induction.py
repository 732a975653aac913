"""The far signal of one event in one TPC, on any of its pads: a tree code in torch.

It gives waveforms and their gradients. The readout and truth use `compiled_induction.py`.

Pads and charges lie in nested squares. Each pair is counted in one *tier*: that of the largest
squares which are not neighbours. In the first tier the squares are pixels. In the others the signal
is computed at a few nodes of a square, and interpolated. A pad's signal does not depend on which
other pads are asked for.
"""

import math
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.convolve.current import Current
from tred_stages.convolve.pixels.far_field.anode import Anode
from tred_stages.convolve.pixels.far_field.bundles import Bundles
from tred_stages.convolve.pixels.far_field.charges import Charges
from tred_stages.convolve.pixels.far_field.potential import Factored
from tred_stages.convolve.pixels.far_field.timeline import Timeline
from tred_stages.sparse.index import Groups, owners, pick, pick_columns, ragged_range

_FIRST_SQUARE, _GROWTH = 8, 4
_FIRST_NODES, _NODES = 5, 6  # on each axis of a square; its pads lie further inside a small one
_NEGLIGIBLE = 0.5  # electrons; a tier that cannot induce more is left out
_UNSEEN = 1e15  # a squared distance


class Induction:
    """What `charges` induce on the pads beyond the table."""

    def __init__(self, charges: Charges, anode: Anode, dtype: torch.dtype) -> None:
        charges = charges.merged(anode, 1, anode.gap)
        self.timeline = Timeline.of(charges)
        self.tiers = [_Tier(charges, anode, self.timeline, 1, dtype)]
        total = charges.electrons.sum().item()
        while (size := self.tiers[-1].parent) < max(anode.rows, anode.columns):
            if total * anode.potential.peak(size) < _NEGLIGIBLE:
                break
            charges = charges.merged(anode, size, size)
            self.tiers.append(_Tier(charges, anode, self.timeline, size, dtype))
        edges = [self.timeline.coarse_edges(), *(tier.edges for tier in self.tiers)]
        self.edges = torch.cat(edges).unique()  # moments

    def __call__(self, pads: Tensor) -> Tensor:
        """The electrons [n, intervals] induced on `pads` [n, 2] between `edges`."""
        induced = pads.new_zeros(len(pads), len(self.edges) - 1, dtype=self.tiers[0].dtype)
        for tier in self.tiers:
            columns = torch.searchsorted(tier.edges, self.edges[:-1], right=True) - 1
            induced += pick_columns(tier(pads), columns)
        return induced.mul_(self.edges.diff())

    def current(self, places: Tensor, induced: Tensor) -> Current:
        """The rows `induced`, which calling this object gives, as a current on `places` [n, 4]."""
        return self.timeline.current(places, self.edges, induced)


class _Tier:
    """The pairs whose squares of `size` are apart, and whose parent squares are neighbours."""

    def __init__(
        self, charges: Charges, anode: Anode, timeline: Timeline, size: int, dtype: torch.dtype
    ) -> None:
        self.size, self.dtype, self.fall = size, dtype, anode.fall
        # Only the first tier leaves out the table's pads, so it must hold all of them.
        first = max(_FIRST_SQUARE, 1 << (anode.reach - 1).bit_length())
        self.parent, self.skip, gap = (
            (first, anode.reach, anode.gap) if size == 1 else (size * _GROWTH, 1, size)
        )
        if size > _FIRST_SQUARE and size * _GROWTH**2 >= max(anode.rows, anode.columns):
            self.parent *= _GROWTH  # so few squares are left that this tier takes them all
        most, device = 2 * math.sqrt(2) * self.parent, charges.y.device
        bundles = Bundles.of(charges, anode, timeline, self.parent, gap)
        self.factored = [
            Factored.of(anode.potential, gap, most, _tolerance(signal), dtype, device)
            for signal in bundles.signal.tolist()
        ]
        self.parents, charges, moments = bundles.squares, bundles.charges, bundles.moments
        self.edges, columns = pad(moments, (1, 0)).unique(return_inverse=True)

        # From each bundle's own corner and start, so that float32 suffices.
        ticks, owner = timeline.ticks(moments), owners(bundles.counts)
        start = pick(ticks, bundles.steps.cumsum(0) - bundles.steps)
        y, z = (pick(self.parents, owner) * self.parent).unbind(1)
        local = [
            *(charges.y - y, charges.z - z),
            *(charges.cells(size) % (self.parent // size)).unbind(1),
            *(each - pick(start, owner) for each in (charges.arrival, charges.birth)),
            *(charges.spread, charges.electrons),
        ]
        self.charges = torch.stack(local).to(dtype).split(bundles.counts.tolist(), 1)
        ticks = (ticks - pick(start, owners(bundles.steps))).to(dtype)
        steps, lengths = bundles.steps.tolist(), pad(moments.diff(), (0, 1)).to(dtype)
        self.times = list(
            zip(*(x.split(steps) for x in (ticks, lengths, columns[1:])), strict=True)
        )

    def __call__(self, pads: Tensor) -> Tensor:
        """The electrons per tick [n, edges] on `pads` [n, 2], from each of `edges` on."""
        if self.size == 1:
            return self._at(pads, *(pads.to(self.dtype) + 0.5).T[:, :, None])
        size, device, groups = self.size, pads.device, Groups.of(pads // self.size)
        squares = pick(pads, groups.first) // size
        nodes, weights = (
            torch.as_tensor(each, dtype=self.dtype, device=device) for each in _interpolation(size)
        )
        at_nodes = self._at(squares, *(squares.T[:, :, None] * size + nodes))
        y, z = weights[pads % size].unbind(1)
        count = len(nodes) ** 2
        rows = groups.labels[:, None] * count + torch.arange(count, device=device)
        terms = Groups.of_counts(torch.full_like(pads[:, 0], count), rows.flatten())
        return terms.weighted_sum(at_nodes, (y[:, :, None] * z[:, None]).flatten())

    def _at(self, squares: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """The electrons per tick [n × m × m, edges] at the points `y` × `z`, each [n, m], of
        `squares` [n, 2].
        """
        points, width, ratio = y.shape[1] ** 2, len(self.edges), self.parent // self.size
        jumps = y.new_zeros(len(squares) * points * width, dtype=torch.float64)
        families = Groups.of(squares // ratio)
        apart = self.parents[:, None] - pick(squares, families.first) // ratio
        bundle, family = (apart.abs().amax(2) <= 1).nonzero().unbind(1)
        pair, member = ragged_range(pick(families.counts, family))
        bundle = pick(bundle, pair)
        square = pick(families.order, pick(families.starts, pick(family, pair)) + member)

        corner = pick(self.parents, bundle) * ratio
        cells = (pick(squares, square) - corner).to(self.dtype)
        y, z = (
            pick(each, square) - corner[:, n, None] * self.size for n, each in enumerate((y, z))
        )
        rows = (square[:, None] * points + torch.arange(points, device=square.device)) * width
        numbers, counts = bundle.unique_consecutive(return_counts=True)
        parts = (each.split(counts.tolist()) for each in (cells[:, :, None], y, z, rows))
        for number, own_cells, own_y, own_z, own_rows in zip(numbers.tolist(), *parts, strict=True):
            change = self._jumps(number, own_cells, own_y, own_z)
            index = own_rows.view(-1, 1) + self.times[number][2]
            jumps.scatter_add_(0, index.view(-1), change.view(-1))
        return jumps.view(-1, width).cumsum_(1).to(self.dtype)

    def _jumps(self, bundle: int, cells: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """By how much a bundle's current changes at each of its moments [points, moments]."""
        charges, (ticks, lengths, _) = self.charges[bundle], self.times[bundle]
        skipped = (cells - charges[2:4].detach()).abs_().amax(1, keepdim=True) <= self.skip
        y = (y[:, :, None] - charges[0]).square().masked_fill_(skipped, _UNSEEN)
        squared = y[:, :, None] + (z[:, None, :, None] - charges[1]).square()
        across = self.factored[bundle].across(squared.flatten(0, 2)).flatten(1)

        arrival, birth, spread, electrons = charges[4:, :, None]
        left = arrival - torch.maximum(ticks, birth)
        # The mean over an even arrival, in which those that have landed stay at 0.
        rounding = (spread - left.abs()).relu_()
        left = torch.addcmul(left.relu(), rounding, rounding / spread, value=0.25)
        along = self.factored[bundle].along(left * self.fall).diff() * (electrons / lengths[:-1])
        return pad((across @ along.flatten(0, 1)).double(), (1, 1)).diff()


def _tolerance(signal: float) -> float:
    """The relative error that a bundle's potential may have, if it can induce `signal`."""
    return 0.06 if signal < 50 else 0.02 if signal < 400 else 0.008 if signal < 5000 else 0.004


@cache
def _interpolation(size: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Chebyshev nodes across a square, and their weights [size, nodes] at its pads' centres."""
    nodes = np.polynomial.chebyshev.chebpts1(_FIRST_NODES if size == _FIRST_SQUARE else _NODES)
    weights = np.vander(np.linspace(-1, 1, size), len(nodes)) @ np.linalg.inv(np.vander(nodes))
    return size / 2 + nodes * (size - 1) / 2, weights
