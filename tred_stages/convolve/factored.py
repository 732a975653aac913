"""The fast convolution for wires at a long tick: three matrix products. See `response.factors`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.convolve.base import Convolver
from tred_stages.convolve.current import Current
from tred_stages.detector.model import Plane
from tred_stages.layout import BLOCK_TICKS
from tred_stages.response.factors import RUN_TICKS
from tred_stages.response.module import FieldResponse
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, pick, row_keys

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
        features = charge.flat.to(self.dtype) @ self.features
        places, amplitudes = _overlap_add(
            torch.stack([event, plane, tick // RUN_TICKS, first], 1),
            (features @ self.amplitudes.flatten(1)).unflatten(1, self.amplitudes.shape[1:]),
        )
        places = torch.cat([places[:, :2], places[:, 2:].flip(1)], 1)
        real = self.exists(places).nonzero()[:, 0]
        signals = pick(amplitudes, real) @ self.waveforms.flatten(1)
        places, runs = _overlap_add(
            pick(places, real), signals.unflatten(1, self.waveforms.shape[1:])
        )
        return Current.from_fine(_blocks(places, runs))


def _overlap_add(places: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Sum `values` [n, width, m], of which row [i, k] lies k beyond the last of `places[i]`.

    Returns the distinct places, sorted, and their sums [places, m].
    """
    width = values.shape[1]
    order = row_keys(places).argsort()
    places = pick(places, order)
    # The items are laid along one line, without the gaps between them, so keys are cheap.
    steps = places.diff(dim=0, prepend=places[:1])
    steps = steps[:, -1].clamp(max=width).masked_fill(steps[:, :-1].ne(0).any(1), width)
    offsets = torch.arange(width, device=places.device)
    groups = Groups.of((steps.cumsum(0)[:, None] + offsets).flatten())
    sums = groups.sum(values.flatten(0, 1), (order[:, None] * width + offsets).flatten())
    first = groups.first
    return pick(places, first // width) + pad((first % width)[:, None], (3, 0)), sums


def _blocks(places: Tensor, runs: Tensor) -> Blocks:
    """Distinct, sorted `runs` [n, RUN_TICKS] as blocks of BLOCK_TICKS."""
    slots = BLOCK_TICKS // RUN_TICKS
    corners = torch.cat([places[:, :-1], places[:, -1:] // slots * BLOCK_TICKS], 1)
    begins = corners.diff(dim=0, prepend=corners[:1] - 1).ne(0).any(1)
    corners = pick(corners, begins.nonzero()[:, 0])
    rows = runs.new_zeros(len(corners) * slots, RUN_TICKS)
    rows.index_copy_(0, (begins.cumsum(0) - 1) * slots + places[:, -1] % slots, runs)
    return Blocks.from_rows(corners, rows.view(len(corners), BLOCK_TICKS))
