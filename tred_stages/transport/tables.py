"""What goes into transport, and what comes out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from numpy.typing import NDArray
from torch import Tensor

from tred_stages.errors import InputError
from tred_stages.sparse.columns import Columns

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
    skipped: Tensor = _OPTIONAL  # bool: the row is counted, but not simulated
    traj_id: Tensor = _OPTIONAL  # the particle, within its interaction; -1 where it is unknown
    vertex_id: Tensor = _OPTIONAL  # the interaction; -1 where it is unknown

    def __post_init__(self) -> None:
        if self.skipped is None:
            object.__setattr__(self, "skipped", torch.zeros_like(self.t0, dtype=torch.bool))
        for name in ("traj_id", "vertex_id"):
            if getattr(self, name) is None:
                object.__setattr__(self, name, torch.full_like(self.row, -1))
        for name, value in _ABSENT.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, torch.full_like(self.t0, value))

    @classmethod
    def of(
        cls, start: Any, end: Any, energy: Any, dedx: Any = None, t0: Any = 0.0, event: Any = 0
    ) -> Self:
        """Segments from tensors, arrays or lists, which keep their gradients.

        `start` and `end` are [n, 3]. The others are [n], or one value for all. By default `dedx`
        is the energy over the length.
        """
        device = start.device if isinstance(start, Tensor) else "cpu"

        def column(name: str, values: Any, *shape: int) -> Tensor:
            tensor = torch.as_tensor(values, dtype=torch.float64, device=device)
            if tensor.shape != shape and (tensor.ndim or len(shape) > 1):
                raise InputError(f"{name}: must have the shape {shape}, not {tuple(tensor.shape)}")
            if not tensor.isfinite().all():
                raise InputError(f"{name}: holds a value that is not a finite number")
            if name in ("energy", "dedx") and (tensor < 0).any():
                raise InputError(f"{name}: holds a negative value")
            return tensor.expand(shape)

        n = len(start)
        start, end = column("start", start, n, 3), column("end", end, n, 3)
        energy, t0 = column("energy", energy, n), column("t0", t0, n)
        if dedx is None:
            length = (end - start).norm(dim=1)
            dedx = (energy / length.masked_fill(length == 0, 1)).masked_fill(length == 0, 0)
        if (column("event", event, n) % 1).any():
            raise InputError("event: holds a value that is not a whole number")
        row = torch.arange(n, device=device)
        return cls(
            event=torch.as_tensor(event, dtype=torch.int64, device=device).expand(n),
            row=row,
            segment_id=row,
            pdg=torch.zeros_like(row),
            start=start,
            end=end,
            t0=t0,
            duration=torch.zeros_like(t0),
            energy=energy,
            dedx=column("dedx", dedx, n),
        )

    def to(self, device: torch.device | str) -> Self:
        """These segments, moved to `device`."""
        return type(self)(**{name: column.to(device) for name, column in vars(self).items()})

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
    segment_id: Tensor
    start: Tensor  # [n, axes + 1]
    end: Tensor  # [n, axes + 1]
    sigma: Tensor  # [n, axes + 1]
    electrons: Tensor  # the electrons that reach the anode
    birth: Tensor  # µs
