"""The fast convolution for wires at a long tick: the products of `response.wires.matrices`.

In ProtoDUNE-SP, a wire's charge in 32 ticks gives about 90 features, and those give each neighbour
about 40 amplitudes. A block that needs a birth cut takes one product with the whole unshaped
response instead, which is nine times the arithmetic.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.convolve.base import Convolver
from tred_stages.convolve.current import Current
from tred_stages.convolve.wires.targets import WireTargets
from tred_stages.detector.model import Plane
from tred_stages.response.field_response import FieldResponse
from tred_stages.response.wires.matrices import run_operator
from tred_stages.response.wires.shaping import shaping_matrix
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, pick
from tred_stages.sparse.products import sliding_product, tall_product
from tred_stages.sparse.ticks import BLOCK_TICKS, RUN_TICKS

# Diffused charge covers at least about this many adjacent wires, whose neighbours are the same.
_SHARING = 3
# Ticks that one round of blocks with a birth cut induces, over all neighbours.
_NEWBORN_TICKS = 2**22


class FastWireConvolver(Convolver):
    """Convolves by matrix products, and sums neighbours as amplitudes instead of ticks.

    The few blocks that begin before their birth meet the whole unshaped response instead, and what
    remains after the cut is shaped.
    """

    features: Tensor
    amplitudes: Tensor
    waveforms: Tensor
    unshaped: Tensor  # [neighbours * ticks, sub-cells * RUN_TICKS], as oneDNN wants it
    shaping: Tensor  # [those ticks, the ticks of a waveform]

    def __init__(
        self, response: FieldResponse, planes: Sequence[Plane], settings: ConvolveSettings
    ) -> None:
        super().__init__(response, planes, settings)
        assert response.shaping is not None and response.shaping.factors is not None
        factors, table = response.shaping.factors, response.shaping.unshaped.table
        ticks = table.shape[-1] + RUN_TICKS - 1
        shaping = shaping_matrix(response.shaping.pulse, ticks)
        for name, matrix in {
            **vars(factors),
            "unshaped": run_operator(table, self.grid.sub_cells, ticks).flatten(1).T.contiguous(),
            "shaping": pad(shaping, (0, factors.waveforms[0].numel() - shaping.shape[1])),
        }.items():
            self.register_buffer(name, matrix.to(self.dtype))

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
        event, plane, cell, tick, birth = charge.corners.unbind(1)
        first, wires = cell // self.grid.sub_cells - self.reach, pick(self.electrodes[:, 0], plane)
        sources = torch.stack([event, plane, first, tick // RUN_TICKS]).T
        neighbours, runs = self.amplitudes.shape[1], self.waveforms.shape[1]
        targets = WireTargets.of(sources, wires, neighbours, runs)

        flat, newborn = charge.flat.to(self.dtype), (birth > tick).nonzero()[:, 0]
        features = tall_product(flat, self.features).index_fill_(0, newborn, 0)
        ticks = self._ticks(features, targets)

        size = math.ceil(_NEWBORN_TICKS / len(self.unshaped))
        for start in range(0, len(newborn), size):
            rows = newborn[start : start + size]
            wire = first[rows, None] + torch.arange(neighbours, device=rows.device)
            row, neighbour = ((wire >= 0) & (wire < wires[rows, None])).nonzero().unbind(1)
            slots = targets.slots(pick(rows, row), wire[row, neighbour])
            induced = self._after_birth(pick(flat, rows), pick(birth - tick, rows))
            self._add_shaped(ticks, slots, induced, row * neighbours + neighbour)
        return Current.from_fine(Blocks.from_rows(targets.corners, ticks.view(-1, BLOCK_TICKS)))

    def _ticks(self, features: Tensor, targets: WireTargets) -> Tensor:
        """The signal [slots, RUN_TICKS] of blocks that have these `features`."""
        amplitudes = tall_product(features, self.amplitudes.flatten(1))
        # Empty slots in front stand for the runs that precede the first.
        counts = pad(targets.counts, (self.waveforms.shape[1] - 1, 0))
        pairs = Groups.of_counts(counts, targets.pairs())
        line = pairs.sum(amplitudes.view(-1, len(self.waveforms)))
        return sliding_product(line, self.waveforms.transpose(0, 1).flip(0))

    def _after_birth(self, charge: Tensor, birth: Tensor) -> Tensor:
        """The unshaped ticks [blocks * neighbours, ticks], from each block's own `birth` on."""
        induced = tall_product(charge, self.unshaped.T).unflatten(1, (-1, len(self.shaping)))
        born = torch.arange(induced.shape[2], device=birth.device) >= birth[:, None, None]
        return (induced * born.to(self.dtype)).flatten(0, 1)

    def _add_shaped(self, ticks: Tensor, slots: Tensor, induced: Tensor, index: Tensor) -> None:
        """Shape the rows `index` of `induced`, and add each to `ticks` from its slot on."""
        groups = Groups.of(slots)
        shaped = tall_product(groups.sum(induced, index), self.shaping)
        slots = pick(slots, groups.first)
        # No slot repeats within a step, so the order of addition is fixed on CUDA too.
        for step, run in enumerate(shaped.split(RUN_TICKS, 1)):
            ticks.index_add_(0, slots + step, run)
