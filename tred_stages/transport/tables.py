"""What goes into transport, and what comes out."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from tred_stages.columns import Columns


@dataclass(frozen=True)
class Segments(Columns):
    """Geant4's straight steps. Integers are int64, all else float64."""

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
