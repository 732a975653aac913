"""The induced signal, as the convolution leaves it."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups
from tred_stages.sparse.ticks import BLOCK_TICKS, COARSE_BLOCK, COARSE_TICKS, SPAN, refine

# Per tick of signal. Most electrodes stay far below threshold and are never expanded.
_TICK_BYTES = 8


@dataclass(frozen=True)
class Current:
    """Electrons induced per tick: the sum of a fine part and a smooth part at coarse ticks.

    Both are unique, sorted blocks whose axes are event, plane, the electrode's number on each
    transverse axis, and time.
    """

    fine: Blocks  # BLOCK_TICKS ticks long
    coarse: Blocks  # COARSE_BLOCK coarse ticks long

    @classmethod
    def from_fine(cls, fine: Blocks) -> Current:
        """A current that has no coarse part."""
        return cls(fine, Blocks.from_rows(fine.corners[:0], fine.data.new_zeros(0, COARSE_BLOCK)))

    @classmethod
    def cat(cls, parts: Sequence[Current]) -> Current:
        """Consecutive parts of a stream, joined."""
        return cls(Blocks.cat([p.fine for p in parts]), Blocks.cat([p.coarse for p in parts]))

    def total(self) -> Tensor:
        """The sum of all induced charge, in float64."""
        return self.fine.total() + self.coarse.total()

    def halves(self) -> list[Current]:
        """Two parts that each hold whole electrodes; one, if there is only one electrode."""
        counts = electrode_index(self)[1]
        if len(counts) < 2:
            return [self]
        fine, coarse = counts[: len(counts) // 2].sum(0).tolist()
        return [
            Current(self.fine[:fine], self.coarse[:coarse]),
            Current(self.fine[fine:], self.coarse[coarse:]),
        ]

    def ticks(self) -> Blocks:
        """The whole signal at full resolution, as unique, sorted blocks like the fine part."""
        return Blocks.cat([self.fine, refined(spans(self.coarse))]).reduce()


def electrode_index(current: Current) -> tuple[Tensor, Tensor]:
    """The electrodes [n, 2 + axes] in order, and their numbers [n, 2] of fine and coarse blocks."""
    places = torch.cat([current.fine.corners[:, :-1], current.coarse.corners[:, :-1]])
    groups = Groups.of(places)
    fine = groups.sum((torch.arange(len(places), device=places.device) < len(current.fine)).long())
    return places[groups.first], torch.stack([fine, groups.counts - fine], 1)


def part_bytes(counts: Tensor) -> Tensor:
    """The working memory that a readout may need for electrodes with `counts` [n, 2] blocks."""
    return (counts[:, 0] * BLOCK_TICKS + counts[:, 1] * COARSE_BLOCK * COARSE_TICKS) * _TICK_BYTES


def spans(coarse: Blocks) -> Blocks:
    """Coarse blocks cut into the spans that are interpolated as one, without the empty ones."""
    return coarse.align((*coarse.shape[:-1], SPAN)).prune()


def refined(coarse: Blocks) -> Blocks:
    """Blocks of whole spans of coarse ticks, at full resolution."""
    corners = torch.cat([coarse.corners[:, :-1], coarse.corners[:, -1:] * COARSE_TICKS], 1)
    return Blocks.from_rows(corners, refine(coarse.flat))
