"""What the far field needs to know of a TPC."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tred_stages.convolve.pixels.far_field.potential import Potential
from tred_stages.detector.grid import Grid
from tred_stages.detector.model import Tpc
from tred_stages.transport.tables import Pieces


@dataclass(frozen=True)
class Anode:
    """A plane of pads, in plain values that a store can hold."""

    rows: int
    columns: int
    pitch: float  # cm
    pad: float  # its side, as a fraction of the pitch
    depth: float  # cm to the cathode
    speed: float | Tensor  # of the drift, cm/µs
    tick: float  # µs
    plane: float  # cm from the anode, where the table begins
    reach: int  # pads on each side of a charge that the table covers

    @classmethod
    def of(cls, tpc: Tpc, grid: Grid, reach: int, pad: float, speed: float | Tensor) -> Anode:
        """The anode of a TPC with pixels."""
        (plane,), depth = tpc.planes, tpc.high[0] - tpc.low[0]
        rows, columns = plane.shape
        return cls(rows, columns, plane.pitch, pad, depth, speed, grid.tick, grid.plane, reach)

    @property
    def potential(self) -> Potential:
        """The weighting potential of one pad."""
        return Potential(self.pad, self.depth / self.pitch)

    @property
    def gap(self) -> float:
        """The least distance, in pitches, from a pad's centre to a charge beyond the table."""
        return self.reach + 0.5

    @property
    def fall(self) -> float | Tensor:
        """The distance that charge drifts in one tick, in pitches."""
        return self.speed * self.tick / self.pitch

    @property
    def plain_fall(self) -> float:
        """`fall` as a plain number, without a gradient."""
        fall = self.fall
        return fall.item() if isinstance(fall, Tensor) else fall

    def lines(self, pieces: Pieces) -> tuple[Tensor, Tensor, Tensor]:
        """Start, end and sigma [n, 3] in y, z and the time of arrival on the anode."""
        unit = pieces.start.new_tensor([self.pitch, self.pitch, self.tick])
        delay = unit.new_tensor([0, 0, self.plane]) / self.speed
        return (pieces.start + delay) / unit, (pieces.end + delay) / unit, pieces.sigma / unit

    def numbers(self, pads: Tensor) -> Tensor:
        """The number of each of `pads` [n, 2], counted row by row."""
        return pads[:, 0] * self.columns + pads[:, 1]

    def pads(self, numbers: Tensor) -> Tensor:
        """The pads [n, 2] that have these `numbers`: the inverse of `numbers`."""
        return torch.stack([numbers // self.columns, numbers % self.columns], 1)
