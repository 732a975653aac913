"""The rasterizers, by their value of `rasterize.method`."""

from __future__ import annotations

from collections.abc import Callable

from tred_stages.detector.grid import Grid
from tred_stages.raster.banded import Banded
from tred_stages.raster.base import Rasterizer
from tred_stages.raster.closed_form import ClosedForm
from tred_stages.raster.separable import Separable
from tred_stages.settings.rasterize import RasterizeSettings

METHODS: dict[str, Callable[[Grid, RasterizeSettings], Rasterizer]] = {
    "separable": Separable,
    "closed_form": ClosedForm,
}


def rasterizer(grid: Grid, settings: RasterizeSettings) -> Rasterizer:
    """The rasterizer that the settings choose."""
    method = METHODS[settings.method]
    if method is Separable and grid.axes == 1 and settings.quadrature != "exact":
        method = Banded
    return method(grid, settings)
