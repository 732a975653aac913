"""A wire response in time: onto the working tick, and through the amplifier."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

# The variance, in ticks squared, by which the rasterizer's interpolation widens charge.
_INTERPOLATION_VARIANCE = 0.2


def resample(table: Tensor, tick: float, new_tick: float) -> Tensor:
    """Charge per `tick` [..., ticks] as charge per `new_tick`, to be shaped afterwards.

    Cubic interpolation keeps each charge, with its mean time and its spread. A longer tick also
    blurs the rasterized charge more, and the table is sharpened by as much.
    """
    if math.isclose(tick, new_tick):
        return table
    parts = math.ceil(tick / new_tick)
    table, tick = table.repeat_interleave(parts, -1) / parts, tick / parts
    ticks = torch.arange(table.shape[-1], dtype=table.dtype, device=table.device)
    place = (ticks + 0.5) * tick / new_tick - 0.5
    x = place - place.floor()
    cubic = [
        -x * (x - 1) * (x - 2) / 6,
        (x + 1) * (x - 1) * (x - 2) / 2,
        -(x + 1) * x * (x - 2) / 2,
        (x + 1) * x * (x - 1) / 6,
    ]
    shares = pad(torch.stack(cubic, 1), (1, 1))
    excess = _INTERPOLATION_VARIANCE * (1 - (tick / new_tick) ** 2)
    shares = shares - excess / 2 * pad(shares, (1, 1)).diff(n=2)
    # What would precede the first tick goes into it.
    target = (place.floor().long()[:, None] + torch.arange(-2, 4, device=x.device)).clamp(min=0)
    resampled = table.new_zeros(*table.shape[:-1], int(target.max()) + 1)
    return resampled.index_add(-1, target.flatten(), (table[..., None] * shares).flatten(-2))


def shaping_matrix(pulse: Tensor, ticks: int) -> Tensor:
    """The matrix [ticks, ticks + len(pulse) - 1] that convolves rows of `ticks` with `pulse`."""
    return pad(pulse, (ticks - 1, ticks - 1)).unfold(0, ticks + len(pulse) - 1, 1).flip(0)


def without_silence(table: Tensor) -> Tensor:
    """A table [a, ticks] that ends when the electrons have arrived.

    Files pad theirs with the last value of each path, which is not quite zero.
    """
    remaining = table.abs().flip(-1).cumsum(-1).amax(0)
    return table[:, : max(1, int((remaining > 1e-6).sum()))]
