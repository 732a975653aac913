"""What drifting does to a cloud of electrons.

The arguments are tensors, or arrays for the packet file, whose job imports no torch.
"""

from typing import Any

import numpy as np

PER_MICROSECOND = 1e-6  # diffusion constants are given in cm²/s


def surviving_share(time: Any, lifetime: Any) -> Any:
    """The share exp(-T/τ) of electrons that impurities do not attach within the `time` T, in µs."""
    exponent = -time / lifetime
    return np.exp(exponent) if isinstance(exponent, np.ndarray) else exponent.exp()


def diffusion_variance(diffusion: Any, time: Any) -> Any:
    """The variance σ² = 2DT in cm², for a `diffusion` D in cm²/s and a `time` T in µs."""
    return 2 * diffusion * PER_MICROSECOND * time
