"""The amplifiers, noise and ADCs of a wire detector's channels: all that it takes to sample one.

The *cold* amplifier is the front end of MicroBooNE, ProtoDUNE, SBND and DUNE; *warm* is ICARUS's.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

REGION_SAMPLES = 64  # a channel's signal is kept in stretches of this length

CHANNEL = np.dtype(
    [("channel", "i8"), ("anode", "i4"), ("plane", "i4"), ("baseline", "f8"), ("filter", "i4")]
)
GROUP = np.dtype([("group", "i8"), ("filter", "i4")])
# The poles of the amplifier's semi-Gaussian filter, in inverse shaping times: BNL's, as in LArSoft
# and Wire-Cell.
_POLES = np.array(
    [-2.94809, -2.82833 + 1.19361j, -2.82833 - 1.19361j, -2.40318 + 2.5928j, -2.40318 - 2.5928j]
)
# Shaping times after which each amplifier's pulse is below 1e-5 of its peak.
_DURATIONS = {"cold": 6.0, "warm": 10.0}
# The warm pulse rises and falls as Gaussians of these rates, in inverse shaping times: Wire-Cell's.
_RISE, _FALL = 0.9, 0.5


@dataclass(frozen=True, eq=False)
class CoherentNoise:
    """Noise that all channels of a group share: white noise of unit variance through a filter."""

    channels: NDArray[np.void]  # of type GROUP, for each of the digitiser's channels
    filters: NDArray[np.float64]  # [filters, taps] counts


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
    coherent: CoherentNoise | None = None


def pulse(shaping: float, tick: float, amplifier: str = "cold") -> NDArray[np.float64]:
    """The output at whole ticks after a sudden charge, scaled to sum to 1."""
    time = np.arange(math.ceil(_DURATIONS[amplifier] * shaping / tick)) * tick / shaping
    values = _cold_shape(time) if amplifier == "cold" else _warm_shape(time)
    return values / values.sum()


def pulse_width(shaping: float, amplifier: str = "cold") -> float:
    """The area of the pulse at a gain of 1, in µs. The cold pulse is then 1 high."""
    if amplifier == "warm":
        return shaping * math.sqrt(math.pi / 2) * (1 / _FALL - 1 / math.hypot(_RISE, _FALL))
    return shaping / float(_cold_shape(np.linspace(0.5, 1.5, 1001)).max())


def _cold_shape(time: NDArray[np.float64]) -> NDArray[np.float64]:
    """The inverse Laplace transform of the semi-Gaussian filter, at unit area."""
    others = (_POLES[:, None] - _POLES + np.eye(len(_POLES))).prod(1)
    return (np.exp(time[:, None] * _POLES) @ ((-_POLES).prod() / others)).real


def _warm_shape(time: NDArray[np.float64]) -> NDArray[np.float64]:
    """The warm amplifier's pulse at a gain of 1. It peaks at 0.489, after 1.89 shaping times."""
    return -np.expm1(-((_RISE * time) ** 2) / 2) * np.exp(-((_FALL * time) ** 2) / 2)
