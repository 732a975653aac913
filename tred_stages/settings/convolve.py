"""Settings of the convolve stage."""

from typing import Literal

from pydantic import Field

from tred_stages.settings.base import Choice, Precision, Section


class ConvolveSettings(Section):
    """From effective charge to induced current."""

    method: Choice[Literal["low_rank", "full_fft"]] = "low_rank"
    """How the convolution is done: low_rank (fast), or full_fft (the paper's)."""
    precision: Precision = "float32"
    """Precision of the transforms and the current: float32 or float64."""
    block_pixels: int = Field(default=4, ge=1, le=32)
    """full_fft: width of the blocks that are transformed, in pixels."""
    block_ticks: int = Field(default=32, ge=4, le=1024)
    """full_fft: length of the blocks that are transformed, in ticks."""
    batch_blocks: int = Field(default=10, ge=1)
    """full_fft: blocks that are transformed at once, the paper's j."""
    mpcp: bool = True
    """full_fft: pack mirror pairs of sub-cells as complex numbers, which halves the transforms."""
