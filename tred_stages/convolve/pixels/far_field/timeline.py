"""The time in which any charge drifts, and a current that is constant between some of its ticks."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.convolve.current import Current
from tred_stages.convolve.pixels.far_field.charges import Charges
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import pick, pick_columns, ragged_range
from tred_stages.sparse.ticks import BLOCK_TICKS, COARSE_BLOCK, COARSE_TICKS, SPAN, coarsen, refine

_NEGLIGIBLE = 3.0  # electrons by which coarse ticks may miss a pad's signal


@dataclass(frozen=True)
class Timeline:
    """The spans of BLOCK_TICKS in which any charge drifts.

    A *moment* counts ticks along these spans, without the silences between them.
    """

    spans: Tensor  # ascending first ticks, over BLOCK_TICKS
    openings: Tensor  # the numbers of the spans within which a silence ends

    @classmethod
    def of(cls, charges: Charges) -> Timeline:
        """The timeline that covers each charge from its birth to its arrival."""
        birth, order = charges.birth.detach().sort()
        first = (birth / BLOCK_TICKS).floor().long()
        last = (pick(charges.end, order) / BLOCK_TICKS).floor().long().cummax(0).values
        fresh = torch.maximum(first, pad(last[:-1] + 1, (1, 0), value=int(first[0])))
        owner, step = ragged_range(last + 1 - fresh)
        spans = pick(fresh, owner) + step
        return cls(spans, (pick(birth, owner) >= spans * BLOCK_TICKS + 1).nonzero()[:, 0])

    def moments(self, ticks: Tensor) -> Tensor:
        """The moment of each tick. A tick within a silence gets the moment at which that ends."""
        whole = ticks.detach().floor().long()
        span = torch.searchsorted(self.spans, whole // BLOCK_TICKS).clamp_(max=len(self.spans) - 1)
        within = whole - self.spans[span] * BLOCK_TICKS
        return span * BLOCK_TICKS + within.clamp_(0, BLOCK_TICKS - 1)

    def ticks(self, moments: Tensor) -> Tensor:
        """The tick of each moment, in float64. The timeline's end is a moment too."""
        span = (moments // BLOCK_TICKS).clamp_(max=len(self.spans) - 1)
        return (moments + (pick(self.spans, span) - span) * BLOCK_TICKS).double()

    def coarse_edges(self) -> Tensor:
        """The moments at which coarse ticks meet."""
        return torch.arange(len(self.spans) * SPAN + 1, device=self.spans.device) * COARSE_TICKS

    def current(self, places: Tensor, edges: Tensor, induced: Tensor) -> Current:
        """The electrons `induced` [n, m] on `places` [n, 4] between the moments `edges` [m + 1].

        Those include `coarse_edges`. A span gets fine ticks only where coarse ones will not do.
        """
        count, device = len(places), places.device
        coarse = induced.new_zeros(count, len(self.spans) * SPAN)
        coarse = coarse.index_add(1, edges[:-1] // COARSE_TICKS, induced).unflatten(1, (-1, SPAN))

        which = (edges[edges % COARSE_TICKS > 0] // BLOCK_TICKS).unique()
        moments = which[:, None] * BLOCK_TICKS + torch.arange(BLOCK_TICKS, device=device)
        interval = torch.searchsorted(edges, moments.flatten(), right=True) - 1
        ticks = pick_columns(induced / edges.diff(), interval).view(count, len(which), BLOCK_TICKS)
        unit = torch.eye(BLOCK_TICKS, dtype=induced.dtype, device=device)
        missed = ticks.detach() @ (unit - refine(coarsen(unit))).cumsum(1)[:, ::4]
        # Coarse ticks would also let a signal begin before its first deposit.
        sharp = (missed.abs_().amax(2) > _NEGLIGIBLE) | torch.isin(which, self.openings)
        row, number = sharp.nonzero().unbind(1)
        corners = torch.cat([places[row], self.spans[which[number], None] * BLOCK_TICKS], 1)
        fine = Blocks.from_rows(corners, ticks[row, number])
        coarse[row, which[number]] = 0

        per_block = COARSE_BLOCK // SPAN
        blocks, block = (self.spans // per_block).unique(return_inverse=True)
        rows = coarse.new_zeros(count, len(blocks) * per_block, SPAN)
        rows[:, block * per_block + self.spans % per_block] = coarse
        times = (blocks * COARSE_BLOCK).repeat(count)[:, None]
        corners = torch.cat([places.repeat_interleave(len(blocks), 0), times], 1)
        return Current(fine, Blocks.from_rows(corners, rows.view(-1, COARSE_BLOCK)))
