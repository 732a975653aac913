"""The photons of each piece: the quanta of its energy that do not drift away as electrons."""

from dataclasses import dataclass

from torch import Tensor

from tred_stages.detector.light import QUANTUM_ENERGY
from tred_stages.sparse.columns import Columns
from tred_stages.transport.module import Ionization


@dataclass(frozen=True)
class Emitters(Columns):
    """Points that give off light. Integers are int64, all else float64."""

    event: Tensor
    row: Tensor  # of its segment in the input file
    tpc: Tensor
    position: Tensor  # [n, 3] cm
    time: Tensor  # µs
    photons: Tensor


def emitters(pieces: Ionization) -> Emitters:
    """An emitter at the middle of each piece, with `dE / 19.5 eV − electrons` photons."""
    quanta = pieces.source.energy * pieces.share / QUANTUM_ENERGY
    return Emitters(
        event=pieces.source.event,
        row=pieces.source.row,
        tpc=pieces.tpc,
        position=pieces.ends.mean(1),
        time=pieces.times.mean(1),
        photons=(quanta - pieces.free).clamp(min=0),
    )
