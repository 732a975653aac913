"""The wires of ProtoDUNE-SP, with the dimensions and channel numbers of its LArSoft geometry."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.wires.geometry import Wires

NAME = "protodune-sp"

_ANODE_X = 363.6945  # cm from the cathode to the middle of an anode
_ANODE_WIDTH, _ANODE_STEP = 230.6725, 232.06  # cm along z
_BOTTOM = 7.61  # cm
_ANODE_CHANNELS = 2560
_WRAP = 800  # wires after which an induction plane's channels repeat


@dataclass(frozen=True)
class _View:
    """A plane of the face that looks towards +x. The other face is its mirror image in x and z."""

    depth: float  # cm from the middle of the anode
    angle: float  # degrees from +y towards +z
    pitch: float  # cm
    count: int
    first: float  # cm, of wire 0 across the wires
    top: float  # cm
    margin: float  # cm between the wires' ends and the anode's sides


_VIEWS = (
    _View(5.2315, 35.707, 0.4669, 1148, -353.43437, 606.67, 0.0),
    _View(4.755, -35.707, 0.4669, 1148, 4.97817, 606.335, 0.335),
    _View(4.2785, 0.0, 0.4792, 480, 0.5603, 606.0, 0.0),
)


def protodune_wires() -> Wires:
    """All wires of six anodes, which alternate between low and high x."""
    parts: list[tuple[NDArray[Any], ...]] = []
    for anode, face, view in itertools.product(range(6), range(2), range(3)):
        side, across = 1 - 2 * face, _ends(_VIEWS[view])
        ends = np.empty((len(across), 2, 3))
        ends[..., 0] = _ANODE_X * (1 if anode % 2 else -1) + side * _VIEWS[view].depth
        ends[..., 1] = across[..., 0]
        ends[..., 2] = face * _ANODE_WIDTH + side * across[..., 1] + anode // 2 * _ANODE_STEP
        channel = anode * _ANODE_CHANNELS + _channels(face, view)
        plane = np.full_like(channel, len(parts))
        parts.append((plane, np.full_like(channel, anode), channel, ends))
    return Wires(*map(np.concatenate, zip(*parts, strict=True)))


def _ends(view: _View) -> NDArray[np.float64]:
    """The (y, z) at which each wire meets the frame: [wires, 2, 2]."""
    cos, sin = math.cos(math.radians(view.angle)), math.sin(math.radians(view.angle))
    place = view.first + view.pitch * np.arange(view.count)
    y = np.tile([_BOTTOM, view.top], (view.count, 1))
    if sin:
        sides = np.array([view.margin, _ANODE_WIDTH - view.margin])
        y = np.sort((sides * cos - place[:, None]) / sin).clip(_BOTTOM, view.top)
    return np.stack([y, (place[:, None] + y * sin) / cos], -1)


def _channels(face: int, view: int) -> NDArray[np.int64]:
    """The channel of each wire of a plane, counted within its anode."""
    wire = np.arange(_VIEWS[view].count)
    if view == 0:
        return (wire + (400, 0)[face]) % _WRAP
    if view == 1:
        return _WRAP + ((747, 347)[face] - wire) % _WRAP
    return 2079 - wire if face else 2080 + wire
