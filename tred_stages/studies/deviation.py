"""How far two signals differ in accumulated charge, the quantity that a readout sees."""

from __future__ import annotations

import torch
from torch import Tensor

from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups


def deviations(found: Blocks, reference: Blocks, every: int = 1) -> Tensor:
    """For each electrode, the largest difference of accumulated charge, looked at `every` ticks.

    Both signals are blocks of one shape, whose last axis is time and whose others are one long.
    """
    both = Blocks.cat([_double(found, 1), _double(reference, -1)]).reduce()
    electrodes, running = Groups.of(both.corners[:, :-1]), both.flat.cumsum(1)
    before = running[:, -1].cumsum(0) - running[:, -1]
    accumulated = running + (before - before[electrodes.first][electrodes.labels])[:, None]
    end = both.corners[:, -1:] + 1 + torch.arange(running.shape[1], device=running.device)
    worst = (accumulated.abs() * (end % every == 0)).amax(1)
    return worst.new_zeros(len(electrodes)).scatter_reduce(0, electrodes.labels, worst, "amax")


def largest_charge(signal: Blocks) -> float:
    """The most charge that an electrode holds in the end."""
    return float(Groups.of(signal.corners[:, :-1]).sum(signal.flat.double().sum(1)).abs().max())


def _double(blocks: Blocks, sign: int) -> Blocks:
    return Blocks(blocks.corners, blocks.data.double() * sign)
