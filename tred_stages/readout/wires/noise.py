"""Noise that is a function of its stream's key and of the sample, so that windows agree."""

import numpy as np
import torch
from torch import Tensor, nn

from tred_stages.detector.wires.digitiser import REGION_SAMPLES, CoherentNoise
from tred_stages.sparse import noise
from tred_stages.sparse.index import Groups

# Random numbers that are drawn together. They then stay in a CPU's cache.
_CPU_ROUND, _GPU_ROUND = 2**17, 2**23
_FFT_STEP = 64  # Transforms are padded to a multiple of this length.


def filtered_noise(
    keys: Tensor, first: Tensor, samples: int, kind: Tensor, filters: Tensor
) -> Tensor:
    """The float64 noise [n, samples] of the streams `keys` [n], each from its `first` sample on.

    Sample s is `Σ_j filters[kind, j] · normal(key, s - j)`.
    """
    taps = filters.shape[1]
    size = max(1, (_CPU_ROUND if keys.is_cpu else _GPU_ROUND) // (samples + taps))
    steps = torch.arange(1 - taps, samples, device=first.device)
    length = -(-len(steps) // _FFT_STEP) * _FFT_STEP
    result = filters.new_empty(len(keys), samples)
    for part in (slice(start, start + size) for start in range(0, len(keys), size)):
        white = noise.normal(noise.derive(keys[part, None], first[part, None] + steps))
        if taps == 1:
            result[part] = white * filters[kind[part]]
            continue
        used, which = kind[part].unique(return_inverse=True)  # A detector may have a thousand.
        spectrum = torch.fft.rfft(white, length) * torch.fft.rfft(filters[used], length)[which]
        result[part] = torch.fft.irfft(spectrum, length)[:, taps - 1 : len(steps)]
    return result


class GroupNoise(nn.Module):
    """Coherent noise: the channels of a group share one stream, which is drawn once for all."""

    group: Tensor  # [channels]
    filter: Tensor  # [channels]
    filters: Tensor  # [filters, taps]

    def __init__(self, coherent: CoherentNoise, seed: int, stem: str) -> None:
        super().__init__()
        self.key = noise.root_key(seed, stem, "coherent")
        for name in ("group", "filter"):
            column = np.ascontiguousarray(coherent.channels[name])
            self.register_buffer(name, torch.tensor(column, device="cpu"))
        self.register_buffer("filters", torch.tensor(coherent.filters, device="cpu"))
        # A stream is drawn in stretches as long as its filter, since a shorter one costs as much.
        self.stretch = max(REGION_SAMPLES, coherent.filters.shape[1] - 1)

    def forward(self, event: Tensor, row: Tensor, first: Tensor, samples: int) -> Tensor:
        """The noise [n, samples] in counts, on the digitiser's `row`s from their `first` sample."""
        keys = noise.derive(self.key, event, self.group[row])
        start, offset = first - first % self.stretch, first % self.stretch
        count = (int(offset.max()) + samples - 1) // self.stretch + 1
        starts = start[:, None] + torch.arange(count, device=row.device) * self.stretch
        wanted = torch.stack([keys.repeat_interleave(count), starts.flatten()], 1)
        stretches = Groups.of(wanted)
        key, begin = wanted[stretches.first].unbind(1)
        kind = self.filter[row[stretches.first // count]]
        drawn = filtered_noise(key, begin, self.stretch, kind, self.filters)
        labels = stretches.labels.view(-1, count)
        if count == 1:
            return drawn.unfold(1, samples, 1)[labels[:, 0], offset]
        whole = drawn[labels].flatten(1).unfold(1, samples, 1)
        return whole[torch.arange(len(row), device=row.device), offset]
