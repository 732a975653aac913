"""The far field's share of each hit."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.convolve.pixels.far_field.module import Deposits, FarField
from tred_stages.readout.pixels.hits import Hits
from tred_stages.readout.pixels.truth.matcher import Sources
from tred_stages.settings.readout import ReadoutSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, column_keys, pick
from tred_stages.sparse.ticks import BLOCK_TICKS
from tred_stages.transport.tables import Pieces

NO_SEGMENT = -1  # the `row` and `segment_id` of the far field
_SETTLED = 1e-4  # the amplifier's memory is followed until it has fallen to this
_EXPANSION = 64  # by how much a current's memory grows when it is summed tick by tick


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
            if len(rows):
                electrons[rows] = self._integrated(deposits, hits[rows])
        hit = (electrons.abs() >= 1).nonzero()[:, 0]
        none = torch.full_like(hit, NO_SEGMENT)
        far = Sources(hit, none, none, electrons[hit], electrons[hit])
        sources = Sources.cat([self.matcher(pieces, hits, batch_bytes), far])
        by_hit = Groups.of(sources.hit)
        total = by_hit.sum(sources.electrons)[by_hit.labels]
        sources = replace(sources, fraction=(sources.electrons / total).masked_fill(total == 0, 0))
        sources = sources[sources.fraction.argsort(descending=True, stable=True)]
        return sources[sources.hit.argsort(stable=True)]

    def _integrated(self, deposits: Deposits, hits: Hits) -> Tensor:
        """What the amplifier's output gained during some hits, of the current since its reset."""
        clock, rise = self.settings.clock, self.settings.rise_time
        lags = torch.arange(1 + math.ceil(-math.log(_SETTLED) * rise / clock), device=hits.t.device)
        weights = (math.exp(-clock / rise) if rise else 0.0) ** lags.double()
        times = torch.stack([hits.since, hits.t], 1)[:, :, None] - lags.double() * clock
        times = torch.maximum(times, hits.reset[:, None, None])
        pads = torch.stack([hits.iy, hits.iz], 1)
        level = _levels(deposits, pads, times.flatten(1) / deposits.anode.tick)
        return level.view_as(times).diff(dim=1)[:, 0] @ (weights / weights.sum())


def _levels(deposits: Deposits, pads: Tensor, ticks: Tensor) -> Tensor:
    """The far charge on `pads` [n, 2] by `ticks` [n, m], in float64. Each row has its own zero."""
    numbers = deposits.anode.numbers(pads)
    by_pad = Groups.of(numbers)
    places, levels = deposits.places(pads[by_pad.first]), torch.zeros_like(ticks)
    every = torch.full_like(ticks[by_pad.first, 0], -math.inf)
    size = deposits.field.batch_bytes / _EXPANSION
    for done, current in deposits.compiled.currents(places, every, size):
        first = int(by_pad.starts[done[0]])
        rows = by_pad.order[first : first + int(by_pad.counts[done].sum())]
        if len(blocks := current.ticks()):
            owners = deposits.anode.numbers(blocks.corners[:, 2:4])
            levels[rows] = _summed_until(blocks, owners, numbers[rows], ticks[rows])
    return levels


def _summed_until(blocks: Blocks, owners: Tensor, pads: Tensor, ticks: Tensor) -> Tensor:
    """The charge of all blocks that sort before `ticks` [n, m] on the pads numbered `pads` [n].

    `owners` are the numbers of the sorted blocks' own pads.
    """
    starts, wanted = blocks.corners[:, -1], pads.repeat_interleave(ticks.shape[1])
    ticks = ticks.clamp(min=float(starts.min()))  # A first hit integrates since -inf.
    times = torch.cat([starts, ticks.flatten().floor().long()])
    keys = column_keys([torch.cat([owners, wanted]), times // BLOCK_TICKS])
    # The first block that has not ended by each tick; it may begin later, or on a later pad.
    block = torch.searchsorted(keys[: len(blocks)], keys[len(blocks) :])
    begun = pick(pad(keys[: len(blocks)], (0, 1), value=-1), block) == keys[len(blocks) :]
    within = ticks.flatten().remainder(BLOCK_TICKS) * begun
    summed = pad(blocks.flat.flatten().double(), (1, 1)).cumsum(0)
    tick = block * BLOCK_TICKS + within.long()
    return torch.lerp(pick(summed, tick), pick(summed, tick + 1), within.frac()).view_as(ticks)
