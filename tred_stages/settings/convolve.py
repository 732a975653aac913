"""Settings of the convolve stage."""

from __future__ import annotations

from typing import Literal

from tred_stages.settings.base import Choice, Precision, Section


class ConvolveSettings(Section):
    """From effective charge to induced current."""

    method: Choice[Literal["low_rank"]] = "low_rank"
    """How the convolution is done."""
    precision: Precision = "float32"
    """Of the transforms and the current: float32 or float64."""
