"""The samples of wire channels: baseline, noise, rounding and saturation."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from tred_stages.detector.wires.digitiser import Digitiser
from tred_stages.sparse import noise

# Random numbers that are drawn together. They then stay in a CPU's cache.
_CPU_ROUND, _GPU_ROUND = 2**17, 2**23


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

    def forward(self, event: Tensor, row: Tensor, first: Tensor, signal: Tensor) -> Tensor:
        """ADC values for `signal` [n, samples], in counts above the baseline.

        `row` [n] is each channel's place in the digitiser's table, and `first` its first sample.
        """
        level = signal + self.baseline[row, None]
        if taps := self.filters.shape[1]:
            samples = signal.shape[1]
            size = max(1, (_CPU_ROUND if level.is_cpu else _GPU_ROUND) // (samples + taps))
            for part in (slice(start, start + size) for start in range(0, len(level), size)):
                level[part] += self._noise(event[part], row[part], first[part], samples)
        return level.round_().clamp_(0, self.top).int()

    def _noise(self, event: Tensor, row: Tensor, first: Tensor, samples: int) -> Tensor:
        taps, kind = self.filters.shape[1], self.filter[row]
        keys = noise.derive(self.key, event, self.channel[row])
        sample = first[:, None] + torch.arange(1 - taps, samples, device=first.device)
        white = noise.normal(noise.derive(keys[:, None], sample))
        if taps == 1:
            return white * self.filters[kind]
        length = -(-white.shape[1] // 64) * 64
        used, kind = kind.unique(return_inverse=True)  # A detector may have a thousand.
        spectrum = torch.fft.rfft(white, length) * torch.fft.rfft(self.filters[used], length)[kind]
        return torch.fft.irfft(spectrum, length)[:, taps - 1 : white.shape[1]]
