"""The response of one group of planes."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from tred_stages.detector.grid import Grid
from tred_stages.formats.response import read_response
from tred_stages.resolve import Setup, SolvedSource
from tred_stages.response.kernel import Kernel, compress
from tred_stages.response.pixel_solver import solve_pixels


@dataclass(frozen=True)
class FieldResponse:
    """What one electron, on the response plane at time 0, induces on an electrode."""

    grid: Grid
    table: (
        Tensor  # [a, (b,) ticks] float64 charge per tick, by sub-cell from the electrode's centre
    )
    kernel: Kernel

    @property
    def reach(self) -> int:
        """Electrodes on each side of the charge that see it."""
        return len(self.table) // self.grid.sub_cells


class Response(nn.Module):
    """Solves or loads the response of a group, and compresses it."""

    def __init__(self, setup: Setup, group: int) -> None:
        super().__init__()
        self.grid, self.source = setup.groups[group].grid, setup.sources[group]
        self.settings = setup.settings.response

    def forward(self, device: torch.device) -> FieldResponse:
        """The response, on `device`."""
        if isinstance(self.source, SolvedSource):
            table = solve_pixels(self.grid, self.source, device)
        else:
            current = read_response(self.source, self.settings).current
            table = torch.as_tensor(current, device=device) * self.grid.tick
        kernel = compress(table, self.grid.sub_cells, self.settings.tolerance)
        return FieldResponse(self.grid, table, kernel)
