"""The pulse of the cold front-end amplifier that MicroBooNE, ProtoDUNE and DUNE use."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

# Of its fifth-order semi-Gaussian filter, in inverse shaping times: BNL's values, as in LArSoft
# and Wire-Cell.
_POLES = np.array(
    [-2.94809, -2.82833 + 1.19361j, -2.82833 - 1.19361j, -2.40318 + 2.5928j, -2.40318 - 2.5928j]
)
_DURATION = 6.0  # shaping times, after which the pulse is below 1e-5 of its peak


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
