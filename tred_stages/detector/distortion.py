"""A drift field that is not uniform, as a map."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class DistortionMap:
    """Values at the nodes of a rectangular grid, by the position at which charge is born."""

    nodes: tuple[NDArray[np.float64], ...]  # along x, y and z, rising; cm
    displacement: NDArray[np.float64]  # [nx, ny, nz, 3] to where it seems to be born; cm
    field: NDArray[np.float64] | None = None  # [nx, ny, nz] kV/cm
    notices: tuple[str, ...] = ()  # what the user should know about how it was read
