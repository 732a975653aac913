"""The convolvers, by their value of `convolve.method`."""

from __future__ import annotations

from collections.abc import Sequence

from tred_stages.convolve.band_convolver import BandConvolver
from tred_stages.convolve.base import Convolver
from tred_stages.convolve.fast_convolver import LowRank
from tred_stages.convolve.paper_convolver import FullFft
from tred_stages.detector.model import Plane
from tred_stages.response.field_response import FieldResponse
from tred_stages.settings.convolve import ConvolveSettings


def convolver(
    response: FieldResponse, planes: Sequence[Plane], settings: ConvolveSettings
) -> Convolver:
    """The convolver that the settings choose, on the response's device."""
    response = response.acting
    fast = BandConvolver if response.bands else LowRank
    method = fast if settings.method == "low_rank" else FullFft
    return method(response, planes, settings).to(response.table.device)
