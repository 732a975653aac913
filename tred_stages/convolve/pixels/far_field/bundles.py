"""Charges that are computed together, and the few moments at which that is necessary.

A signal is smooth on the scale of its distance, but for a kink wherever charge is born or arrives.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.convolve.pixels.far_field.anode import Anode
from tred_stages.convolve.pixels.far_field.charges import Charges
from tred_stages.convolve.pixels.far_field.timeline import Timeline
from tred_stages.sparse.index import Groups, column_keys, owners, pick, ragged_range
from tred_stages.sparse.ticks import BLOCK_TICKS

_MOST_CHARGES = 256
_EPOCH = 2**13  # moments; charges that are born in different ones are kept apart
# Ticks, silences included; eras are kept apart so that float32 resolves a bundle's times.
_ERA = 2**17
# With n steps to its distance, chords miss a smooth signal by 0.46 / n² of its peak. That may be so
# many electrons, for a least and a greatest n.
_CHORDS, _STEPS = 12.0, (2, 8)
_MOST_SPANS = 8  # in one step
# The error that the kinks of one step may cause: a share of their signal, and electrons.
_RELATIVE, _ABSOLUTE, _AT_BIRTH = 0.007, 9.0, 3.0


@dataclass(frozen=True)
class Bundles:
    """Runs of charges that share a square, each with a run of ascending moments."""

    charges: Charges
    squares: Tensor  # [bundles, 2]
    counts: Tensor  # [bundles] of charges
    moments: Tensor
    steps: Tensor  # [bundles] how many moments each has
    signal: Tensor  # [bundles] the most that each can induce, in electrons

    @classmethod
    def of(
        cls, charges: Charges, anode: Anode, timeline: Timeline, size: int, gap: float
    ) -> Bundles:
        """Bundle the charges in squares of `size`, for pads that are at least `gap` away."""
        charges = charges[charges.end.argsort(stable=True)]
        epoch = timeline.moments(charges.birth) // _EPOCH
        era = ((charges.birth - charges.birth.min()).detach() / _ERA).long()
        groups = Groups.of(column_keys([*charges.cells(size).unbind(1), epoch, era]))
        charges = charges[groups.order]
        group, number = ragged_range(-(-groups.counts // _MOST_CHARGES))
        counts = (pick(groups.counts, group) - number * _MOST_CHARGES).clamp_(max=_MOST_CHARGES)
        plain = Charges(**{name: column.detach() for name, column in vars(charges).items()})
        squares = pick(charges.cells(size), counts.cumsum(0) - counts)
        signal = Groups.of_counts(counts).sum(plain.electrons) * anode.potential.peak(gap)
        moments, steps = _moments(plain, counts, signal, anode, timeline, gap)
        return cls(charges, squares, counts, moments, steps, signal)


def _moments(
    charges: Charges, counts: Tensor, signal: Tensor, anode: Anode, timeline: Timeline, gap: float
) -> tuple[Tensor, Tensor]:
    """The moments at which each bundle's signal is computed, and how many each bundle has.

    Each span of a bundle is cut into equal steps, whose length in ticks is a power of 2.
    """
    fall, bundle = anode.plain_fall, owners(counts)
    born, landed = timeline.moments(charges.birth), timeline.moments(charges.arrival)
    begin, soonest, end = (
        torch.segment_reduce(each.double(), how, lengths=counts, unsafe=True).long()
        for each, how in ((born, "min"), (landed, "min"), (timeline.moments(charges.end), "max"))
    )
    # One more span each, of which only the first moment is kept.
    first, spans = begin // BLOCK_TICKS, end // BLOCK_TICKS - begin // BLOCK_TICKS + 2
    owner, span = ragged_range(spans)
    closing, span = span == pick(spans, owner) - 1, span + pick(first, owner)
    height = (pick(soonest, owner) - (span + 1) * BLOCK_TICKS).clamp_(min=0).double() * fall
    distance = (height.square() + gap**2).sqrt().clamp_(max=anode.potential.depth / 2)
    steps = (0.46 * signal / _CHORDS).sqrt().clamp_(*_STEPS)
    longest = distance / (pick(steps, owner) * fall)

    slope = anode.potential.dipole * fall / gap**3  # of one electron's signal, per tick
    for charge, moment, allowed in (
        _arrivals(charges, bundle, landed, slope, gap / fall),
        _births(charges, bundle, born, slope, gap / fall),
    ):
        own = pick(bundle, charge)
        place = (moment // BLOCK_TICKS - pick(first, own)).clamp_(min=0)
        place += pick(spans.cumsum(0) - spans, own)
        longest.scatter_reduce_(0, place, allowed.clamp(max=BLOCK_TICKS), "amin")
    # A span's start is left out if it halves an aligned run of spans that may be one step.
    run = 2 * (span & -span).masked_fill_(span == 0, _MOST_SPANS)
    needed = closing | (span == pick(first, owner)) | (run > _MOST_SPANS)
    numbers = torch.arange(len(span), device=span.device)
    for shift in range(-_MOST_SPANS // 2, _MOST_SPANS // 2):
        other = (numbers + shift).clamp_(0, len(span) - 1)
        inside = (abs(2 * shift + 1) < run) & (pick(owner, other) == owner)
        needed |= inside & (pick(longest, other) < run * BLOCK_TICKS)
    step = longest.clamp_(1, BLOCK_TICKS).log2().floor().exp2().long()
    item, number = ragged_range(BLOCK_TICKS // step.masked_fill_(closing, BLOCK_TICKS) * needed)
    step, owner = pick(step, item), pick(owner, item)
    moments, begin = pick(span, item) * BLOCK_TICKS + number * step, pick(begin, owner)
    kept = (moments + step > begin) & (moments - step.roll(1) <= pick(end, owner))
    return torch.maximum(moments, begin)[kept], torch.bincount(owner[kept])


def _arrivals(
    charges: Charges, bundle: Tensor, moment: Tensor, slope: float, gap: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The longest steps that the kinks of arriving charge allow.

    Returns one charge for each kink, its moment, and the longest step there. `gap` is in ticks of
    drift.
    """
    rising = gap * 2 / 27**0.5  # in this time the slope would reach the peak
    step = 2 ** math.floor(math.log2(min(max(gap / _STEPS[1], 1), BLOCK_TICKS)))
    around = round(rising / step)
    keys = bundle * (moment.max() // step + around + 1) + moment // step
    groups = Groups.of(keys)
    keys, electrons = pick(keys, groups.first), groups.sum(charges.electrons)
    signal = charges.electrons * slope * (charges.arrival - charges.birth).clamp(0, rising)
    so_far = pad(groups.sum(signal).cumsum(0), (1, 0))
    begin, end = (torch.searchsorted(keys, keys + shift) for shift in (-around, around + 1))
    allowed = (_ABSOLUTE + _RELATIVE * (so_far[end] - so_far[begin])) / (electrons * slope)
    # A chord misses a kink by a quarter of its length, and one that is rounded off by less.
    spread = groups.sum(charges.electrons * charges.spread) / electrons
    longest = torch.maximum(4 * allowed, (8 * spread * allowed).sqrt())
    return groups.first, pick(moment, groups.first), longest


def _births(
    charges: Charges, bundle: Tensor, moment: Tensor, slope: float, gap: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The longest steps that the kinks of newborn charge allow, in the form of `_arrivals`."""
    height = (charges.arrival - charges.birth).clamp(min=0) / gap
    inside = (charges.birth % BLOCK_TICKS).clamp(max=1)  # on a span's edge, a kink costs nothing
    groups = Groups.of(column_keys([bundle, moment // BLOCK_TICKS]))
    kink = groups.sum(charges.electrons * slope * (2 / height**3).clamp(max=1) * inside)
    return groups.first, pick(moment, groups.first), 4 * _AT_BIRTH / kink
