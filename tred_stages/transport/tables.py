"""What goes into transport, and what comes out."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from numpy.typing import NDArray
from torch import Tensor

from tred_stages.columns import Columns

# What the columns of point deposits hold where they are not given.
_ABSENT = {"electrons": math.nan, "sigma_long": 0.0, "sigma_tran": 0.0}
_OPTIONAL: Any = None


@dataclass(frozen=True)
class Segments(Columns):
    """Geant4's straight steps, or point deposits. Integers are int64, all else float64."""

    event: Tensor
    row: Tensor  # in the input file
    segment_id: Tensor
    pdg: Tensor
    start: Tensor  # [n, 3] x, y, z in cm
    end: Tensor  # [n, 3]
    t0: Tensor  # µs, when the particle passed the midpoint
    duration: Tensor  # µs, from start to end
    energy: Tensor  # MeV
    dedx: Tensor  # MeV/cm
    electrons: Tensor = _OPTIONAL  # after recombination; NaN where the row gives energy
    sigma_long: Tensor = _OPTIONAL  # cm, the deposit's own extent along the drift
    sigma_tran: Tensor = _OPTIONAL  # cm, and across it

    def __post_init__(self) -> None:
        for name, value in _ABSENT.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, torch.full_like(self.t0, value))

    @classmethod
    def from_numpy(cls, arrays: Mapping[str, NDArray[Any]], device: torch.device | str) -> Self:
        """The columns of this table among `arrays`, on `device`."""
        names = (f.name for f in fields(cls) if f.name in arrays)
        return cls(**{name: torch.as_tensor(arrays[name], device=device) for name in names})


@dataclass(frozen=True)
class Pieces(Columns):
    """Uniform lines of charge, each blurred by a Gaussian, as one plane sees them.

    Coordinates are cm from the plane's origin on each of its axes, then the time in µs at which
    the charge crosses the response plane. Integers are int64, all else float64.
    """

    event: Tensor
    plane: Tensor
    row: Tensor  # of its segment in the input file
    start: Tensor  # [n, axes + 1]
    end: Tensor  # [n, axes + 1]
    sigma: Tensor  # [n, axes + 1]
    electrons: Tensor  # that reach the anode
    birth: Tensor  # µs
