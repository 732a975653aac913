"""How far two signals differ in accumulated charge, the quantity that a readout sees."""

import torch
from torch import Tensor

from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups


def deviations(found: Blocks, reference: Blocks, every: int = 1) -> Tensor:
    """For each electrode, the largest difference of accumulated charge, looked at `every` ticks.

    Both signals are blocks of one shape, whose last axis is time and whose others are one long.
    """
    electrode, accumulated, count = _looks(found, reference, every)
    return accumulated.new_zeros(count).scatter_reduce(0, electrode, accumulated.abs(), "amax")


def window_deviations(found: Blocks, reference: Blocks, ticks: int) -> Tensor:
    """For each electrode, the largest difference of the charge within a window of `ticks`."""
    electrode, accumulated, count = _looks(found, reference, ticks)
    earlier = accumulated.roll(1) * (electrode.diff(prepend=electrode[:1] - 1) == 0)
    within = (accumulated - earlier).abs()
    return within.new_zeros(count).scatter_reduce(0, electrode, within, "amax")


def largest_charge(signal: Blocks) -> float:
    """The most charge that an electrode holds in the end."""
    return float(Groups.of(signal.corners[:, :-1]).sum(signal.flat.double().sum(1)).abs().max())


def _looks(found: Blocks, reference: Blocks, every: int) -> tuple[Tensor, Tensor, int]:
    """Each look's electrode and accumulated difference, in order; and how many electrodes."""
    both = Blocks.cat([_double(found, 1), _double(reference, -1)]).reduce()
    electrodes, running = Groups.of(both.corners[:, :-1]), both.flat.cumsum(1)
    before, labels = running[:, -1].cumsum(0) - running[:, -1], electrodes.labels
    accumulated = running + (before - before[electrodes.first][labels])[:, None]
    end = both.corners[:, -1:] + 1 + torch.arange(running.shape[1], device=running.device)
    looked = end % every == 0
    return labels.repeat_interleave(looked.sum(1)), accumulated[looked], len(electrodes)


def _double(blocks: Blocks, sign: int) -> Blocks:
    return Blocks(blocks.corners, blocks.data.double() * sign)
