"""Compare one event's simulated waveforms with its reference."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tred_stages.calibrate.estimate import Sums
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, row_keys

# Blocks that are multiplied in float64 at one time.
_CHUNK = 4096


@dataclass(frozen=True)
class Reference:
    """The reference waveforms of one event, and which of their samples were recorded.

    `signal` holds electrons per tick, in blocks that are unique and sorted.
    """

    signal: Blocks
    recorded: Tensor  # [blocks, ticks] bool

    @classmethod
    def of(cls, rows: Blocks, ticks: int) -> Reference:
        """A reference from `rows` of any length, which may overlap, cut into blocks of `ticks`."""
        shape = (*rows.shape[:-1], ticks)
        cover = Blocks(rows.corners, torch.ones_like(rows.data)).rebin(shape)
        return cls(rows.rebin(shape), cover.flat > 0)

    def blurred(self, width: int) -> Reference:
        """This reference, blurred in time over `width` ticks by the function `blurred`."""
        signal = blurred(self.signal, width)
        return Reference(signal, torch.ones_like(signal.flat, dtype=torch.bool))


def blurred(signal: Blocks, width: int) -> Blocks:
    """`signal` on a coarse grid of times, whose points are `width` ticks apart.

    Each tick's charge is shared linearly between the two nearest points, which keeps its mean time.
    `width` is a multiple of the blocks' length.
    """
    start = signal.corners[:, -1:]
    ticks = start % width + torch.arange(signal.shape[-1], device=start.device)
    upper = (signal.flat * ticks / width).sum(1, keepdim=True)
    shares = torch.cat([signal.flat.sum(1, keepdim=True) - upper, upper])
    corners = [torch.cat([signal.corners[:, :-1], start // width + step], 1) for step in (0, 1)]
    return Blocks.from_rows(torch.cat(corners), shares).reduce()


def compare(
    reference: Reference, signal: Iterable[Blocks], derivatives: Sequence[Iterable[Blocks]]
) -> Sums:
    """The least-squares sums of a signal against its reference, over the recorded samples.

    The signal and each derivative are streams, and each is read to its end before the next.
    """
    simulated, uncompared = _where_recorded(reference, signal)
    columns = [reference.signal.flat - simulated]
    columns += [_where_recorded(reference, each)[0] for each in derivatives]
    # [blocks, 1 + p, 1 + p]: float32 would hide an exact degeneracy behind its rounding.
    chunks = (
        torch.stack(c, 1).double() for c in zip(*(c.split(_CHUNK) for c in columns), strict=True)
    )
    products = torch.cat([chunk @ chunk.mT for chunk in chunks])
    total = products.sum(0).cpu().numpy()
    by_electrode = Groups.of(reference.signal.corners[:, :-1]).sum(products[:, 0])[:, 1:]
    return Sums(
        samples=int(reference.recorded.sum()),
        squares=float(total[0, 0]),
        fourths=sum(float(c.double().square().square().sum()) for c in columns[0].split(_CHUNK)),
        gradient=total[0, 1:],
        curvature=total[1:, 1:],
        scatter=(by_electrode.T @ by_electrode).cpu().numpy(),
        reference=_squares(reference.signal.flat),
        simulated=_squares(simulated),
        uncompared=uncompared,
    )


def _where_recorded(reference: Reference, parts: Iterable[Blocks]) -> tuple[Tensor, float]:
    """Split a signal into what the reference has samples for, and the rest.

    Returns the first part as [blocks, ticks] like the reference, and the rest's sum of squares.
    """
    corners, values = reference.signal.corners, torch.zeros_like(reference.signal.flat)
    rest = 0.0
    for part in parts:
        known, sought = row_keys(torch.cat([corners, part.corners])).split(
            [len(corners), len(part)]
        )
        index = torch.searchsorted(known, sought).clamp(max=len(known) - 1)
        found = reference.recorded[index] & (known[index] == sought)[:, None]
        values.index_add_(0, index, (part.flat * found).to(values.dtype))
        rest += _squares(part.flat * ~found)
    return values, rest


def _squares(rows: Tensor) -> float:
    return float(rows.square().sum(1).double().sum())
