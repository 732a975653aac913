"""The route by transforms from a pixel's blocks of charge to the signals on its neighbours.

It gives, for each pad, run of BLOCK_TICKS ticks and birth: the sharp part from the kernel's delay
on, and the tail at coarse ticks. Corners are in electrodes. The first half of the neighbours comes
first, then their opposites.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from tred_stages.response.kernel import Kernel
from tred_stages.sparse.index import Groups, pick
from tred_stages.sparse.products import tall_product
from tred_stages.sparse.ticks import BLOCK_TICKS, RUN_TICKS

# Complex numbers per array in one round of transforms, so that they stay in a CPU's cache.
_CPU_ROUND = 2**16


@dataclass(frozen=True)
class Targets:
    """The pads that some sources reach."""

    corners: Tensor  # unique and sorted
    groups: Groups  # of the pairs of a source and a neighbour
    pairs: Tensor  # those whose pad exists

    def sum(self, values: Tensor) -> Tensor:
        """Values [sources, neighbours, n] as [targets, n]."""
        return self.groups.sum(values.flatten(0, 1), self.pairs)


Reach = Callable[[Tensor], Targets]


class ByTransforms(nn.Module):
    """One FFT in time for each complex channel (MPCP), and one product for each frequency."""

    projection: Tensor  # [sub-cells, packed channels + tail channels]
    spectra: Tensor
    tail_in: Tensor
    tail_out: Tensor

    def __init__(self, kernel: Kernel, order: Tensor, dtype: torch.dtype) -> None:
        super().__init__()
        self.length, self.packed = 2 * (kernel.spectra.shape[1] - 1), kernel.packing.shape[1]
        self.outputs = self.length + kernel.tail_out.shape[-1]
        # An even width lets the packed channels be viewed as complex numbers in place.
        spare = kernel.packing[:, : kernel.tail_basis.shape[1] % 2] * 0
        self.tails = slice(self.packed, self.packed + kernel.tail_basis.shape[1])
        projection = torch.cat([kernel.packing, kernel.tail_basis, spare], 1)
        self.register_buffer("projection", projection.to(dtype))
        # The factors of the separation and of the inverse transform are paid here, once.
        spectra = kernel.spectra.new_empty(kernel.spectra.shape, dtype=dtype.to_complex())
        for channel in range(spectra.shape[2]):  # one by one, since they may be large
            even, odd = kernel.spectra[:, :, channel]
            spectra[:, :, channel] = torch.stack([even / 2, odd / 2j]) / self.length
        self.register_buffer("spectra", spectra)
        self.register_buffer("tail_in", kernel.tail_in.to(dtype))
        self.register_buffer("tail_out", kernel.tail_out[:, order].to(dtype).contiguous())

    def forward(self, corners: Tensor, blocks: Tensor, reach: Reach) -> tuple[Tensor, ...]:
        """The targets' corners, sharp parts and tails, from `blocks` [n, sub-cells, RUN_TICKS]."""
        channels = torch.bmm(blocks.mT, self.projection.expand(len(blocks), -1, -1))
        corners, runs = _in_runs(corners, channels)
        runs, targets = runs.flatten(1, 2), reach(corners)
        sharp = targets.sum(self._sharp(runs[:, :, : self.packed]))
        if not self.tail_out.numel():
            return targets.corners, sharp, sharp[:, :0]
        features = tall_product(runs[:, :, self.tails].flatten(1), self.tail_in)
        tails = tall_product(features, self.tail_out.flatten(1))
        return targets.corners, sharp, targets.sum(tails.unflatten(1, self.tail_out.shape[1:]))

    def _sharp(self, packed: Tensor) -> Tensor:
        """What the sharp part induces: [runs, neighbours, length]."""
        _, frequencies, channels, pads = self.spectra.shape
        negative = -torch.arange(frequencies, device=packed.device) % self.length
        induced = packed.new_empty(len(packed), 2 * pads - 1, self.length)
        size = max(1, _CPU_ROUND // (self.length * pads) if packed.is_cpu else len(packed))
        for start in range(0, len(packed), size):
            pairs = torch.view_as_complex(packed[start : start + size].unflatten(2, (channels, 2)))
            spectrum = torch.fft.fft(pairs.mT, self.length).permute(2, 0, 1).contiguous()
            # Real and imaginary parts separate through the opposite frequency.
            ahead = spectrum[:frequencies]
            behind = pick(spectrum, negative).conj_physical()
            even, odd = (
                torch.fft.irfft(part @ spectra, self.length, 0, "forward").permute(1, 2, 0)
                for part, spectra in zip(
                    (ahead + behind, ahead - behind), self.spectra, strict=True
                )
            )
            _unfold_into(induced[start : start + size], even, odd)
        return induced


def _unfold_into(neighbours: Tensor, even: Tensor, odd: Tensor) -> None:
    """Write the signal of all `neighbours` from the `even` and `odd` parts of half of them.

    Opposite pads see the same sum of a mirror pair, and opposite differences.
    """
    pads = even.shape[1]
    neighbours[:, :pads] = even + odd
    neighbours[:, pads:] = even[:, :-1] - odd[:, :-1]


def _in_runs(corners: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """Values [n, ...] of unique blocks as [runs, 2, ...], with zeros for a missing half."""
    corners = corners.clone()
    tick = corners[:, -2] % BLOCK_TICKS
    corners[:, -2] -= tick
    groups = Groups.of(corners)
    source = corners.new_full((2 * len(groups),), -1)
    source[2 * groups.labels + tick // RUN_TICKS] = torch.arange(len(tick), device=tick.device)
    runs = pick(values, source.clamp(min=0)).index_fill_(0, (source < 0).nonzero()[:, 0], 0)
    return pick(corners, groups.first), runs.unflatten(0, (len(groups), 2))
