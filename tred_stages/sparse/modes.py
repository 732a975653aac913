"""Blocks of charge in one set of modes, as blocks in another."""

import torch
from torch import Tensor

from tred_stages.sparse.blocks import Blocks


def in_other_modes(blocks: Blocks, old: Tensor, new: Tensor) -> Blocks:
    """Blocks in the `old` modes [places, m], as blocks in the `new` modes [places, n].

    Each new mode is taken as the nearest mixture of the old ones. Charge is kept, since both sets
    can make up a constant.
    """
    return mixed(blocks, torch.linalg.solve(old.T @ old, old.T @ new))


def mixed(blocks: Blocks, mixtures: Tensor) -> Blocks:
    """Blocks whose weights on either axis of a pixel have been through `mixtures` [m, n]."""
    change = torch.block_diag(*[mixtures] * (blocks.shape[2] // len(mixtures))).to(blocks.data)
    corners = blocks.corners.clone()
    corners[:, 2:4] = corners[:, 2:4] // len(mixtures) * mixtures.shape[1]
    return Blocks(corners, torch.einsum("...yztb,yi,zj->...ijtb", blocks.data, change, change))
