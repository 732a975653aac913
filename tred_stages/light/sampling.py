"""From photoelectrons on ticks of 1 ns to the samples of their pulses."""

from collections.abc import Iterable

import torch
from torch import Tensor

from tred_stages.light.arrivals import Arrivals


def convolved(first: Tensor, second: Tensor) -> Tensor:
    """The full convolution of two sequences."""
    length = len(first) + len(second) - 1
    size = _fast_size(length)
    return torch.fft.irfft(torch.fft.rfft(first, size) * torch.fft.rfft(second, size), size)[
        :length
    ]


class Sampler:
    """Convolves ticks with a pulse, but computes only every `period`-th value.

    The ticks at one phase of the sampling clock form a short sequence, with a pulse of its own.
    The samples are the sum of those `period` convolutions: a polyphase filter.
    """

    def __init__(self, pulse: Tensor, period: int) -> None:
        """`pulse` [ticks] is what one photoelectron gives at each tick after its arrival."""
        self.period, self.ticks = period, len(pulse)
        padded = torch.nn.functional.pad(pulse.float(), (0, -len(pulse) % period))
        self._phases = padded.view(-1, period).flip(1).T  # [phase, lag in samples]
        self._spectra: dict[tuple[int, int], Tensor] = {}

    def __call__(
        self, arrivals: Iterable[Arrivals], channels: int, earliest: int, start: int, samples: int
    ) -> Tensor:
        """The values [channels, samples] from the tick `start` on, as float32.

        No arrival may come before the tick `earliest`.
        """
        period, result = self.period, self._phases.new_zeros(channels, samples)
        # A block is the `period` ticks that end with a sample. Block 0 ends at `start`.
        first = -((start - max(earliest, start - self.ticks)) // period)
        blocks = samples - first
        if blocks <= 0:
            return result
        lags = min(self._phases.shape[1], blocks)
        size = _fast_size(blocks + lags - 1)
        origin = start + (first - 1) * period + 1

        grid = self._phases.new_zeros(channels, size * period)
        for part in arrivals:
            tick = part.tick - origin
            inside = (tick >= 0) & (tick < blocks * period)
            where = part.channel * (size * period) + tick * inside
            grid.view(-1).index_add_(0, where.flatten(), (part.photoelectrons * inside).flatten())
        spectra = torch.fft.rfft(grid.view(channels, size, period).transpose(1, 2))
        values = torch.fft.irfft(spectra.mul_(self._spectrum(lags, size)).sum(1), size)
        result[:, max(first, 0) :] = values[:, max(-first, 0) : blocks]
        return result

    def _spectrum(self, lags: int, size: int) -> Tensor:
        if (lags, size) not in self._spectra:
            if len(self._spectra) > 16:
                self._spectra.clear()
            self._spectra[lags, size] = torch.fft.rfft(self._phases[:, :lags], size)
        return self._spectra[lags, size]


def _fast_size(length: int) -> int:
    """The least of 4, 5, 6 and 7 times a power of 2 that holds `length`."""
    unit = 2 ** max(0, length.bit_length() - 3)
    return -(-length // unit) * unit
