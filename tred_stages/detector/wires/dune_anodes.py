"""The wires of DUNE's anode plane assemblies, with LArSoft's dimensions and channel numbers."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.wires.geometry import COLLECTION, Wires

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
    bottom: float  # cm
    top: float  # cm
    margin: float  # cm between the wires' ends and the anode's sides


@dataclass(frozen=True)
class _Anode:
    """An anode with its electronics at the top, or else turned over about the line y = 0."""

    views: Sequence[_View]  # U, V and W
    width: float  # cm along z
    x: float  # cm, of its middle
    z: float  # cm, of its lower side
    upside_down: bool = False


_PROTODUNE_WIDTH, _PROTODUNE_STEP = 230.6725, 232.06  # cm along z: an anode, and to the next
_PROTODUNE_VIEWS = (
    _View(5.2315, 35.707, 0.4669, 1148, -353.43437, 7.61, 606.67, 0.0),
    _View(4.755, -35.707, 0.4669, 1148, 4.97817, 7.61, 606.335, 0.335),
    _View(4.2785, 0.0, 0.4792, 480, 0.5603, 7.61, 606.0, 0.0),
)
_FAR_WIDTH, _FAR_STEP = 230.638, 232.39  # the same, in the far detector
_FAR_VIEWS = (
    _View(3.9535, 35.71, 0.4667, 1149, -349.68642, 0.9938, 600.019, 0.0),
    _View(3.4776, -35.71, 0.4667, 1148, 1.42916, 1.3112, 600.019, 0.3175),
    _View(3.0016, 0.0, 0.479, 480, 0.5982, 1.6287, 600.019, 0.0),
)


def protodune_sp_wires() -> Wires:
    """The six anodes of ProtoDUNE-SP, which alternate between low and high x."""
    places = itertools.product(range(3), (-363.6945, 363.6945))
    return _wires(
        [_Anode(_PROTODUNE_VIEWS, _PROTODUNE_WIDTH, x, n * _PROTODUNE_STEP) for n, x in places]
    )


def protodune_hd_wires() -> Wires:
    """The four anodes of ProtoDUNE-HD: those of ProtoDUNE-SP, with wider gaps between planes."""
    depths = zip(_PROTODUNE_VIEWS, (5.2765, 4.7845, 4.2935), strict=True)
    views = [replace(view, depth=depth) for view, depth in depths]
    places = itertools.product(range(2), (-357.4955, 357.2955))
    return _wires(
        [_Anode(views, _PROTODUNE_WIDTH, x, n * _PROTODUNE_STEP - 0.1) for n, x in places]
    )


def dune_hd_wires() -> Wires:
    """The twelve anodes of the far detector's 1×2×6 workspace, which alternate lower and upper."""
    places = itertools.product(range(6), (True, False))
    return _wires([_Anode(_FAR_VIEWS, _FAR_WIDTH, 0.0, n * _FAR_STEP, low) for n, low in places])


def _wires(anodes: Sequence[_Anode]) -> Wires:
    """All wires of both faces of each anode."""
    parts: list[tuple[NDArray[Any], ...]] = []
    for (number, anode), face, view in itertools.product(enumerate(anodes), range(2), range(3)):
        ends = _placed(anode, face, anode.views[view])
        channel = number * _ANODE_CHANNELS + _channels(face, view, len(ends))
        if anode.upside_down:
            ends[..., 1] *= -1
        if anode.upside_down and view != COLLECTION:  # W's channels still ascend with z.
            ends[..., 2] = anode.width - ends[..., 2]
            ends, channel = ends[::-1], channel[::-1]
        plane, owner = np.full_like(channel, len(parts)), np.full_like(channel, number)
        parts.append((plane, owner, channel, ends + np.array([anode.x, 0.0, anode.z])))
    return Wires(*map(np.concatenate, zip(*parts, strict=True)))


def _placed(anode: _Anode, face: int, view: _View) -> NDArray[np.float64]:
    """The ends [wires, 2, 3] of a plane's wires, on an upright anode at x = z = 0."""
    side, across = 1 - 2 * face, _ends(view, anode.width)
    ends = np.empty((len(across), 2, 3))
    ends[..., 0] = side * view.depth
    ends[..., 1] = across[..., 0]
    ends[..., 2] = face * anode.width + side * across[..., 1]
    return ends


def _ends(view: _View, width: float) -> NDArray[np.float64]:
    """The (y, z) at which each wire meets the frame: [wires, 2, 2]."""
    cos, sin = math.cos(math.radians(view.angle)), math.sin(math.radians(view.angle))
    place = view.first + view.pitch * np.arange(view.count)
    y = np.tile([view.bottom, view.top], (view.count, 1))
    if sin:
        sides = np.array([view.margin, width - view.margin])
        y = np.sort((sides * cos - place[:, None]) / sin).clip(view.bottom, view.top)
    return np.stack([y, (place[:, None] + y * sin) / cos], -1)


def _channels(face: int, view: int, count: int) -> NDArray[np.int64]:
    """The channel of each wire of a plane, counted within its anode."""
    wire = np.arange(count)
    if view == 0:
        return (wire + (400, 0)[face]) % _WRAP
    if view == 1:
        return _WRAP + ((747, 347)[face] - wire) % _WRAP
    return 2079 - wire if face else 2080 + wire
