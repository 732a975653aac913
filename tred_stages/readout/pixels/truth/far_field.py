"""The far field's share of each hit."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from tred_stages.convolve.pixels.far_field.module import Deposits, FarField
from tred_stages.readout.pixels.hits import Hits
from tred_stages.readout.pixels.truth.matcher import Sources
from tred_stages.settings.readout import ReadoutSettings
from tred_stages.sparse.index import Groups
from tred_stages.transport.tables import Pieces

NO_SEGMENT = -1  # the `row` and `segment_id` of the far field
_SETTLED = 1e-4  # the amplifier's memory is followed until it has fallen to this


@dataclass(frozen=True)
class WithFarField:
    """A matcher whose hits each get one more source: all the charge beyond the table."""

    matcher: Callable[..., Sources]
    field: FarField
    settings: ReadoutSettings

    def __call__(self, pieces: Pieces, hits: Hits, batch_bytes: int) -> Sources:
        """The sources of `hits`, which are sorted by event."""
        electrons = torch.zeros_like(hits.t)
        for deposits in self.field.deposits([pieces]):
            event, plane = deposits.key
            first, stop = torch.searchsorted(hits.event_id, hits.tpc.new_tensor([event, event + 1]))
            rows = (hits.tpc[first:stop] == plane).nonzero()[:, 0] + first
            pads = torch.stack([hits.iy[rows], hits.iz[rows]], 1)
            step = partial(self._integrated, deposits, hits)
            for batch, gained in deposits.batched(step, rows, pads):
                electrons[batch] = gained
        hit = (electrons.abs() >= 1).nonzero()[:, 0]
        none = torch.full_like(hit, NO_SEGMENT)
        far = Sources(hit, none, none, electrons[hit], electrons[hit])
        sources = Sources.cat([self.matcher(pieces, hits, batch_bytes), far])
        by_hit = Groups.of(sources.hit)
        total = by_hit.sum(sources.electrons)[by_hit.labels]
        sources = replace(sources, fraction=(sources.electrons / total).masked_fill(total == 0, 0))
        sources = sources[sources.fraction.argsort(descending=True, stable=True)]
        return sources[sources.hit.argsort(stable=True)]

    def _integrated(self, deposits: Deposits, hits: Hits, rows: Tensor) -> Tensor:
        """What the amplifier's output gained during some hits, of the current since its reset."""
        hits, clock, rise = hits[rows], self.settings.clock, self.settings.rise_time
        lags = torch.arange(1 + math.ceil(-math.log(_SETTLED) * rise / clock), device=hits.t.device)
        weights = (math.exp(-clock / rise) if rise else 0.0) ** lags.double()
        times = torch.stack([hits.since, hits.t], 1)[:, :, None] - lags.double() * clock
        times = torch.maximum(times, hits.reset[:, None, None])
        pads, pad_of = torch.stack([hits.iy, hits.iz], 1).unique(dim=0, return_inverse=True)
        level = deposits.induction.accumulated(pads, pad_of, times.flatten(1) / deposits.anode.tick)
        return level.view_as(times).diff(dim=1)[:, 0] @ (weights / weights.sum())
