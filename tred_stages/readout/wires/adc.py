"""The samples of wire channels: baseline, noise, rounding and saturation."""

import numpy as np
import torch
from torch import Tensor, nn

from tred_stages.detector.wires.digitiser import Digitiser
from tred_stages.readout.wires.noise import GroupNoise, filtered_noise
from tred_stages.sparse import noise


class WireAdc(nn.Module):
    """Digitises rows of samples.

    Noise is a function of event, channel and sample alone, so rows that overlap agree.
    """

    channel: Tensor
    baseline: Tensor
    filter: Tensor
    filters: Tensor

    def __init__(self, digitiser: Digitiser, seed: int, stem: str) -> None:
        super().__init__()
        self.key, self.top = noise.root_key(seed, stem, "continuous"), 2**digitiser.bits - 1
        for name in ("channel", "baseline", "filter"):
            column = np.ascontiguousarray(digitiser.channels[name])
            self.register_buffer(name, torch.tensor(column, device="cpu"))
        self.register_buffer("filters", torch.tensor(digitiser.filters, device="cpu"))
        self.coherent = GroupNoise(digitiser.coherent, seed, stem) if digitiser.coherent else None

    def forward(self, event: Tensor, row: Tensor, first: Tensor, signal: Tensor) -> Tensor:
        """ADC values for `signal` [n, samples], in counts above the baseline.

        `row` [n] is each channel's place in the digitiser's table, and `first` its first sample.
        """
        level, samples = signal + self.baseline[row, None], signal.shape[1]
        if self.coherent is not None and len(row):
            level += self.coherent(event, row, first, samples)
        if self.filters.shape[1]:
            keys = noise.derive(self.key, event, self.channel[row])
            level += filtered_noise(keys, first, samples, self.filter[row], self.filters)
        return level.round_().clamp_(0, self.top).int()
