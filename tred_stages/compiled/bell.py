"""The Gaussian bell on vectors."""

import math

from tred_stages.compiled.kernel import step
from tred_stages.compiled.vector import Vector, maximum, power_of_two, rounded

# Denormal numbers are slow. exp(-25) is nothing, yet three such factors make a normal float32.
_LOWEST_POWER = -25 / math.log(2)
# The Taylor series of 2**x, from the highest power down. Within ±½ its error is 2e-7.
_SERIES = tuple(math.log(2) ** n / math.factorial(n) for n in range(6, -1, -1))


@step
def bell(offset: Vector, variance: float) -> Vector:
    """exp(-offset² / 2 variance), but no less than exp(-25)."""
    power = maximum(offset * offset * (-0.5 / math.log(2) / variance), _LOWEST_POWER)
    whole = rounded(power)
    rest = power - whole
    series = rest * _SERIES[0] + _SERIES[1]
    for factor in _SERIES[2:]:
        series = series * rest + factor
    return series * power_of_two(whole)
