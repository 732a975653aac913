"""The response of one group of planes, as the later stages take it."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from tred_stages.detector.grid import Grid
from tred_stages.response.kernel import Kernel, compress
from tred_stages.response.kernel_matrices import Amplitudes
from tred_stages.response.wires.matrices import Factors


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

    @classmethod
    def of(cls, grid: Grid, table: Tensor, tolerance: float) -> FieldResponse:
        """A table with its kernel."""
        return cls(grid, table, compress(table, grid.sub_cells, tolerance))

    @property
    def reach(self) -> int:
        """Electrodes on each side of the charge that see it."""
        return len(self.table) // self.grid.sub_cells
