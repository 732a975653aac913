"""Solve or load the response of pixels, and compress it."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from tred_stages.detector.grid import (
    Grid,
    ResponseSource,
    SolvedPixels,
    Tabulated,
    graded_edges,
)
from tred_stages.response.field_response import FieldResponse, Modes
from tred_stages.response.pixels.bands import bands_of
from tred_stages.response.pixels.modes import modes_of
from tred_stages.response.pixels.samples import Samples
from tred_stages.response.pixels.solver import solve_pixels
from tred_stages.settings.response import ResponseSettings

# Where the response is solved to find its modes: most finely at the borders, where it is steep.
_FINE_EDGES = graded_edges(48, 0.6)
# The modes' own points crowd at the borders, and no diffused charge is as hard to compress.
_SLACK = 10.0


class PixelResponse(nn.Module):
    """The response of one group of anodes."""

    def __init__(self, grid: Grid, source: ResponseSource, settings: ResponseSettings) -> None:
        super().__init__()
        self.grid, self.source, self.settings = grid, source, settings

    def forward(self, device: torch.device, modal: bool = False) -> FieldResponse:
        """The response, on `device`: ready for charge on its grid, or in its modes."""
        grid, reach = self.grid, self.settings.reach
        if isinstance(self.source, Tabulated):
            table = torch.as_tensor(self.source.read()[0], device=device)
            if reach is not None:
                cells = (2 * reach + 1) * grid.sub_cells // 2
                table = table[:cells, :cells].contiguous()
            fine = [Samples.of_table(grid, table)]
        else:
            source = self.source
            assert isinstance(source, SolvedPixels)
            if reach is not None:
                source = replace(source, pixels=min(source.pixels, 2 * reach + 1))
            grids = [grid, *[replace(grid, edges=_FINE_EDGES)] * modal]
            own, *fine = solve_pixels(grids, source, device)
            table = own.table()
        if not modal:
            return self._compressed(grid, table)
        shapes, to_cells, projected = modes_of(fine[0], self.settings.modes)
        coarse = grid.of_modes(shapes.shape[1])
        return FieldResponse(
            grid, table, modes=Modes(shapes, to_cells, self._compressed(coarse, projected, _SLACK))
        )

    def _compressed(self, grid: Grid, table: Tensor, slack: float = 1) -> FieldResponse:
        if bands := bands_of(table, grid.sub_cells, self.settings.tolerance, slack):
            return FieldResponse(grid, table, bands=bands)
        return FieldResponse.of(grid, table, self.settings.tolerance)
