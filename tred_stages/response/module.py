"""The response of one group of planes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor, nn

from tred_stages.detector.cold_electronics import pulse
from tred_stages.detector.grid import Grid
from tred_stages.formats.response import read_response
from tred_stages.formats.wirecell_response import read_wire_response
from tred_stages.resolve import Setup, SolvedSource
from tred_stages.resolve.wire_responses import FileWires, SolvedWires
from tred_stages.response.amplitudes import Amplitudes, amplitudes_of
from tred_stages.response.factors import LONGEST_TICKS, Factors, factorise
from tred_stages.response.kernel import Kernel, compress
from tred_stages.response.pixel_solver import solve_pixels
from tred_stages.response.shaping import resample, shaping_matrix, without_silence
from tred_stages.response.wire_solver import solve_wires

_LONGEST_SOLVER_TICK = 0.1  # µs, for wires


@dataclass(frozen=True)
class Shaping:
    """The two responses whose convolution is a wire's."""

    unshaped: FieldResponse
    pulse: Tensor  # [ticks] float64, of unit sum
    factors: Factors | None  # of their convolution, if that is short


@dataclass(frozen=True)
class FieldResponse:
    """What one electron, on the response plane at time 0, induces on an electrode."""

    grid: Grid
    table: Tensor  # [a, (b,) ticks] float64 charge per tick, by sub-cell from its centre
    kernel: Kernel
    shaping: Shaping | None = None  # of a wire's response
    amplitudes: Amplitudes | None = None  # of a pixel's kernel, if its sharp part is short

    @property
    def reach(self) -> int:
        """Electrodes on each side of the charge that see it."""
        return len(self.table) // self.grid.sub_cells


class Response(nn.Module):
    """Solves or loads the response of a group, and compresses it."""

    def __init__(self, setup: Setup, group: int) -> None:
        super().__init__()
        self.grid, self.source = setup.groups[group].grid, setup.sources[group]
        self.settings, self.cache = setup.settings.response, setup.settings.cache_dir

    def forward(self, device: torch.device) -> FieldResponse:
        """The response, on `device`."""
        if isinstance(self.source, SolvedWires | FileWires):
            return self._shaped(self._wire_table(self.source, device))
        if isinstance(self.source, SolvedSource):
            table = solve_pixels(self.grid, self.source, device)
        else:
            current = read_response(self.source, self.settings).current
            table = torch.as_tensor(current, device=device).mul_(self.grid.tick)
        response = self._compressed(table)
        return replace(response, amplitudes=amplitudes_of(response.kernel, self.settings.tolerance))

    def _wire_table(self, source: SolvedWires | FileWires, device: torch.device) -> Tensor:
        if isinstance(source, SolvedWires):
            tick = min(self.grid.tick, _LONGEST_SOLVER_TICK)
            table = solve_wires(self.grid, source, tick)
        else:
            assert isinstance(self.settings.file, Path)
            file = read_wire_response(self.settings.file, self.cache)
            table, tick = file.tables[source.view], file.tick
        return resample(without_silence(torch.tensor(table, device=device)), tick, self.grid.tick)

    def _shaped(self, table: Tensor) -> FieldResponse:
        taps = torch.tensor(pulse(self.settings.shaping, self.grid.tick), device=table.device)
        shaped = self._compressed(table @ shaping_matrix(taps, table.shape[-1]))
        factors = None
        if shaped.table.shape[-1] <= LONGEST_TICKS:
            factors = factorise(shaped.table, self.grid.sub_cells, self.settings.tolerance)
        return replace(shaped, shaping=Shaping(self._compressed(table), taps, factors))

    def _compressed(self, table: Tensor) -> FieldResponse:
        kernel = compress(table, self.grid.sub_cells, self.settings.tolerance)
        return FieldResponse(self.grid, table, kernel)
