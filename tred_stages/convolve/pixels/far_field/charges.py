"""Pieces as point charges, as few as will do from a given distance."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tred_stages.convolve.pixels.far_field.anode import Anode
from tred_stages.sparse.columns import Columns
from tred_stages.sparse.index import Groups, column_keys, pick, ragged_product, ragged_range
from tred_stages.transport.tables import Pieces

_CELLS_PER_GAP = 5  # pieces are cut into cells this much smaller than the nearest pad's distance
# Electrons of signal on the nearest pad: of the tail that a piece's outermost cell takes in, and of
# a stretch that becomes one Gaussian though it is longer than its blur.
_TAIL, _STRETCH, _MOST_STRETCHES = 0.5, 100.0, 1024
_STRONG = 2000.0  # electrons of signal, from which on a piece gets cells of half the size
_LEAST_SIGMA = 1e-4
# Charges merge if that changes their signal on the nearest pad by this share, or these electrons.
_RELATIVE, _ABSOLUTE = 0.006, 7.0
_HALVINGS = 4


@dataclass(frozen=True)
class Charges(Columns):
    """Point charges, each of which drifts straight to the anode within one pixel.

    All columns are float64.
    """

    electrons: Tensor
    y: Tensor
    z: Tensor
    arrival: Tensor
    variance: Tensor  # of the arrival
    birth: Tensor

    @classmethod
    def of(cls, pieces: Pieces, anode: Anode) -> Charges:
        """One charge for what diffuses into each small cell, at its centroid.

        Cells do not straddle pixels, so the edge of the response's table divides the charge
        exactly.
        """
        start, end, sigma = anode.lines(pieces)
        length = ((end - start).detach() * start.new_tensor([1, 1, anode.plain_fall])).norm(dim=1)
        signal = pieces.electrons.detach() * anode.potential.peak(anode.gap)
        cells = math.ceil(_CELLS_PER_GAP / anode.gap) * (1 + (signal > _STRONG))  # to a pitch
        blurs = ((end - start) / sigma).detach()[:, :2].abs().amax(1).nan_to_num(0)
        sharp = torch.minimum(blurs, signal / _STRETCH).clamp(max=_MOST_STRETCHES)
        counts = torch.maximum(2 * cells * length, sharp).long() + 1
        sigmas = -torch.special.ndtri((_TAIL / signal).clamp(max=0.02))
        piece, number = ragged_range(counts)
        step = pick((end - start) / counts[:, None], piece)
        centre = pick(start, piece) + step * (number[:, None].double() + 0.5)
        variance = pick(sigma, piece).square() + step.square() / 12 + _LEAST_SIGMA**2

        cells = pick(cells, piece)[:, None]
        mean, width = centre[:, :2] * cells, variance[:, :2].sqrt() * cells
        extent = pick(sigmas, piece)[:, None] * width
        first, last = ((mean + side * extent).detach().floor() for side in (-1, 1))
        point, steps = ragged_product((last - first + 1).long().unbind(1))
        mean, width, first, last, cells = (
            pick(x, point) for x in (mean, width, first, last, cells)
        )
        cell = first + torch.stack(steps, 1)
        low = ((cell - mean) / width).masked_fill(cell == first, -10)
        high = ((cell + 1 - mean) / width).masked_fill(cell == last, 10)
        share = (torch.special.ndtr(high) - torch.special.ndtr(low)).clamp(min=1e-12)
        shift = ((-low * low / 2).exp() - (-high * high / 2).exp()) / math.sqrt(2 * math.pi)
        y, z = ((mean + width * shift / share).clamp(cell + 1e-6, cell + 1 - 1e-6) / cells).T
        piece = pick(piece, point)
        electrons = pick(pieces.electrons / counts, piece) * share[:, 0] * share[:, 1]
        birth = pick(pieces.birth, piece) / anode.tick
        return cls(electrons, y, z, pick(centre[:, 2], point), pick(variance[:, 2], point), birth)

    def cells(self, size: float) -> Tensor:
        """The square [n, 2] of side `size` in which each charge lies."""
        return (torch.stack([self.y, self.z], 1).detach() / size).floor().long()

    @property
    def spread(self) -> Tensor:
        """Half the duration of a uniform arrival that has each charge's variance."""
        return (3 * self.variance).sqrt()

    @property
    def end(self) -> Tensor:
        """When the last electron has arrived; without a gradient."""
        return torch.maximum(self.arrival + self.spread, self.birth).detach()

    def merged(self, anode: Anode, size: float, distance: float) -> Charges:
        """Fewer charges, for pads at least `distance` away. None leaves its square of `size`."""
        rest, done = self, []
        while size > distance / 1.5:
            size /= 2
        for halving in range(_HALVINGS + 1):
            groups = Groups.of(rest._keys(size / 2**halving, anode.plain_fall))
            joined, extent = rest._joined(groups, anode.plain_fall)
            error = 4 * extent / distance**2  # the centroid leaves only the second order
            signal = joined.electrons.detach() * anode.potential.peak(distance)
            good = (error < _RELATIVE) | (error * signal < _ABSOLUTE) | (halving == _HALVINGS)
            done.append(joined[good.nonzero()[:, 0]])
            rest = rest[(~pick(good, groups.labels)).nonzero()[:, 0]]
            if not len(rest):
                break
        return Charges.cat(done)

    def _keys(self, size: float, fall: float) -> Tensor:
        """A key for the cube of each charge.

        Cubes are flatter near the anode, where a signal is proportional to the height.
        """
        arrival, birth = self.arrival.detach(), self.birth.detach()
        octave = ((arrival - birth) / 3).clamp(0.25, max(0.25, size / fall)).log2().round()
        ticks = octave.exp2()
        times = (octave, (arrival / ticks).floor(), (8 * birth / ticks).floor())
        return column_keys([*self.cells(size).unbind(1), *(each.long() for each in times)])

    def _joined(self, groups: Groups, fall: float) -> tuple[Charges, Tensor]:
        """Each group at its centroid, and its mean squared distance from there."""
        values, labels = torch.stack([self.y, self.z, self.arrival, self.birth], 1), groups.labels
        electrons = groups.sum(self.electrons)
        weight = (self.electrons / pick(electrons, labels))[:, None]
        origin = pick(values.detach(), groups.first)
        centroid = origin + groups.sum((values - pick(origin, labels)) * weight)
        squares = (values - pick(centroid, labels))[:, :3].square()
        scatter = groups.sum(torch.cat([squares, self.variance[:, None]], 1) * weight)
        y, z, arrival, birth = centroid.unbind(1)
        extent = scatter.detach()[:, :3] @ scatter.new_tensor([1, 1, fall**2])
        return Charges(electrons, y, z, arrival, scatter[:, 2] + scatter[:, 3], birth), extent
