"""Settings of the rasterize stage."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import Field, field_validator

from tred_stages.settings.base import Choice, Precision, Section

MAX_NODES = 16


class RasterizeSettings(Section):
    """From pieces of track to effective charge on the response's grid."""

    method: Choice[Literal["separable"]] = "separable"
    """How blocks are formed."""
    quadrature: int | Literal["sampling", "exact"] = 2
    """Gauss-Legendre points per cell and axis, or sampling (at grid points), or exact."""
    reach: float = Field(default=4.0, ge=3, le=8)
    """How far a Gaussian is followed, in standard deviations. A piece keeps all its charge."""
    boundary_aware: bool = False
    """Never interpolate charge across a pixel border."""
    block_pixels: int = Field(default=1, ge=1, le=8)
    """Width of a charge block, in pixels."""
    block_ticks: int = Field(default=32, ge=4, le=1024)
    """Length of a charge block, in ticks."""
    precision: Precision = "float32"
    """Of the blocks: float32 or float64."""

    @field_validator("quadrature", mode="before")
    @classmethod
    def _rule(cls, value: Any) -> int | str:
        text = str(value).strip().lower()
        if text in ("sampling", "exact"):
            return text
        if text.isdecimal() and 1 <= int(text) <= MAX_NODES:
            return int(text)
        raise ValueError(f"must be sampling, exact, or a number of points from 1 to {MAX_NODES}")
