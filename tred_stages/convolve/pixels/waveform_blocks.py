"""From each pad's amplitudes to its blocks of current, cut at the birth of the charge."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from tred_stages.convolve.current import Current
from tred_stages.response.pixels.bands import split_waveforms
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, column_keys, pick
from tred_stages.sparse.products import stacked_products
from tred_stages.sparse.ticks import (
    BLOCK_TICKS,
    COARSE_BLOCK,
    COARSE_TICKS,
    RUN_TICKS,
    SPAN,
    refine,
)

# The places that a run can have in a coarse block.
PHASES = COARSE_BLOCK * COARSE_TICKS // RUN_TICKS
_INDEX_BYTES = 60  # for each block that is summed


def phase_of(tick: Tensor) -> Tensor:
    """The phase of runs that start at `tick`: their place, of PHASES, within a coarse block.

    The runs in the first half of a fine block are numbered first.
    """
    run = tick // RUN_TICKS % PHASES
    return run % 2 * (PHASES // 2) + run // 2


@dataclass(frozen=True)
class Moments:
    """The distinct times of a batch's runs."""

    tick: Tensor
    birth: Tensor
    phase: Tensor


@dataclass(frozen=True)
class Targets:
    """One band's amplitudes, summed by pad and moment, in the order of their phases."""

    pad: Tensor
    moment: Tensor
    amplitudes: Tensor  # [n, waveforms]


class Waveforms(nn.Module):
    """A band's waveforms as blocks of one kind, for each place that a run can have in a block."""

    values: Tensor  # [places, waveforms, blocks * values]
    steps: Tensor  # [places, blocks] how many blocks after the run's own each is
    ends: Tensor  # [places, blocks] ticks from each one's start to its last charge; 0 if empty

    def __init__(self, values: Tensor, size: int, ticks: int) -> None:
        """`values` are [places, waveforms, time]. A block has `size`, each of so many `ticks`."""
        super().__init__()
        self.size, self.ticks = size, ticks
        values = values.unflatten(2, (-1, size))
        ends = ((values != 0).any(1) * torch.arange(1, size + 1, device=values.device)).amax(2)
        steps = (ends == 0).long().argsort(stable=True)[:, : int((ends > 0).sum(1).max())]
        self.register_buffer("values", values.take_along_dim(steps[:, None, :, None], 2).flatten(2))
        self.register_buffer("steps", steps)
        self.register_buffer("ends", ends.gather(1, steps) * ticks)

    @classmethod
    def both(cls, waveforms: Tensor, sharp: Tensor) -> tuple[Waveforms, Waveforms]:
        """A band's fine and coarse waveforms, from its tensors `waveforms` and `sharp`."""
        fine, smooth = split_waveforms(waveforms, sharp)
        room = COARSE_BLOCK + -smooth.shape[2] % COARSE_BLOCK
        moved = torch.stack([pad(smooth, (n, room - n)) for n in range(0, COARSE_BLOCK, SPAN)], 1)
        return cls(fine, BLOCK_TICKS, 1), cls(moved.flatten(0, 1), COARSE_BLOCK, COARSE_TICKS)

    @property
    def target_bytes(self) -> int:
        """The working memory that one target takes."""
        return self.steps.shape[1] * (self.size * self.values.itemsize + _INDEX_BYTES)


@dataclass(frozen=True)
class _Terms:
    """Blocks of one kind that are yet to be summed."""

    values: Tensor  # [all, size], of which some are used
    row: Tensor  # [n] in `values`
    pad: Tensor  # [n]
    number: Tensor  # [n] its first tick, over a block's length
    # The terms [m] within which their charge was born, and so many ticks [m] after their start.
    cut: Tensor
    early: Tensor

    def blocks(self, pads: Tensor) -> Blocks:
        groups = Groups.of(column_keys([self.pad, self.number]))
        first = groups.first
        time = pick(self.number, first)[:, None] * self.values.shape[1]
        corners = torch.cat([pick(pads, pick(self.pad, first)), time], 1)
        return Blocks.from_rows(corners, groups.sum(self.values, self.row))


def current_of(
    targets: Sequence[Targets],
    waveforms: Sequence[tuple[Waveforms, Waveforms]],
    moments: Moments,
    pads: Tensor,
) -> Current:
    """The current on `pads` [n, 4], from each band's targets and its `Waveforms.both`."""
    fine_kinds, coarse_kinds = zip(*waveforms, strict=True)
    coarse = _terms(targets, coarse_kinds, moments)
    # A span that is born within needs every tick. Those before it get nothing.
    rows, span = pick(coarse.row, coarse.cut), coarse.early // BLOCK_TICKS
    spans = pick(coarse.values, rows).unflatten(1, (-1, SPAN))
    after = torch.arange(0, spans.shape[1] * BLOCK_TICKS, BLOCK_TICKS, device=rows.device)
    coarse.values.index_copy_(
        0, rows, (spans * (after >= coarse.early[:, None])[:, :, None]).flatten(1)
    )
    split = (coarse.early % BLOCK_TICKS).nonzero()[:, 0]
    term, span = pick(coarse.cut, split), pick(span, split)
    newborn = _Terms(
        refine(spans[split, span]),
        torch.arange(len(split), device=rows.device),
        pick(coarse.pad, term),
        pick(coarse.number, term) * spans.shape[1] + span,
        torch.arange(len(split), device=rows.device),
        pick(coarse.early, split) % BLOCK_TICKS,
    )
    smooth = coarse.blocks(pads)
    del coarse

    fine = _terms(targets, fine_kinds, moments, newborn)
    rows, tick = pick(fine.row, fine.cut), torch.arange(BLOCK_TICKS, device=rows.device)
    fine.values.index_copy_(0, rows, pick(fine.values, rows) * (tick >= fine.early[:, None]))
    return Current(fine.blocks(pads), smooth)


def _terms(
    targets: Sequence[Targets],
    kinds: Sequence[Waveforms],
    moments: Moments,
    first: _Terms | None = None,
) -> _Terms:
    """The blocks of one kind that hold anything after their birth, following those of `first`."""
    size, length = kinds[0].size, kinds[0].size * kinds[0].ticks
    values = targets[0].amplitudes.new_zeros(0, size) if first is None else first.values
    columns = (
        [] if first is None else [(first.row, first.pad, first.number, first.cut, first.early)]
    )
    factors: list[tuple[Tensor, Tensor]] = []
    rows = terms = len(values)
    for band, kind in zip(targets, kinds, strict=True):
        place, blocks = moments.phase // (PHASES // len(kind.values)), kind.steps.shape[1]
        counts = torch.bincount(pick(place, band.moment), minlength=len(kind.values)).tolist()
        factors += zip(band.amplitudes.split(counts), kind.values, strict=True)

        numbers = moments.tick[:, None] // length + pick(kind.steps, place)
        early = (moments.birth[:, None] - numbers * length).clamp(min=0)
        target, step = pick(pick(kind.ends, place) > early, band.moment).nonzero().unbind(1)
        entry = step.add(pick(band.moment, target), alpha=blocks)
        early = pick(early.flatten(), entry)
        cut = early.nonzero()[:, 0]
        row = (step + rows).add_(target, alpha=blocks)
        columns.append(
            (
                row,
                pick(band.pad, target),
                pick(numbers.flatten(), entry),
                cut + terms,
                pick(early, cut),
            )
        )
        rows, terms = rows + len(band.pad) * blocks, terms + len(row)
    return _Terms(stacked_products(values, factors), *map(torch.cat, zip(*columns, strict=True)))
