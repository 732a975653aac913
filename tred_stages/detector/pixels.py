"""What only a detector with pixels has: values by pixel, and the order of its hits."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.model import Detector


class Status(IntEnum):
    """Whether a pixel's hits are recorded."""

    WORKING = 0
    NO_CHANNEL = 1
    BAD_CHANNEL = 2


@dataclass(frozen=True)
class PixelFiles:
    """Arrays with one entry per pixel of the detector, in the order of TPC, `iy` and `iz`."""

    values: dict[str, NDArray[np.float32]] = field(default_factory=dict)  # by quantity, if given
    status: NDArray[np.uint8] | None = None  # None without a layout
    notices: tuple[str, ...] = ()


def first_pixels(detector: Detector) -> list[int]:
    """Where each TPC begins in the arrays of `PixelFiles`, and where the last one ends."""
    return list(accumulate((math.prod(plane.shape) for plane in detector.planes), initial=0))


def pixel_centres(
    detector: Detector, tpc: NDArray[Any], iy: NDArray[Any], iz: NDArray[Any]
) -> NDArray[np.float64]:
    """The true y and z [n, 2] of the centres of pixels, in cm."""
    centres = np.zeros((len(tpc), 2))
    for axis, index in enumerate((iy, iz)):
        planes = detector.planes
        places = [plane.place(axis, np.arange(plane.shape[axis]) + 0.5) for plane in planes]
        firsts = np.cumsum([0, *map(len, places)])
        centres[:, axis] = np.concatenate(places)[firsts[tpc] + index]
    return centres


def hit_order(columns: Mapping[str, NDArray[Any]]) -> NDArray[np.intp]:
    """The order of hits in a table: by event, TPC, time and pixel."""
    return np.lexsort([columns[name] for name in ("iz", "iy", "t", "tpc", "event_id")])
