"""Clip segments to boxes."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tred_stages.sparse.columns import Columns


@dataclass(frozen=True)
class Spans(Columns):
    """The parts of segments that lie in boxes, from 0 at a segment's start to 1 at its end."""

    segment: Tensor
    box: Tensor
    enter: Tensor
    leave: Tensor


def clip(start: Tensor, end: Tensor, low: Tensor, high: Tensor) -> Spans:
    """Intersect segments (`start`, `end` [n, 3]) with closed boxes (`low`, `high` [boxes, 3]).

    A segment that lies in a face shared by two boxes goes to the upper one.
    """
    near = _near(start[:, None], end[:, None], low, high)
    segment, box = near.nonzero().unbind(1)
    origin, still = start[segment], (start == end)[segment]
    enter, leave = inside(origin, end[segment], low[box], high[box])

    # above[i, j, axis]: box j begins where box i ends.
    above = high[:, None] == low[None]
    on_top = still & (origin == high[box])
    doubtful = on_top.any(1).nonzero()[:, 0]
    taken = (above[box[doubtful]] & on_top[doubtful, None]).any(-1) & near[segment[doubtful]]
    keep = (leave > enter).index_put((doubtful[taken.any(1)],), still.new_zeros(()))
    return Spans(segment, box, enter, leave).where(keep)


def inside(start: Tensor, end: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Where each segment enters and leaves its own box (all [n, 3]); equal if it misses it."""
    still = start == end
    step = (end - start).masked_fill(still, 1)
    at_low, at_high = (low - start) / step, (high - start) / step
    enter = torch.minimum(at_low, at_high).masked_fill(still, 0).amax(1).clamp(0, 1)
    leave = torch.maximum(at_low, at_high).masked_fill(still, 1).amin(1).clamp(max=1)
    return enter, torch.where(_near(start, end, low, high) & (leave > enter), leave, enter)


def _near(start: Tensor, end: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Whether the box around each segment meets a box. The last axis of each is x, y and z."""
    least, most = torch.minimum(start, end), torch.maximum(start, end)
    x, y, z = ((least[..., n] <= high[..., n]) & (most[..., n] >= low[..., n]) for n in range(3))
    return x & y & z
