"""The fast convolution: pixel by pixel, with FFTs in time only. See `response.kernel`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tred_stages.convolve.base import Convolver
from tred_stages.convolve.current import Current, refined
from tred_stages.detector.model import Plane
from tred_stages.numerics.coarse import SPAN
from tred_stages.numerics.layout import BLOCK_TICKS, COARSE_BLOCK, COARSE_TICKS
from tred_stages.numerics.products import tall_product
from tred_stages.response.module import FieldResponse
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, lattice, pick, row_keys

# Complex numbers per array in one round of transforms, so that they stay in a CPU's cache.
_CPU_ROUND = 2**16


class LowRank(Convolver):
    """Interlaced convolution of runs: BLOCK_TICKS ticks of one pixel's charge, of one birth."""

    projection: Tensor  # [sub-cells, packed channels + tail channels]
    spectra: Tensor
    tail_in: Tensor
    tail_out: Tensor
    neighbours: Tensor  # [neighbours, axes]

    def __init__(
        self, response: FieldResponse, planes: Sequence[Plane], settings: ConvolveSettings
    ) -> None:
        super().__init__(response, planes, settings)
        kernel = response.kernel
        self.delay, self.length = int(kernel.delay), 2 * (kernel.spectra.shape[1] - 1)
        self.packed = kernel.packing.shape[1]
        # An even width lets the packed channels be viewed as complex numbers in place.
        spare = kernel.packing[:, : kernel.tail_basis.shape[1] % 2] * 0
        self.tails = slice(self.packed, self.packed + kernel.tail_basis.shape[1])
        projection = torch.cat([kernel.packing, kernel.tail_basis, spare], 1)
        self.register_buffer("projection", projection.to(self.dtype))
        # The factors of the separation and of the inverse transform are paid here, once.
        spectra = torch.stack([kernel.spectra[0] / 2, kernel.spectra[1] / 2j]) / self.length
        self.register_buffer("spectra", spectra.to(self.dtype.to_complex()).contiguous())

        # Neighbours in the order of `_sharp`: the first half, then their opposites.
        offsets = lattice([2 * self.reach + 1] * self.grid.axes, projection.device) - self.reach
        numbers = torch.arange(len(offsets), device=offsets.device)
        pads = self.spectra.shape[-1]
        order = torch.cat([numbers[:pads], numbers[pads:].flip(0)])
        self.register_buffer("neighbours", offsets[order])
        self.register_buffer("tail_in", kernel.tail_in.to(self.dtype))
        self.register_buffer("tail_out", kernel.tail_out[:, order].to(self.dtype).contiguous())

    def cost(self, shape: Sequence[int]) -> int:
        """Bytes for what a block induces on all its neighbours, before any is summed."""
        pixels = math.prod(shape[2:-2]) // len(self.projection)
        runs = pixels * math.ceil(shape[-2] / BLOCK_TICKS)
        induced = len(self.neighbours) * (self.length + self.tail_out.shape[-1] + 32)
        return (runs * induced + 2 * math.prod(shape)) * self.dtype.itemsize

    def forward(self, charge: Blocks) -> Current:
        """Convolve one batch."""
        corners, runs = self._runs(charge)

        # Outputs of one electrode, time and birth are summed first: far fewer rows remain.
        targets = corners[:, None].repeat(1, len(self.neighbours), 1)
        targets[:, :, 2:-2] += self.neighbours
        targets = targets.flatten(0, 1)
        pairs = self.exists(targets).nonzero()[:, 0]
        groups = Groups.of(pick(row_keys(targets), pairs))
        targets = pick(targets, pick(pairs, groups.first))
        corners, birth = targets[:, :-1], targets[:, -1]

        sharp = groups.sum(self._sharp(runs[:, :, : self.packed]), pairs)
        fine = _cut(Blocks.from_rows(_later(corners, self.delay), sharp), birth)
        if self.delay == 0:
            return Current.from_fine(fine.reduce())
        features = tall_product(runs[:, :, self.tails].flatten(1), self.tail_in)
        tails = tall_product(features, self.tail_out.flatten(1)).view(-1, self.tail_out.shape[-1])
        coarse, newborn = _cut_tail(corners, groups.sum(tails, pairs), birth)
        return Current(Blocks.cat([fine, newborn]).reduce(), coarse)

    def _runs(self, charge: Blocks) -> tuple[Tensor, Tensor]:
        """Corners, in electrodes, and the channels [runs, BLOCK_TICKS, channels] of each run."""
        cells, ticks = self.grid.sub_cells, charge.shape[-2]
        if BLOCK_TICKS % ticks or any(size != cells for size in charge.shape[2:-2]):
            ticks = BLOCK_TICKS if BLOCK_TICKS % ticks else ticks
            charge = charge.rebin((1, 1, *[cells] * self.grid.axes, ticks, 1)).prune()
        blocks = charge.data.to(self.dtype).reshape(len(charge), len(self.projection), ticks)
        channels = torch.bmm(blocks.mT, self.projection.expand(len(charge), -1, -1))

        corners = charge.corners.clone()
        corners[:, 2:-2] //= cells
        slot = corners[:, -2] % BLOCK_TICKS
        corners[:, -2] -= slot
        groups = Groups.of(corners)
        slots = BLOCK_TICKS // ticks
        source = corners.new_full((len(groups) * slots,), -1)
        source[groups.labels * slots + slot // ticks] = torch.arange(
            len(charge), device=slot.device
        )
        runs = channels.index_select(0, source.clamp(min=0))
        runs.index_fill_(0, (source < 0).nonzero()[:, 0], 0)
        return corners[groups.first], runs.view(len(groups), BLOCK_TICKS, channels.shape[-1])

    def _sharp(self, packed: Tensor) -> Tensor:
        """What the sharp part induces: [runs * neighbours, length]."""
        _, frequencies, channels, pads = self.spectra.shape
        negative = -torch.arange(frequencies, device=packed.device) % self.length
        induced = packed.new_empty(len(packed), 2 * pads - 1, self.length)
        size = max(1, _CPU_ROUND // (self.length * pads) if packed.is_cpu else len(packed))
        for start in range(0, len(packed), size):
            pairs = torch.view_as_complex(packed[start : start + size].unflatten(2, (channels, 2)))
            spectrum = torch.fft.fft(pairs.mT, self.length).permute(2, 0, 1).contiguous()
            # Real and imaginary parts separate through the opposite frequency.
            ahead, behind = spectrum[:frequencies], spectrum.index_select(0, negative)
            behind = behind.conj_physical()
            even, odd = (
                torch.fft.irfft(part @ spectra, self.length, 0, "forward").permute(1, 2, 0)
                for part, spectra in zip(
                    (ahead + behind, ahead - behind), self.spectra, strict=True
                )
            )
            induced[start : start + size, :pads] = even + odd
            induced[start : start + size, pads:] = even[:, :-1] - odd[:, :-1]
        return induced.flatten(0, 1)


def _later(corners: Tensor, ticks: Tensor | int) -> Tensor:
    return torch.cat([corners[:, :-1], (corners[:, -1] + ticks)[:, None]], 1)


def _cut(rows: Blocks, birth: Tensor) -> Blocks:
    """Rows of ticks as blocks of BLOCK_TICKS, without what precedes each birth. Alters `rows`."""
    early = birth - rows.corners[:, -1]
    late = (early > 0).nonzero()[:, 0]
    tick = torch.arange(rows.shape[-1], device=birth.device)
    rows.flat.index_copy_(0, late, pick(rows.flat, late) * (tick >= early[late, None]))
    blocks = rows.align((*rows.shape[:-1], BLOCK_TICKS))
    born = (tick[BLOCK_TICKS - 1 :: BLOCK_TICKS] >= early[:, None]).flatten()
    return blocks if born.all() else blocks[born]


def _cut_tail(corners: Tensor, tails: Tensor, birth: Tensor) -> tuple[Blocks, Blocks]:
    """Tails after their birth: unique coarse blocks, and fine ones for the span of the birth."""
    start = corners[:, -1]
    whole = -((start - birth) // BLOCK_TICKS)  # the first span that needs no cut
    corners = torch.cat([corners[:, :-1], start[:, None] // COARSE_TICKS], 1)
    spans = tails.unflatten(1, (tails.shape[1] // SPAN, SPAN))

    cut = ((whole > 0) & (whole <= spans.shape[1]) & (birth % BLOCK_TICKS > 0)).nonzero()[:, 0]
    span = whole[cut] - 1
    newborn = refined(Blocks.from_rows(_later(corners[cut], span * SPAN), spans[cut, span]))

    after = torch.arange(tails.shape[1], device=birth.device) // SPAN >= whole[:, None]
    coarse = Blocks.from_rows(corners, tails * after)
    return coarse.rebin((*coarse.shape[:-1], COARSE_BLOCK)).prune(), _cut(newborn, birth[cut])
