"""The fast convolution for wires at a long tick: three matrix products. See `response.factors`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tred_stages.convolve.base import Convolver
from tred_stages.convolve.current import Current
from tred_stages.detector.model import Plane
from tred_stages.numerics.layout import BLOCK_TICKS
from tred_stages.numerics.products import sliding_product, tall_product
from tred_stages.response.amplitudes import RUN_TICKS
from tred_stages.response.module import FieldResponse
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, owners, pick, ragged_range, row_keys

_SLOTS = BLOCK_TICKS // RUN_TICKS
# Diffused charge covers at least about this many adjacent wires, whose neighbours are the same.
_SHARING = 3


class Factored(Convolver):
    """Convolves charge that needs no birth cut. Neighbours are summed as amplitudes, not ticks."""

    features: Tensor
    amplitudes: Tensor
    waveforms: Tensor

    def __init__(
        self, response: FieldResponse, planes: Sequence[Plane], settings: ConvolveSettings
    ) -> None:
        super().__init__(response, planes, settings)
        assert response.shaping is not None and response.shaping.factors is not None
        for name, factor in vars(response.shaping.factors).items():
            self.register_buffer(name, factor.to(self.dtype))

    def cost(self, shape: Sequence[int]) -> int:
        """Bytes for a block's amplitudes, and for its share of the neighbours' signals."""
        runs = math.ceil(math.prod(shape) / len(self.features))
        per_neighbour = len(self.waveforms) + 2 * self.waveforms[0].numel() // _SHARING
        return runs * self.amplitudes.shape[1] * per_neighbour * self.dtype.itemsize

    def forward(self, charge: Blocks) -> Current:
        """Convolve one batch."""
        shape = (1, 1, self.grid.sub_cells, RUN_TICKS, 1)
        if charge.shape != shape:
            charge = charge.rebin(shape).prune()
        event, plane, cell, tick, _ = charge.corners.unbind(1)
        first = cell // self.grid.sub_cells - self.reach
        features = tall_product(charge.flat.to(self.dtype), self.features)
        amplitudes = tall_product(features, self.amplitudes.flatten(1))
        places = torch.stack([event, plane, tick // RUN_TICKS, first], 1)
        return Current.from_fine(self._signal(*self._summed(places, amplitudes)))

    def _summed(self, places: Tensor, amplitudes: Tensor) -> tuple[Tensor, Tensor]:
        """Each wire's amplitudes in each run, and their sorted places: event, plane, wire, run.

        `places` [n, 4] are the event, plane, run and first neighbour of each block of charge.
        """
        _, width, waveforms = self.amplitudes.shape
        order = row_keys(places).argsort()
        places = pick(places, order)
        # All neighbours lie along one line without gaps, where each block begins at `begin`.
        added = _added(places[:, :3], places[:, 3], width)
        begin = added.cumsum(0) - width
        oldest = owners(added)
        line = torch.arange(len(oldest), device=order.device)
        counts = torch.zeros_like(line).index_fill_(0, begin, 1).cumsum(0) - oldest
        event, plane, run, wire = pick(places, oldest).unbind(1)
        targets = torch.stack([event, plane, wire + line - pick(begin, oldest), run], 1)

        real = self.exists(targets).nonzero()[:, 0]
        real = pick(real, pick(row_keys(targets), real).argsort())
        counts = pick(counts, real)
        target, step = ragged_range(counts)
        block = pick(pick(oldest, real), target) + step
        rows = pick(order * width - begin, block) + pick(real, target)
        groups = Groups(rows, counts, counts.cumsum(0) - counts)
        return pick(targets, real), groups.sum(amplitudes.view(-1, waveforms))

    def _signal(self, places: Tensor, amplitudes: Tensor) -> Blocks:
        """The blocks of current that the results of `_summed` give."""
        run, runs = places[:, 3], self.waveforms.shape[1]
        last = (run + runs - 1) // _SLOTS
        # Likewise all blocks lie along one line, on which runs are then convolved.
        added = _added(places[:, :3], last, last - run // _SLOTS + 1)
        offset = added.cumsum(0) - 1 - last
        owner = owners(added)
        line = amplitudes.new_zeros(len(owner) * _SLOTS + runs - 1, amplitudes.shape[1])
        line.index_copy_(0, offset * _SLOTS + run + runs - 1, amplitudes)
        ticks = sliding_product(line, self.waveforms.transpose(0, 1).flip(0))
        corners = pick(places, owner)
        number = torch.arange(len(owner), device=owner.device) - pick(offset, owner)
        corners[:, 3] = number * BLOCK_TICKS
        return Blocks.from_rows(corners, ticks.view(len(owner), BLOCK_TICKS))


def _added(labels: Tensor, ends: Tensor, lengths: Tensor | int) -> Tensor:
    """How much each of some sorted intervals adds to those before it that have its `labels`."""
    fresh = labels.diff(dim=0, prepend=labels[:1] - 1).ne(0).any(1)
    return torch.where(fresh, lengths, ends.diff(prepend=ends[:1]).clamp(max=lengths))
