"""The amplifiers, noise and ADCs of a wire detector's channels: all that it takes to sample one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

CHANNEL = np.dtype(
    [("channel", "i8"), ("anode", "i4"), ("plane", "i4"), ("baseline", "f8"), ("filter", "i4")]
)


@dataclass(frozen=True, eq=False)
class Digitiser:
    """Sample n stands for [n, n + 1) * period, and is taken in the middle of that."""

    period: float  # µs
    bits: int
    gain: float  # counts for a shaped current of one electron per sample
    channels: NDArray[np.void]  # of type CHANNEL, ascending; `baseline` is in counts
    # [filters, taps] counts. A channel's noise is white noise of unit variance through its filter.
    filters: NDArray[np.float64]
