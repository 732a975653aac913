"""The rasterizers, by their value of `rasterize.method`."""

from torch import Tensor

from tred_stages.detector.grid import Grid
from tred_stages.raster.base import Rasterizer
from tred_stages.raster.fast_rasterizer import Separable
from tred_stages.raster.paper_rasterizer import ClosedForm
from tred_stages.raster.pixels.compiled_rasterizer import CompiledRasterizer
from tred_stages.settings.rasterize import RasterizeSettings
from tred_stages.sparse.ticks import RUN_TICKS


def rasterizer(grid: Grid, settings: RasterizeSettings, shapes: Tensor | None = None) -> Rasterizer:
    """The rasterizer that the settings choose. For modal, `shapes` are the response's modes."""
    if settings.method == "closed_form":
        return ClosedForm(grid, settings)
    layout = settings.block_pixels, settings.block_ticks, settings.precision
    if shapes is not None and layout == (1, RUN_TICKS, "float32"):
        return CompiledRasterizer(grid, settings, shapes)
    return Separable(grid, settings, shapes)
