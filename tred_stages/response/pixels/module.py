"""Solve or load the response of pixels, and compress it."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import nn

from tred_stages.detector.grid import Grid, ResponseSource, SolvedPixels, Tabulated
from tred_stages.response.field_response import FieldResponse
from tred_stages.response.kernel_matrices import amplitudes_of
from tred_stages.response.pixels.solver import solve_pixels
from tred_stages.settings.response import ResponseSettings


class PixelResponse(nn.Module):
    """The response of one group of anodes."""

    def __init__(self, grid: Grid, source: ResponseSource, settings: ResponseSettings) -> None:
        super().__init__()
        self.grid, self.source, self.settings = grid, source, settings

    def forward(self, device: torch.device) -> FieldResponse:
        """The response, on `device`."""
        if isinstance(self.source, Tabulated):
            table = torch.as_tensor(self.source.read()[0], device=device)
        else:
            assert isinstance(self.source, SolvedPixels)
            table = solve_pixels(self.grid, self.source, device)
        if self.settings.reach is not None:
            cells = (2 * self.settings.reach + 1) * self.grid.sub_cells // 2
            table = table[:cells, :cells].contiguous()
        response = FieldResponse.of(self.grid, table, self.settings.tolerance)
        return replace(response, amplitudes=amplitudes_of(response.kernel, self.settings.tolerance))
