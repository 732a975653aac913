"""The fast convolution for wires at a long tick: three matrix products. See `response.factors`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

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
from tred_stages.sparse.index import Groups, column_keys, owners, pick

_SLOTS = BLOCK_TICKS // RUN_TICKS
# Diffused charge covers at least about this many adjacent wires, whose neighbours are the same.
_SHARING = 3


@dataclass(frozen=True)
class _Targets:
    """The runs in which wires get amplitudes, sorted by event, plane, wire and run."""

    source: Tensor  # a block of charge with that event, plane and run
    wire: Tensor
    label: Tensor  # stands for event, plane and wire
    counts: Tensor  # of the blocks that reach it
    rows: Tensor  # [sum of counts] block * neighbours + neighbour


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
        per_neighbour = len(self.waveforms) + self.waveforms[0].numel() // _SHARING
        return runs * self.amplitudes.shape[1] * per_neighbour * self.dtype.itemsize

    def forward(self, charge: Blocks) -> Current:
        """Convolve one batch."""
        shape = (1, 1, self.grid.sub_cells, RUN_TICKS, 1)
        if charge.shape != shape:
            charge = charge.rebin(shape).prune()
        event, plane, cell, tick, _ = charge.corners.unbind(1)
        features = tall_product(charge.flat.to(self.dtype), self.features)
        amplitudes = tall_product(features, self.amplitudes.flatten(1))
        place = column_keys([event, plane])
        run, wire = tick // RUN_TICKS, cell // self.grid.sub_cells
        targets = self._targets(place, run, wire - self.reach, pick(self.electrodes[:, 0], plane))
        return Current.from_fine(self._signal(targets, amplitudes, event, plane, run))

    def _targets(self, place: Tensor, run: Tensor, first: Tensor, wires: Tensor) -> _Targets:
        """What blocks of charge reach, whose neighbours begin at `first` on planes of `wires`."""
        width = self.amplitudes.shape[1]
        seen = ((first > -width) & (first < wires)).nonzero()[:, 0]
        label = column_keys([place, run])
        order = pick(seen, pick(column_keys([label, first]), seen).argsort())
        label, place, first, wires = (pick(x, order) for x in (label, place, first, wires))
        # All neighbours lie along one line without gaps, with a block's wire w at w + shift.
        low, end = first.clamp(min=0), (first + width).minimum(wires)
        added = _added(label, end, end - low)
        shift = added.cumsum(0) - end
        oldest = owners(added)
        begun = (low + shift).bincount(minlength=len(oldest)).cumsum(0)
        wire = torch.arange(len(oldest), device=order.device) - pick(shift, oldest)

        # Runs ascend along that line, and a stable sort keeps them so.
        label, by_wire = column_keys([pick(place, oldest), wire]).sort(stable=True)
        oldest, begun, wire = (pick(x, by_wire) for x in (oldest, begun, wire))
        counts = begun - oldest
        target = owners(counts)
        block = pick(begun - counts.cumsum(0), target)
        block += torch.arange(len(block), device=block.device)
        rows = pick(order * width - first, block).add_(pick(wire, target))
        return _Targets(pick(order, oldest), wire, label, counts, rows)

    def _signal(
        self, targets: _Targets, amplitudes: Tensor, event: Tensor, plane: Tensor, run: Tensor
    ) -> Blocks:
        """The blocks of current. `amplitudes` and the rest have a row for each block of charge."""
        runs = self.waveforms.shape[1]
        first, last = (pick(x // _SLOTS, targets.source) for x in (run, run + runs - 1))
        # Likewise all blocks lie along one line, on which runs are then convolved.
        added = _added(targets.label, last, last - first + 1)
        shift = added.cumsum(0) - 1 - last
        owner = owners(added)
        slots = pick(run + runs - 1, targets.source).add_(shift, alpha=_SLOTS)
        counts = owner.new_zeros(len(owner) * _SLOTS + runs - 1).scatter_(0, slots, targets.counts)
        line = Groups.of_counts(counts, targets.rows).sum(amplitudes.view(-1, len(self.waveforms)))
        ticks = sliding_product(line, self.waveforms.transpose(0, 1).flip(0))
        number = torch.arange(len(owner), device=owner.device) - pick(shift, owner)
        source, wire = pick(targets.source, owner), pick(targets.wire, owner)
        corners = torch.stack(
            [pick(event, source), pick(plane, source), wire, number * BLOCK_TICKS], 1
        )
        return Blocks.from_rows(corners, ticks.view(len(owner), BLOCK_TICKS))


def _added(label: Tensor, ends: Tensor, lengths: Tensor) -> Tensor:
    """How much each of some sorted intervals adds to those before it that have its `label`."""
    fresh = label.diff(prepend=label[:1] - 1) != 0
    return torch.where(fresh, lengths, ends.diff(prepend=ends[:1]).minimum(lengths))
