"""Settings of the rasterize stage."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from tred_stages.settings.base import Choice, Precision, Section

MAX_NODES = 16


class RasterizeSettings(Section):
    """From pieces of track to effective charge, in the response's modes or on its grid."""

    method: Choice[Literal["modal", "separable", "closed_form"]] = "modal"
    """modal (the default), or on a grid: separable, or closed_form (the paper's). Setting a grid's
    option or full_fft, and no method, gives separable. So do wires."""
    quadrature: int | Literal["sampling", "exact"] = 2
    """Grids: Gauss-Legendre points per cell and axis, or sampling, or exact. Default: 2."""
    reach: float = Field(default=4.0, ge=3, le=8)
    """How far a Gaussian is followed, in standard deviations. A piece keeps all its charge.
    The compiled kernels cut sooner: near 3.4 for a reach of 4, and near 2.2 for 3."""
    boundary_aware: bool = False
    """Grids: never interpolate charge across a pixel border. Default: false."""
    block_pixels: int = Field(default=1, ge=1, le=8)
    """Width of a charge block, in pixels."""
    block_ticks: int = Field(default=32, ge=4, le=1024)
    """Length of a charge block, in ticks."""
    precision: Precision = "float32"
    """Precision of the blocks: float32 or float64."""
    point_length: float = Field(default=0.1, ge=0.001, le=1)
    """closed_form: a piece shorter than this many standard deviations on every axis is a point."""
    batch_pieces: int | None = Field(default=None, ge=1)
    """closed_form: pieces in a batch, the paper's i. Default: as many as `memory_gb` allows."""
    chunk_cells: int | None = Field(default=None, ge=1)
    """closed_form: sub-cells along the anode's first axis that are done at once. Default: all."""

    @field_validator("quadrature", mode="before")
    @classmethod
    def _rule(cls, value: Any) -> int | str:
        text = str(value).strip().lower()
        if text in ("sampling", "exact"):
            return text
        if text.isdecimal() and 1 <= int(text) <= MAX_NODES:
            return int(text)
        raise ValueError(f"must be sampling, exact, or a number of points from 1 to {MAX_NODES}")

    @model_validator(mode="after")
    def _has_nodes(self) -> Self:
        if self.method == "closed_form" and self.quadrature == "exact":
            raise ValueError(
                "method closed_form evaluates charge at nodes, and quadrature exact has none; "
                "give rasterize.quadrature a number of points, or use the method separable"
            )
        return self
