"""Which wires see which blocks of charge, and the blocks of current that this gives.

Both are unions of intervals: of neighbours within a run of ticks, then of runs on a wire. Laid end
to end they form a line without gaps, on which a place is found by adding, not by searching.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from tred_stages.sparse.index import column_keys, inverse, owners, pick, sort
from tred_stages.sparse.ticks import BLOCK_TICKS, RUN_TICKS

RUNS_PER_BLOCK = BLOCK_TICKS // RUN_TICKS


@dataclass(frozen=True)
class WireTargets:
    """The wires and ticks that a batch reaches.

    A *slot* is a run of ticks on a wire, and the blocks of current are the slots, taken in turn.
    """

    corners: Tensor  # [blocks of current, 4], unique and sorted
    counts: Tensor  # [slots] how many signals begin there
    pairs: Callable[[], Tensor]  # lists those, slot by slot, as source * neighbours + neighbour
    line: Tensor  # the slot of each place on the line of neighbours
    shift: Tensor  # [sources] what takes a wire to its place on that line
    first: Tensor  # [sources] the wire that is the lowest neighbour; it need not exist
    wires: Tensor  # [sources] how many the plane has

    @classmethod
    def of(cls, sources: Tensor, wires: Tensor, neighbours: int, runs: int) -> WireTargets:
        """The targets of `sources` [n, 4]: event, plane, first neighbour and run.

        Their planes have `wires` [n], and a signal lasts for `runs`.
        """
        event, plane, first, run = sources.unbind(1)
        of_sources = first, wires
        place = column_keys([event, plane])
        label = column_keys([place, run])
        seen = ((first > -neighbours) & (first < wires)).nonzero()[:, 0]
        order = pick(seen, sort(pick(column_keys([label, first]), seen))[1])
        label, place, first, wires = (pick(x, order) for x in (label, place, first, wires))
        low, end = first.clamp(min=0), (first + neighbours).minimum(wires)
        added = _added(label, end, end - low)
        shift = added.cumsum(0) - end
        # The sources that reach a place are those from `oldest` to just before `begun`.
        oldest = owners(added)
        begun = (low + shift).bincount(minlength=len(oldest)).cumsum(0)
        wire = _numbers(oldest) - pick(shift, oldest)

        # Runs ascend along that line, and a stable sort keeps them so.
        label, by_wire = sort(column_keys([pick(place, oldest), wire]))
        oldest, begun, wire = (pick(x, by_wire) for x in (oldest, begun, wire))
        counts = begun - oldest
        pairs = partial(_pairs, begun, counts, wire, order * neighbours - first)

        source = pick(order, oldest)
        start, last = (pick(x // RUNS_PER_BLOCK, source) for x in (run, run + runs - 1))
        added = _added(label, last, last - start + 1)
        offset, owner = added.cumsum(0) - 1 - last, owners(added)
        slots = pick(run, source).add_(offset, alpha=RUNS_PER_BLOCK)
        counts = owner.new_zeros(len(owner) * RUNS_PER_BLOCK).scatter_(0, slots, counts)
        source, tick = pick(source, owner), (_numbers(owner) - pick(offset, owner)) * BLOCK_TICKS
        return cls(
            torch.stack([pick(event, source), pick(plane, source), pick(wire, owner), tick], 1),
            counts,
            pairs,
            pick(slots, inverse(by_wire)),
            torch.zeros_like(run).scatter_(0, order, shift),
            *of_sources,
        )

    def slots(self, source: Tensor, wire: Tensor) -> Tensor:
        """Where the signal of each `source` begins on a `wire` that exists and sees it."""
        return pick(self.line, pick(self.shift, source) + wire)


def _pairs(begun: Tensor, counts: Tensor, wire: Tensor, offset: Tensor) -> Tensor:
    """For each place, `offset[source] + wire` of the `counts` sources that precede `begun`."""
    target = owners(counts)
    source = pick(begun - counts.cumsum(0), target).add_(_numbers(target))
    return pick(offset, source).add_(pick(wire, target))


def _added(label: Tensor, ends: Tensor, lengths: Tensor) -> Tensor:
    """How much each of some sorted intervals adds to those before it that have its `label`."""
    fresh = label.diff(prepend=label[:1] - 1) != 0
    return torch.where(fresh, lengths, ends.diff(prepend=ends[:1]).minimum(lengths))


def _numbers(rows: Tensor) -> Tensor:
    return torch.arange(len(rows), device=rows.device)
