"""Solve or load the response of wires, shape it, and compress it."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from tred_stages.detector.grid import Grid, ResponseSource, SolvedWires, Tabulated
from tred_stages.detector.wires.digitiser import pulse
from tred_stages.response.field_response import FieldResponse, Shaping
from tred_stages.response.wires.matrices import LONGEST_TICKS, factorise
from tred_stages.response.wires.shaping import resample, shaping_matrix, without_silence
from tred_stages.response.wires.solver import solve_wires
from tred_stages.settings.response import ResponseSettings

_LONGEST_SOLVER_TICK = 0.1  # µs


class WireResponse(nn.Module):
    """The response of one group of planes, which share a view."""

    def __init__(self, grid: Grid, source: ResponseSource, settings: ResponseSettings) -> None:
        super().__init__()
        self.grid, self.source, self.settings = grid, source, settings

    def forward(self, device: torch.device) -> FieldResponse:
        """The response, on `device`."""
        grid, tolerance, table = self.grid, self.settings.tolerance, self._unshaped(device)
        shape = pulse(self.settings.shaping, grid.tick, self.settings.amplifier)
        taps = torch.tensor(shape, device=device)
        shaped = FieldResponse.of(grid, table @ shaping_matrix(taps, table.shape[-1]), tolerance)
        short = shaped.table.shape[-1] <= LONGEST_TICKS
        factors = factorise(shaped.table, grid.sub_cells, tolerance) if short else None
        unshaped = FieldResponse.of(grid, table, tolerance)
        return replace(shaped, shaping=Shaping(unshaped, taps, factors))

    def _unshaped(self, device: torch.device) -> Tensor:
        if isinstance(self.source, Tabulated):
            table, tick = self.source.read()
        else:
            assert isinstance(self.source, SolvedWires)
            tick = min(self.grid.tick, _LONGEST_SOLVER_TICK)
            table = solve_wires(self.grid, self.source, tick)
        return resample(without_silence(torch.tensor(table, device=device)), tick, self.grid.tick)
