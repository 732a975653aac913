"""Small bins into large ones, without padding each small one to the large size."""

from __future__ import annotations

import math
from collections.abc import Sequence

from tred_stages.sparse.blocks import Blocks
from tred_stages.sparse.index import Groups


def merged(blocks: Blocks, shape: Sequence[int]) -> Blocks:
    """What `blocks.rebin(shape)` gives, in far less memory if the blocks tile those bins."""
    small, large = blocks.corners.new_tensor(blocks.shape), blocks.corners.new_tensor(list(shape))
    if (large % small).any() or (blocks.corners % small).any():
        return blocks.rebin(shape)
    tiles = (large // small).tolist()
    within = blocks.corners % large
    groups = Groups.of(blocks.corners - within)
    slot = groups.labels
    for axis, count in enumerate(tiles):
        slot = slot * count + within[:, axis] // small[axis]
    data = blocks.data.new_zeros(len(groups) * math.prod(tiles), *blocks.shape)
    data = data.index_add_(0, slot, blocks.data).view(len(groups), *tiles, *blocks.shape)
    # Each axis of tiles goes in front of the same axis of cells.
    order = [1 + axis + side for axis in range(len(tiles)) for side in (0, len(tiles))]
    corners = (blocks.corners - within)[groups.first]
    return Blocks(corners, data.permute(0, *order).reshape(len(groups), *shape))
