"""Draws from counter-based keys, so that no result depends on how the work is divided."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tred_stages.sparse.index import pick


def uniforms(key: Tensor, widths: Sequence[int]) -> list[Tensor]:
    """Independent float64 numbers within (0, 1), each from so many of a key's 64 bits."""
    found = []
    for bits in widths:
        found.append(((key & (2**bits - 1)).double() + 0.5) * 2.0**-bits)
        key = key >> bits
    return found


def poisson(mean: Tensor, key: Tensor) -> Tensor:
    """One int64 Poisson number for each float64 `mean` [n], with no approximation at any mean.

    It is the least count whose cumulative probability reaches a uniform number. The search starts
    at the normal approximation with its skewness term, which is seldom off by more than one.
    """
    (uniform,) = uniforms(key, [40])
    score = torch.special.ndtri(uniform)
    guess = mean + score * mean.sqrt() + (score * score - 1) / 6
    count = guess.round().clamp(min=0)
    unsettled = torch.arange(len(mean), device=mean.device)
    while len(unsettled):
        tried, rate, target = (pick(each, unsettled) for each in (count, mean, uniform))
        too_few = torch.special.gammaincc(tried + 1, rate) < target
        too_many = (tried > 0) & (torch.special.gammaincc(tried.clamp(min=1), rate) >= target)
        step = too_few.double() - too_many.double()
        count[unsettled] = tried + step
        unsettled = unsettled[step != 0]
    return count.long()


def choose(cumulative: Tensor, row: Tensor, uniform: Tensor) -> Tensor:
    """For each draw [n], a column of its `row` in the summed weights `cumulative` [rows, k]."""
    width, flat = cumulative.shape[1], cumulative.flatten()
    first = row * width
    target = uniform.to(flat.dtype) * pick(cumulative[:, -1], row)
    found, remaining = first.clone(), width
    while remaining > 1:  # a bisection of all rows at once
        half = remaining // 2
        found.add_(pick(flat[half - 1 :], found) < target, alpha=half)
        remaining -= half
    return found - first
