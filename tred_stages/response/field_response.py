"""The response of one group of planes, as the later stages take it."""

from dataclasses import dataclass

from torch import Tensor

from tred_stages.detector.grid import Grid
from tred_stages.response.kernel import Kernel, compress
from tred_stages.response.pixels.bands import Band
from tred_stages.response.wires.matrices import Factors


@dataclass(frozen=True)
class Shaping:
    """The two factors of a wire's response: the induced current, and the amplifier's pulse."""

    unshaped: FieldResponse
    pulse: Tensor  # [ticks] float64, of unit sum
    factors: Factors | None  # of their convolution, if that is short


@dataclass(frozen=True)
class Modes:
    """The functions across a pitch that take the place of sub-cells, and the response to them."""

    shapes: Tensor  # [cells of MODE_EDGES, modes] float64. They sum to 1; the even ones are first.
    to_cells: Tensor  # [modes, modes] takes their weights to those of the response's sub-cells
    response: FieldResponse


@dataclass(frozen=True)
class FieldResponse:
    """What one electron, on the response plane at time 0, induces on an electrode."""

    grid: Grid
    table: Tensor  # [a, (b,) ticks] float64 charge per tick, by sub-cell from its centre
    kernel: Kernel | None = None  # unless it has bands or modes
    shaping: Shaping | None = None  # of a wire's response
    bands: tuple[Band, ...] = ()  # of a pixel's response, if it compresses well
    modes: Modes | None = None  # for the method modal

    @classmethod
    def of(cls, grid: Grid, table: Tensor, tolerance: float) -> FieldResponse:
        """The response of a table, with the kernel for the convolution by FFTs."""
        return cls(grid, table, compress(table, grid.sub_cells, tolerance))

    @property
    def acting(self) -> FieldResponse:
        """The response that charge is convolved with: that to the modes, if there are any."""
        return self.modes.response if self.modes else self

    @property
    def shapes(self) -> Tensor | None:
        """The shapes of the modes, if there are any."""
        return self.modes.shapes if self.modes else None

    @property
    def reach(self) -> int:
        """The number of electrodes on each side of a charge that see it."""
        return len(self.table) // self.grid.sub_cells
