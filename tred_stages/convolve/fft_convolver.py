"""The fallback convolution, by FFTs in time with the kernel of `response.kernel`.

It serves the responses that do not compress into matrices, and is several times slower than those.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.convolve.base import Convolver
from tred_stages.convolve.current import Current, refined
from tred_stages.convolve.neighbour_signals import ByTransforms, Targets
from tred_stages.detector.model import Plane
from tred_stages.response.field_response import FieldResponse
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, lattice, pick, row_keys
from tred_stages.sparse.ticks import BLOCK_TICKS, COARSE_BLOCK, COARSE_TICKS, RUN_TICKS, SPAN


class FftConvolver(Convolver):
    """Interlaced convolution, pixel by pixel, and the cut at each block's birth."""

    neighbours: Tensor  # [neighbours, corner] what is added to a corner

    def __init__(
        self, response: FieldResponse, planes: Sequence[Plane], settings: ConvolveSettings
    ) -> None:
        super().__init__(response, planes, settings)
        kernel = response.kernel
        assert kernel is not None
        self.delay = int(kernel.delay)
        offsets = lattice([2 * self.reach + 1] * self.grid.axes, kernel.delay.device) - self.reach
        numbers = torch.arange(len(offsets), device=offsets.device)
        pads = kernel.spectra.shape[-1]
        order = torch.cat([numbers[:pads], numbers[pads:].flip(0)])
        self.register_buffer("neighbours", pad(offsets[order], (2, 2)))
        self.route = ByTransforms(kernel, order, self.dtype)

    def cost(self, shape: Sequence[int]) -> int:
        """Bytes for what a block induces on all its neighbours, before any is summed."""
        pixels = math.prod(shape[2:-2]) // self.grid.sub_cells**self.grid.axes
        runs = pixels * math.ceil(shape[-2] / BLOCK_TICKS)
        induced = len(self.neighbours) * (self.route.outputs + 32)
        return (runs * induced + 2 * math.prod(shape)) * self.dtype.itemsize

    def forward(self, charge: Blocks) -> Current:
        """Convolve one batch."""
        cells, axes = self.grid.sub_cells, self.grid.axes
        if charge.shape != (shape := (1, 1, *[cells] * axes, RUN_TICKS, 1)):
            charge = charge.rebin(shape).prune()
        corners = charge.corners.clone()
        corners[:, 2:-2] //= cells
        blocks = charge.data.to(self.dtype).reshape(len(charge), cells**axes, RUN_TICKS)
        targets, sharp, tails = self.route(corners, blocks, self._targets)

        corners, birth = targets[:, :-1], targets[:, -1]
        fine = _cut(Blocks.from_rows(_later(corners, self.delay), sharp), birth)
        if self.delay == 0:
            return Current.from_fine(fine.reduce())
        coarse, newborn = _cut_tail(corners, tails, birth)
        return Current(Blocks.cat([fine, newborn]).reduce(), coarse)

    def _targets(self, corners: Tensor) -> Targets:
        """The electrodes that blocks reach.

        Outputs of one electrode, time and birth are summed at once, which leaves far fewer rows.
        """
        targets = (corners[:, None] + self.neighbours).flatten(0, 1)
        pairs = self.exists(targets).nonzero()[:, 0]
        groups = Groups.of(pick(row_keys(targets), pairs))
        return Targets(pick(targets, pick(pairs, groups.first)), groups, pairs)


def _later(corners: Tensor, ticks: Tensor | int) -> Tensor:
    return torch.cat([corners[:, :-1], (corners[:, -1] + ticks)[:, None]], 1)


def _cut(rows: Blocks, birth: Tensor) -> Blocks:
    """Rows of ticks as blocks of BLOCK_TICKS, without what precedes each birth. Alters `rows`."""
    early = birth - rows.corners[:, -1]
    late = (early > 0).nonzero()[:, 0]
    tick = torch.arange(rows.shape[-1], device=birth.device)
    rows.flat.index_copy_(0, late, pick(rows.flat, late) * (tick >= early[late, None]))
    blocks = rows.align((*rows.shape[:-1], BLOCK_TICKS))
    born = (tick[BLOCK_TICKS - 1 :: BLOCK_TICKS] >= early[:, None]).flatten()
    return blocks if born.all() else blocks[born]


def _cut_tail(corners: Tensor, tails: Tensor, birth: Tensor) -> tuple[Blocks, Blocks]:
    """Tails after their birth: unique coarse blocks, and fine ones for the span of the birth."""
    start = corners[:, -1]
    whole = -((start - birth) // BLOCK_TICKS)  # the first span that needs no cut
    corners = torch.cat([corners[:, :-1], start[:, None] // COARSE_TICKS], 1)
    spans = tails.unflatten(1, (tails.shape[1] // SPAN, SPAN))

    cut = ((whole > 0) & (whole <= spans.shape[1]) & (birth % BLOCK_TICKS > 0)).nonzero()[:, 0]
    span = whole[cut] - 1
    newborn = refined(Blocks.from_rows(_later(corners[cut], span * SPAN), spans[cut, span]))

    after = torch.arange(tails.shape[1], device=birth.device) // SPAN >= whole[:, None]
    coarse = Blocks.from_rows(corners, tails * after)
    return coarse.rebin((*coarse.shape[:-1], COARSE_BLOCK)).prune(), _cut(newborn, birth[cut])
