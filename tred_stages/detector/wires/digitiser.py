"""The amplifiers, noise and ADCs of a wire detector's channels: all that it takes to sample one.

The pulse is that of the cold front-end amplifier of MicroBooNE, ProtoDUNE and DUNE.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

REGION_SAMPLES = 64  # a channel's signal is kept in stretches of this length

CHANNEL = np.dtype(
    [("channel", "i8"), ("anode", "i4"), ("plane", "i4"), ("baseline", "f8"), ("filter", "i4")]
)
# The poles of the amplifier's semi-Gaussian filter, in inverse shaping times: BNL's, as in LArSoft
# and Wire-Cell.
_POLES = np.array(
    [-2.94809, -2.82833 + 1.19361j, -2.82833 - 1.19361j, -2.40318 + 2.5928j, -2.40318 - 2.5928j]
)
_DURATION = 6.0  # shaping times, after which the pulse is below 1e-5 of its peak


@dataclass(frozen=True, eq=False)
class Digitiser:
    """The electronics of all channels.

    Sample n stands for the interval [n, n + 1) * period, and is taken in its middle.
    """

    period: float  # µs
    bits: int
    gain: float  # counts for a shaped current of one electron per sample
    channels: NDArray[np.void]  # of type CHANNEL, ascending; `baseline` is in counts
    # [filters, taps] counts. A channel's noise is white noise of unit variance through its filter.
    filters: NDArray[np.float64]
    droop: float | None = None  # µs, the time constant of the AC coupling


def pulse(shaping: float, tick: float) -> NDArray[np.float64]:
    """The output at whole ticks after a sudden charge, scaled to sum to 1."""
    values = _shape(np.arange(math.ceil(_DURATION * shaping / tick)) * tick / shaping)
    return values / values.sum()


def pulse_width(shaping: float) -> float:
    """The pulse's area over its height, in µs."""
    return shaping / float(_shape(np.linspace(0.5, 1.5, 1001)).max())


def _shape(time: NDArray[np.float64]) -> NDArray[np.float64]:
    """The inverse Laplace transform of the filter, at unit area."""
    others = (_POLES[:, None] - _POLES + np.eye(len(_POLES))).prod(1)
    return (np.exp(time[:, None] * _POLES) @ ((-_POLES).prod() / others)).real
