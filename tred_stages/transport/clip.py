"""Clip segments to boxes."""

from __future__ import annotations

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
    lowest, highest = torch.minimum(start, end), torch.maximum(start, end)
    near = ((lowest[:, None] <= high) & (highest[:, None] >= low)).all(-1)
    segment, box = near.nonzero().unbind(1)

    origin, step = start[segment], (end - start)[segment]
    still = step == 0
    safe = step.masked_fill(still, 1)
    at_low, at_high = (low[box] - origin) / safe, (high[box] - origin) / safe
    enter = torch.minimum(at_low, at_high).masked_fill(still, 0).amax(1).clamp(min=0)
    leave = torch.maximum(at_low, at_high).masked_fill(still, 1).amin(1).clamp(max=1)

    # above[i, j, axis]: box j begins where box i ends.
    above = high[:, None] == low[None]
    on_top = still & (origin == high[box])
    doubtful = on_top.any(1).nonzero()[:, 0]
    taken = (above[box[doubtful]] & on_top[doubtful, None]).any(-1) & near[segment[doubtful]]
    keep = (leave > enter).index_put((doubtful[taken.any(1)],), still.new_zeros(()))
    return Spans(segment, box, enter, leave)[keep]
