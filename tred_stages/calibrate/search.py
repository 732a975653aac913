"""Find the drift speed roughly, without derivatives.

A pulse is only a few ticks long. At a wrong speed it does not overlap its reference at all, so no
gradient leads to the right speed. Waveforms that are blurred in time do overlap.
"""

import math
from collections.abc import Callable

from tred_stages.calibrate.parameters import limits
from tred_stages.resolve import Setup
from tred_stages.sparse.ticks import BLOCK_TICKS

_FIRST_STRIDE = 0.2  # in the logarithm of the speed
_NARROWING = 4
_LAST_SHIFT = 4  # ticks; the search ends when a stride would move no pulse by more
_MOST_STRIDES = 4  # of one length


def search_speed(loss: Callable[[float, int], float], speed: float, setup: Setup) -> float:
    """Walk downhill on `loss(speed, blur in ticks)`, with ever shorter strides and less blur."""
    low, high = limits("drift_speed")
    stride, lever = _FIRST_STRIDE, _lever(setup)

    def moved(strides: float) -> float:
        return min(high, max(low, speed * math.exp(strides * stride)))

    while (shift := stride * lever / speed) > _LAST_SHIFT:
        blur = BLOCK_TICKS * math.ceil(2 * shift / BLOCK_TICKS)
        here, slower, faster = (loss(moved(n), blur) for n in (0, -1, 1))
        for _ in range(_MOST_STRIDES):
            if slower < min(here, faster):
                speed, here, faster = moved(-1), slower, here
                slower = loss(moved(-1), blur)
            elif faster < here:
                speed, here, slower = moved(1), faster, here
                faster = loss(moved(1), blur)
        if here < min(slower, faster):  # to the bottom of the parabola through the three
            speed = moved((slower - faster) / (slower + faster - 2 * here) / 2)
        stride /= _NARROWING
    return speed


def _lever(setup: Setup) -> float:
    """The longest distance to a response plane, divided by the tick, in cm/µs.

    Divided by the drift speed, this is the ticks by which a pulse can move per relative change of
    that speed.
    """
    depth = max(tpc.high[0] - tpc.low[0] for tpc in setup.detector.tpcs)
    return max(max(g.grid.plane, depth - g.grid.plane) / g.grid.tick for g in setup.groups)
