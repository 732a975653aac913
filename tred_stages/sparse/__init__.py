"""Block-sparse binned tensors, in any number of dimensions. This package knows no physics."""

from tred_stages.sparse.blocks import Blocks

__all__ = ["Blocks"]
