"""AC coupling: a high-pass filter with one time constant, on signal that comes in regions.

The coupling capacitor charges with the signal, and its voltage, the *sag*, is taken off the output.
Between regions that only decays, so one number for each region tells all until the next.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad


def drooped(signal: Tensor, channel: Tensor, first: Tensor, decay: float) -> tuple[Tensor, Tensor]:
    """Regions of `signal` [n, samples] after the filter, and the sag in the sample after each.

    They are sorted by `channel` [n, labels] and then by `first` sample [n], and each channel is
    whole. `decay` is a sample's period over the time constant.
    """
    samples, kept = signal.shape[1], math.exp(-decay)
    steps = torch.arange(samples + 1, dtype=torch.float64, device=signal.device)
    lag = steps - steps[:-1, None]
    # What a sample's signal leaves on the capacitor in the middle of itself and of later ones.
    later = (1 + kept) * (-decay * (lag - 1).clamp(min=0)).exp()
    sag = signal.double() @ (-math.expm1(-decay) / 2 * torch.where(lag > 0, later, lag == 0))

    def carried(levels: Tensor, back: int, early: int = 0) -> Tensor:
        """What is left, `early` samples before its end, of the level `back` regions before."""
        same = (channel[back:] == channel[:-back]).all(1)
        elapsed = (first[back:] - first[:-back] - early).clamp(min=0).double()
        return pad(levels[:-back] * (-decay * elapsed).exp() * same, (back, 0))

    # Each round doubles the number of earlier regions that a level includes.
    after = sag[:, -1]
    for power in range(max(0, len(signal) - 1).bit_length()):
        after = after + carried(after, 2**power)
    before = carried(after, 1, samples)[: len(signal)]
    return signal - sag[:, :-1] - before[:, None] * (-decay * steps[:-1]).exp(), after
