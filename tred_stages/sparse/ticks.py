"""How time lies in blocks, and so in the stores: ticks, and coarse ticks for a smooth signal.

A coarse tick holds the charge of COARSE_TICKS ticks. Within each aligned span of BLOCK_TICKS, the
accumulated charge is the polynomial through its values at the coarse ticks' edges. So refining
keeps every coarse sum, and no charge moves from one span to another.
"""

from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

# A tick or cycle that is later than any other.
NEVER = 2**62
# The birth tick of charge that was born too far from the anode to need a birth cut.
NO_BIRTH = -(2**62)

# Ticks in a block of current, and in a run of charge that is transformed as one.
BLOCK_TICKS = 64

# Ticks of charge that meet a response's matrices as one.
RUN_TICKS = 32

# The smooth, early part of a current is kept as its sums over this many ticks.
COARSE_TICKS = 16

# Coarse ticks in a block of that smooth part.
COARSE_BLOCK = 32

SPAN = BLOCK_TICKS // COARSE_TICKS  # coarse ticks that are interpolated together


def coarsen(charge: Tensor) -> Tensor:
    """Charge per tick [..., n * COARSE_TICKS] as charge per coarse tick [..., n]."""
    return charge.unflatten(-1, (-1, COARSE_TICKS)).sum(-1)


def refine(coarse: Tensor) -> Tensor:
    """Charge per coarse tick [..., n * SPAN] as charge per tick [..., n * BLOCK_TICKS]."""
    matrix = torch.as_tensor(_refinement(), dtype=coarse.dtype, device=coarse.device)
    return (coarse.unflatten(-1, (coarse.shape[-1] // SPAN, SPAN)) @ matrix).flatten(-2)


@cache
def _refinement() -> NDArray[np.float64]:
    """The matrix [SPAN, BLOCK_TICKS] that takes a span's coarse ticks to its ticks."""
    accumulated = np.tri(SPAN + 1, SPAN, -1)
    polynomials = np.linalg.solve(np.vander(np.linspace(-1, 1, SPAN + 1)), accumulated)
    edges = np.vander(np.linspace(-1, 1, BLOCK_TICKS + 1), SPAN + 1)
    return np.ascontiguousarray(np.diff(edges @ polynomials, axis=0).T)
