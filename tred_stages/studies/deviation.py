"""How far two signals differ in accumulated charge, the quantity that a readout sees."""

import torch
from torch import Tensor

from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups


def deviations(found: Blocks, reference: Blocks, every: int = 1) -> Tensor:
    """For each electrode, the largest difference in accumulated charge between two signals.

    The difference is taken at every `every`-th tick. Both signals are blocks of one shape: the last
    axis is time, and the other axes have length 1.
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
    """The difference in accumulated charge at every `every`-th tick, by electrode and time.

    Returns each value's electrode, the values, and the number of electrodes.
    """
    both = Blocks.cat([_double(found, 1), _double(reference, -1)]).reduce()
    electrodes, running = Groups.of(both.corners[:, :-1]), both.flat.cumsum(1)
    before, labels = running[:, -1].cumsum(0) - running[:, -1], electrodes.labels
    accumulated = running + (before - before[electrodes.first][labels])[:, None]
    end = both.corners[:, -1:] + 1 + torch.arange(running.shape[1], device=running.device)
    looked = end % every == 0
    return labels.repeat_interleave(looked.sum(1)), accumulated[looked], len(electrodes)


def _double(blocks: Blocks, sign: int) -> Blocks:
    return Blocks(blocks.corners, blocks.data.double() * sign)
