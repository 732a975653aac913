"""The convolvers, by their value of `convolve.method`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

from tred_stages.convolve.base import Convolver
from tred_stages.convolve.factored import Factored
from tred_stages.convolve.full_fft import FullFft
from tred_stages.convolve.low_rank import LowRank
from tred_stages.convolve.shaped import Shaped
from tred_stages.detector.model import Plane
from tred_stages.response.module import FieldResponse
from tred_stages.settings.convolve import ConvolveSettings

METHODS: dict[str, Callable[[FieldResponse, Sequence[Plane], ConvolveSettings], Convolver]] = {
    "low_rank": LowRank,
    "full_fft": FullFft,
}


def convolver(
    response: FieldResponse, planes: Sequence[Plane], settings: ConvolveSettings
) -> Convolver:
    """The convolver that the settings choose, on the response's device."""
    method = METHODS[settings.method]
    if response.shaping is not None:
        fast = method is LowRank and response.shaping.factors is not None
        method = Factored if fast else partial(Shaped, method)
    return method(response, planes, settings).to(response.table.device)
