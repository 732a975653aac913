"""A pixel response at some starting points within a pixel, given one pixel at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.detector.grid import Grid
from tred_stages.response.kernel import table_rows


@dataclass(frozen=True)
class Samples:
    """A response at a lattice of starting points.

    A fine table is never held whole: each pixel's part is made when it is asked for.
    """

    centres: tuple[float, ...]  # the starting points on either axis, as fractions of a pitch
    reach: int
    # The accumulated charge [y, z, times] of electrons that start so many pixels from the pad.
    accumulated: Callable[[int, int], Tensor]
    per_tick: Callable[[Tensor], Tensor]  # takes that to the charge in each tick
    symmetric: bool = False  # about the diagonal

    @classmethod
    def of_table(cls, grid: Grid, table: Tensor) -> Samples:
        """The samples in a table: one quadrant of charge per tick."""
        cells = grid.sub_cells

        def rows(pixel: int) -> Tensor:
            return table_rows(torch.tensor([-pixel], device=table.device), cells)[0]

        return cls(
            grid.centres,
            len(table) // cells,
            lambda y, z: table[rows(y)[:, None], rows(z)].cumsum(-1),
            lambda accumulated: pad(accumulated, (1, 0)).diff(),
        )

    def table(self, weights: Tensor | None = None) -> Tensor:
        """The quadrant of charge per tick: at the points, or of their mixtures `weights` [m, n]."""
        cells = len(self.centres) if weights is None else len(weights)
        half, table = cells // 2, None
        for y, z in product(range(self.reach + 1), repeat=2):
            if self.symmetric and z > y:
                continue
            part = self.accumulated(y, z)
            if weights is not None:
                part = weights @ (weights @ part.flatten(1)).unflatten(1, part.shape[1:])
            part = self.per_tick(part[half * (y == 0) :, half * (z == 0) :])
            if table is None:
                side = half + self.reach * cells
                table = part.new_empty(side, side, part.shape[-1])
            rows, columns = (slice(max(0, n * cells - half), n * cells + half) for n in (y, z))
            if self.symmetric:
                table[columns, rows] = part.transpose(0, 1)
            table[rows, columns] = part
        assert table is not None
        return table
