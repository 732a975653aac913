"""The far field's share of each hit."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.convolve.pixels.far_field.module import Deposits, FarField
from tred_stages.readout.pixels.front_end import running_sum
from tred_stages.readout.pixels.hits import Hits
from tred_stages.readout.pixels.truth.amplifier import Amplifier
from tred_stages.readout.pixels.truth.sources import NO_SEGMENT, Matching, Shares
from tred_stages.settings.readout import ReadoutSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, column_keys, pick
from tred_stages.sparse.ticks import BLOCK_TICKS
from tred_stages.transport.tables import Pieces

_BEFORE_BIRTH = 4 * BLOCK_TICKS  # a smooth current begins up to a block before its cause
_EXPANSION = 64  # by how much a current's memory grows when it is summed tick by tick


@dataclass(frozen=True)
class WithFarField:
    """A matcher whose hits each get one more source: all the charge beyond the table."""

    matcher: Matching
    field: FarField
    settings: ReadoutSettings

    def __call__(self, pieces: Pieces, hits: Hits, batch_bytes: int) -> Iterator[Shares]:
        """The shares in `hits`, which are sorted by event."""
        yield self._far_shares(pieces, hits)
        yield from self.matcher(pieces, hits, batch_bytes)

    def _far_shares(self, pieces: Pieces, hits: Hits) -> Shares:
        """The far field's shares. Its tree of charges is freed before the matcher needs memory."""
        electrons = torch.zeros_like(hits.t)
        for deposits in self.field.deposits([pieces]):
            event, plane = deposits.key
            first, stop = torch.searchsorted(hits.event_id, hits.tpc.new_tensor([event, event + 1]))
            rows = (hits.tpc[first:stop] == plane).nonzero()[:, 0] + first
            if len(rows):
                electrons[rows] = self._integrated(deposits, hits[rows])
        hit = (electrons.abs() >= 1).nonzero()[:, 0]
        no_segment = torch.full_like(hit, NO_SEGMENT)
        return Shares.of(hit, no_segment, electrons[hit], torch.zeros_like(hit))

    def _integrated(self, deposits: Deposits, hits: Hits) -> Tensor:
        """The far part of some hits' charge H(until) - carried·H(since): see `amplifier.py`."""
        tick = deposits.anode.tick
        amplifier = Amplifier.of(self.settings, tick)
        weights = hits.t.new_tensor(amplifier.cycle_weights)
        lags = torch.arange(len(weights), device=weights.device).double() * amplifier.cycle
        # A pad that was never reset has integrated since before the first deposit.
        earliest = float(deposits.pieces.birth.min()) / tick - _BEFORE_BIRTH
        ends = (torch.stack([hits.reset, hits.since, hits.t], 1) / tick).clamp(min=earliest)
        reset = ends[:, :1]
        times = torch.maximum((ends[:, 1:, None] - lags).flatten(1), reset)
        pads = torch.stack([hits.iy, hits.iz], 1)
        levels = _levels(deposits, pads, torch.cat([reset, times], 1), amplifier.leak)
        held = levels[:, 1:] - levels[:, :1] * torch.exp((reset - times) * amplifier.leak)
        at_since, at_until = (held.unflatten(1, (2, -1)) @ weights).unbind(1)
        carried = torch.exp((ends[:, 1] - ends[:, 2]) * amplifier.leak * amplifier.emptied)
        return at_until - carried * at_since


def _levels(deposits: Deposits, pads: Tensor, ticks: Tensor, leak: float) -> Tensor:
    """The far charge on `pads` [n, 2] by `ticks` [n, m], of which each tick keeps exp(-leak)."""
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
            levels[rows] = _level_at(blocks, owners, numbers[rows], ticks[rows], leak)
    return levels


def _level_at(blocks: Blocks, owners: Tensor, pads: Tensor, ticks: Tensor, leak: float) -> Tensor:
    """The charge that sorted `blocks` leave on the pads numbered `pads` [n] by `ticks` [n, m].

    `owners` are the numbers of the blocks' own pads.
    """
    starts, wanted = blocks.corners[:, -1], pads.repeat_interleave(ticks.shape[1])
    times = torch.cat([starts, ticks.flatten().floor().long()])
    keys = column_keys([torch.cat([owners, wanted]), times // BLOCK_TICKS])
    # The last block that has begun by each tick. It may belong to another pad.
    block = torch.searchsorted(keys[: len(blocks)], keys[len(blocks) :], right=True) - 1
    block = block.clamp(min=0)
    elapsed = ticks.flatten() - pick(starts, block)
    is_own = (pick(owners, block) == wanted) & (elapsed >= 0)
    within = elapsed.clamp(0, BLOCK_TICKS)
    tick = within.long().clamp(max=BLOCK_TICKS - 1)
    levels, place = _block_levels(blocks, owners, leak), block * (BLOCK_TICKS + 1) + tick
    level = torch.lerp(levels.take(place), levels.take(place + 1), within - tick)
    kept = torch.exp((elapsed - BLOCK_TICKS).clamp(min=0) * -leak)
    return (level * kept * is_own).view_as(ticks)


def _block_levels(blocks: Blocks, owners: Tensor, leak: float) -> Tensor:
    """Each block's pad's charge [blocks, 1 + BLOCK_TICKS] as the block begins, and after each tick.

    level[k] = exp(-leak) · level[k - 1] + charge[k]
    """
    starts = blocks.corners[:, -1]
    decay = torch.exp(torch.arange(BLOCK_TICKS + 1, device=starts.device).double() * -leak)
    own = pad(blocks.flat.double(), (1, 0)).div_(decay).cumsum_(1).mul_(decay)
    silence = (starts.diff() - BLOCK_TICKS).clamp(min=0).double()
    through = pad(torch.exp(silence * -leak) * (owners.diff() == 0), (1, 0))
    entering = running_sum(own[:, -1].roll(1) * through, through * decay[-1], len(blocks))
    return own.addcmul_(entering[:, None], decay)
