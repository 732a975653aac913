"""The counter-based random numbers of `sparse.noise`, for kernels. Both give the same numbers."""

import math

import numpy as np

from tred_stages.compiled.kernel import rare_step, step

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST_FACTOR, _SECOND_FACTOR = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_SHAPE = 0.147  # of Winitzki's approximation to the inverse error function, good to 0.2%


@step
def derive(key: int, counter: int) -> int:
    """An independent int64 key for each counter: the finaliser of SplitMix64."""
    bits = np.uint64(counter) * _GOLDEN + np.uint64(key)
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_FACTOR
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_FACTOR
    return int(np.int64(bits ^ (bits >> np.uint64(31))))


@step
def uniform(key: int) -> float:
    """A key's uniform number u within (-1, 1). Its normal number is √2 erf⁻¹(u)."""
    return ((key >> 12) + 0.5) * 2.0**-51


@rare_step
def normal(key: int) -> float:
    """A key's standard normal number: Winitzki's guess at erf⁻¹, then two of Halley's steps."""
    u = uniform(key)
    tail = 1 - abs(u)
    log = math.log(tail * (2 - tail))
    middle = 2 / (math.pi * _SHAPE) + log / 2
    x = math.sqrt(max(0.0, math.sqrt(middle * middle - log / _SHAPE) - middle))
    for _ in range(2):
        newton = (math.erfc(x) - tail) * math.exp(x * x) * (math.sqrt(math.pi) / 2)
        x += newton / (1 - x * newton)
    return math.copysign(x * math.sqrt(2), u)


@step
def least_uniform(width: float, needed: float) -> float:
    """A `uniform` number below which `width * normal` cannot be as much as `needed`.

    Most draws fall far short, and erfc(x) ≤ exp(-x²) ≤ 1 / (1 + x² + x⁴/2 + x⁶/6) shows it cheaply.
    """
    if needed <= 0:
        return -1.0
    if width == 0:
        return 1.0
    square = needed * needed / (2 * width * width)
    return 1 - 1 / (1 + square * (1 + square / 2 * (1 + square / 3)))


@step
def reaches(key: int, width: float, needed: float) -> bool:
    """Whether `width * normal(key)` is at least `needed`. This is quicker than drawing it."""
    if width == 0:
        return needed <= 0
    u = uniform(key)
    return u >= least_uniform(width, needed) and u >= math.erf(needed / (width * math.sqrt(2)))
