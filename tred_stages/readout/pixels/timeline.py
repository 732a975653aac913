"""The stretches of time in which each pixel may trigger, laid end to end.

Most pixels never come near their threshold, and most of the rest only at the end of a long, weak
induced signal. All of that is sorted out here, from one number per block.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from tred_stages.convolve.current import Current
from tred_stages.sparse import Blocks
from tred_stages.sparse.columns import Columns
from tred_stages.sparse.index import batches, owners, pick, row_keys, sort
from tred_stages.sparse.ticks import BLOCK_TICKS, COARSE_BLOCK, NEVER, SPAN, refine

_COARSE_SLOTS = COARSE_BLOCK // SPAN
# Interpolating coarse ticks may overshoot their sums a little, so bounds keep this much slack.
_SLACK = 0.9
_CACHED_BLOCKS = 2048
# The bookkeeping of a block, counted in slots.
_BLOCK_COST = 0.25


@dataclass(frozen=True)
class Timelines:
    """The current of some pixels, one pixel after another, in slots of BLOCK_TICKS ticks."""

    pixels: Tensor  # [pixels, 4] event, TPC, iy, iz
    pixel: Tensor  # [slots] ascending numbers of `pixels`
    time: Tensor  # [slots] the first tick, over BLOCK_TICKS
    filled: Tensor  # [n] the slots that hold any charge
    charge: Tensor  # [n, BLOCK_TICKS] electrons


@dataclass(frozen=True)
class Reach:
    """How many slots of its surroundings a signal needs."""

    lead: int  # before a pixel may pass its floor
    history: int  # before that too, but only where there is any signal; at least `lead`
    trail: int  # after any signal


@dataclass(frozen=True)
class _Layout(Columns):
    """Blocks of both kinds, sorted by pixel and time. Times and lengths are in slots."""

    pixel: Tensor
    source: Tensor  # the block's number: the fine ones, then the coarse ones
    time: Tensor
    start: Tensor  # `time`, or the beginning of the pixel's timeline if that is later
    before: Tensor  # slots that the block adds to the timeline before `start`
    after: Tensor  # slots that it adds from `start` on
    filled: Tensor  # how many of those hold charge, of this block or an earlier one


def timelines(
    current: Current, floor: Callable[[Tensor], Tensor], reach: Reach, slots: float
) -> Iterator[Timelines]:
    """The pixels whose charge may exceed `floor(pixels)` electrons, in parts of about `slots`.

    Long silences are left out. What a pixel gets long before it may pass falls in its first slot.
    """
    if len(current.fine) + len(current.coarse) == 0:
        return
    pixels, layout = _lay_out(current, floor, reach)
    costs = torch.zeros(len(pixels), dtype=torch.float64, device=pixels.device)
    costs.index_add_(0, layout.pixel, (layout.before + layout.after).double() + _BLOCK_COST)
    for part in batches(costs, slots):
        bounds = pixels.new_tensor([part.start, part.stop])
        first, last = torch.searchsorted(layout.pixel, bounds).tolist()
        yield _fill(current, pixels[part], layout[first:last])


def first_of_runs(values: Tensor) -> Tensor:
    """Whether each of `values` [n] differs from the one before it."""
    return pad(values[1:] != values[:-1], (1, 0), value=True)[: len(values)]


def _lay_out(
    current: Current, floor: Callable[[Tensor], Tensor], reach: Reach
) -> tuple[Tensor, _Layout]:
    """The pixels [n, 4] that may pass their floor, and the place of their blocks."""
    fine, coarse = current.fine, current.coarse
    places = torch.cat([fine.corners, coarse.corners])[:, :-1]
    names = row_keys(places)
    time = torch.cat([fine.corners[:, -1] // BLOCK_TICKS, coarse.corners[:, -1] // SPAN])
    source = sort(row_keys(torch.stack([names, time]).T))[1]
    time, is_first = pick(time, source), first_of_runs(pick(names, source))
    pixel, firsts = is_first.cumsum(0) - 1, is_first.nonzero()[:, 0]
    pixels = places.index_select(0, pick(source, firsts))

    # No reset or leak can leave a pixel with more than the positive charge that it has had.
    gain = torch.cat([_gain(fine), _gain(coarse)])
    gained = pad(pick(gain, source).double().cumsum(0), (1, 0))
    limit = pick(gained, firsts) + floor(pixels) * _SLACK
    passing = time.masked_fill(gained[1:] <= pick(limit, pixel), NEVER)
    onset = torch.full_like(firsts, NEVER).scatter_reduce(0, pixel, passing, "amin")
    chosen = onset < NEVER
    kept = pick(chosen, pixel).nonzero()[:, 0]
    source, time, is_first, pixel = (pick(v, kept) for v in (source, time, is_first, pixel))

    begin = pick(onset, pixel) - reach.history - 1
    start = torch.maximum(time, begin)
    length = (time + torch.where(source < len(fine), 1, _COARSE_SLOTS) - start).clamp(min=1)
    # With silences shortened, all pixels fit on one axis, where blocks' ends can be compared.
    longest = _COARSE_SLOTS + reach.trail
    gap = (start.roll(-1) - start).clamp(max=longest).masked_fill(is_first.roll(-1), longest)
    place = gap.cumsum(0) - gap
    covered = (place + length).cummax(0).values - place
    after, filled = torch.minimum(gap, covered + reach.trail), torch.minimum(gap, covered)
    before = (start - begin).clamp(max=reach.lead + 1) * is_first
    layout = _Layout(is_first.cumsum(0) - 1, source, time, start, before, after, filled)
    return pixels[chosen], layout


def _fill(current: Current, pixels: Tensor, layout: _Layout) -> Timelines:
    fine, coarse = current.fine, current.coarse
    counts = layout.before + layout.after
    block, place = owners(counts), counts.cumsum(0) - layout.after
    slots = torch.arange(len(block), device=block.device)
    pixel, time = layout.pixel - layout.pixel[0], layout.start - place
    row = layout.filled.cumsum(0) - layout.filled
    filled = (place - row).take(owners(layout.filled))
    filled += slots[: len(filled)]

    is_fine = layout.source < len(fine)
    charge = _sum_into(len(filled), row[is_fine], layout.source[is_fine], fine.flat)
    which, step = (~is_fine).nonzero(), torch.arange(_COARSE_SLOTS, device=block.device)
    spans = (layout.source.take(which) - len(fine)) * _COARSE_SLOTS + step
    rows = row.take(which) + ((layout.time - layout.start).take(which) + step).clamp(min=0)
    smooth = _sum_into(len(filled), rows.flatten(), spans.flatten(), coarse.data.reshape(-1, SPAN))
    charge += refine(smooth)
    return Timelines(pixels, pixel.take(block), time.take(block) + slots, filled, charge)


def _sum_into(count: int, targets: Tensor, rows: Tensor, values: Tensor) -> Tensor:
    """`count` sums, each of the `values[rows]` whose ascending `targets` name it."""
    counts = torch.bincount(targets, minlength=count)
    return embedding_bag(rows, values, counts.cumsum(0) - counts, mode="sum")


def _gain(blocks: Blocks) -> Tensor:
    """The most that each block can add to an accumulated charge."""
    return torch.cat([part.clamp(min=0).sum(1) for part in blocks.flat.split(_CACHED_BLOCKS)])
