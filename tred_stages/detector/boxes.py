"""A detector from a few lines of settings: boxes and a pitch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from tred_stages.detector.model import MAX_COORDINATE, Detector, Plane, Point, Tpc, first_overlap
from tred_stages.errors import InputError

_MAX_PIXELS = 100_000  # along one side
# A side that is this close to a whole number of pitches counts as one.
_SLACK = 1e-6


@dataclass(frozen=True)
class PixelBox:
    """Two opposite corners, the direction of the drift and a pitch, in cm."""

    low: Point
    high: Point
    drift: int
    pitch: float


def box_detector(boxes: Sequence[PixelBox]) -> Detector:
    """One TPC per box. Pixels begin at its lowest y and z, and the last may overhang it."""
    tpcs = tuple(_tpc(f"detector.boxes[{number}]", box) for number, box in enumerate(boxes))
    if pair := first_overlap(tpcs):
        raise InputError(f"detector.boxes: boxes {pair[0]} and {pair[1]} overlap")
    return Detector("boxes", tpcs)


def _tpc(where: str, box: PixelBox) -> Tpc:
    for axis, low, high in zip("xyz", box.low, box.high, strict=True):
        if not -MAX_COORDINATE <= low < high <= MAX_COORDINATE:
            raise InputError(
                f"{where}: {axis} must run from a lower to a higher value, within "
                f"±{MAX_COORDINATE:g} cm, not from {low:g} to {high:g}"
            )
    sides = [(box.high[axis] - box.low[axis]) / box.pitch for axis in (1, 2)]
    if not 1 - _SLACK <= min(sides) <= max(sides) <= _MAX_PIXELS:
        raise InputError(
            f"{where}: its anode is {sides[0]:g} × {sides[1]:g} pitches of {box.pitch:g} cm; "
            f"each side must hold 1 to {_MAX_PIXELS} pixels"
        )
    shape = tuple(math.ceil(side - _SLACK) for side in sides)
    return Tpc(box.low, box.high, box.drift, (Plane(box.pitch, box.low[1:], shape),))
