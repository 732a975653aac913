"""Blocks into bins, cell by cell. It suits bins that are large beside the blocks."""

import math
from collections.abc import Sequence

import torch

from tred_stages.sparse.blocks import Blocks
from tred_stages.sparse.index import Groups, lattice


def scattered(blocks: Blocks, shape: Sequence[int]) -> Blocks:
    """The unique, sorted bins of `shape` that get a cell other than zero.

    Unlike `Blocks.rebin`, this pads no block to the size of a bin.
    """
    device, count, axes = blocks.corners.device, len(blocks), len(shape)
    size = blocks.corners.new_tensor(list(shape))
    shift = blocks.corners % size
    spans = [
        (length + side - 2) // side + 1 for length, side in zip(blocks.shape, shape, strict=True)
    ]
    # For each cell: which of the bins that its block may reach, and where in that bin.
    reached = torch.arange(count, device=device).view(count, *[1] * axes)
    within = torch.zeros_like(reached)
    for axis, (length, side, span) in enumerate(zip(blocks.shape, shape, spans, strict=True)):
        cell = shift[:, axis, None] + torch.arange(length, device=device)
        cell = cell.view(count, *[1] * axis, length, *[1] * (axes - axis - 1))
        reached, within = reached * span + cell // side, within * side + cell % side

    corners = ((blocks.corners - shift)[:, None] + lattice(spans, device) * size).flatten(0, 1)
    values, reached, cells = blocks.data.flatten(), reached.flatten(), math.prod(shape)
    weight = values.new_zeros(len(corners)).index_add_(0, reached, values.detach().abs())
    used = weight.nonzero()[:, 0]
    groups = Groups.of(corners[used])
    data = values.new_zeros(len(groups) * cells)
    if len(groups):
        # The zeros of unused bins go to the first one.
        start = used.new_zeros(len(corners)).index_copy_(0, used, groups.labels * cells)
        data.index_add_(0, start[reached].add_(within.flatten()), values)
    return Blocks(corners[used[groups.first]], data.view(len(groups), *shape))
