"""The ADCs of the light system: noise, rounding and saturation."""

import math

import torch
from torch import Tensor, nn

from tred_stages.detector.light import LightSystem
from tred_stages.light.draws import uniforms
from tred_stages.sparse import noise

# The 2x2's ADCs span 16 signed bits, and rest this far below their middle; counts (ndlar_flow).
_BASELINE = 28_000
_RANGE = (-(2**15 - 1) - _BASELINE, 2**15 - _BASELINE)
_PHASE_BITS = 16  # so that one key gives four phases


class Adc(nn.Module):
    """Takes signals to ADC values, whose baseline is 0 and whose pulses are negative."""

    amplitudes: Tensor

    def __init__(self, system: LightSystem, noisy: bool) -> None:
        super().__init__()
        self.noisy, self.step = noisy, system.digitiser.step
        amplitudes = torch.tensor(system.noise, dtype=torch.float32, device="cpu")
        self.register_buffer("amplitudes", amplitudes)

    def forward(self, signal: Tensor, channels: range, key: Tensor) -> Tensor:
        """The int32 values of `signal` [channels, samples] in counts. `key` is the record's."""
        if self.noisy:
            signal = signal + self.noise(channels, signal.shape[1], key)
        lowest, highest = (math.trunc(limit / self.step) for limit in _RANGE)
        return (signal / self.step).round_().clamp_(lowest, highest).int() * self.step

    def noise(self, channels: range, samples: int, key: Tensor) -> Tensor:
        """Noise [channels, samples] with each channel's spectrum, and random phases."""
        channel = torch.arange(channels.start, channels.stop, device=key.device)
        amplitudes = self.amplitudes[channel % len(self.amplitudes)]
        frequencies, per_key = amplitudes.shape[1], 64 // _PHASE_BITS
        counter = torch.arange(-(-frequencies // per_key), device=key.device)
        keys = noise.derive(key, channel[:, None], counter)
        turns = torch.cat(uniforms(keys, [_PHASE_BITS] * per_key), 1)[:, :frequencies]
        phases = turns.float() * (2 * math.pi)
        spectrum = torch.complex(amplitudes * phases.cos(), amplitudes * phases.sin())
        return torch.fft.irfft(spectrum, samples)
