"""The rasterizers, by their value of `rasterize.method`."""

from __future__ import annotations

from tred_stages.detector.grid import Grid
from tred_stages.raster.base import Rasterizer
from tred_stages.raster.fast_rasterizer import Separable
from tred_stages.raster.paper_rasterizer import ClosedForm
from tred_stages.settings.rasterize import RasterizeSettings

METHODS: dict[str, type[Rasterizer]] = {"separable": Separable, "closed_form": ClosedForm}


def rasterizer(grid: Grid, settings: RasterizeSettings) -> Rasterizer:
    """The rasterizer that the settings choose."""
    return METHODS[settings.method](grid, settings)
