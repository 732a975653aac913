"""The paper's convolution: blocks of several pixels, with one FFT over pixels and time.

docs/paper.md lists the paper's equations, with the function for each.
"""

import math
from collections.abc import Iterable, Iterator, Sequence

import scipy  # which loads scipy.fft at its first use, and so spares the default methods 0.2 s
import torch
from torch import Tensor
from torch.profiler import record_function

from tred_stages.convolve.base import Convolver, Floor
from tred_stages.convolve.current import Current
from tred_stages.detector.model import Plane
from tred_stages.response.field_response import FieldResponse
from tred_stages.response.kernel import unfold
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import lattice
from tred_stages.sparse.scatter import scattered
from tred_stages.sparse.stream import RunningSum
from tred_stages.sparse.ticks import BLOCK_TICKS

# Copies of a block that are alive at once while it is binned.
_BINNING_COPIES = 3


class FullFft(Convolver):
    """The paper's interlaced convolution (Eq. `interlaced`), with the uncompressed response.

    `I_p = Σ_j Σ_k Q_eff[j, p - k] R[j, k]`, where j numbers the sub-cells of a pixel, and p and k
    number pixels. A *channel* is `Q_eff[j, ·]`: the charge in sub-cell j of every pixel of a block.
    """

    spectra: Tensor  # [channels, *padded] complex
    electrode_offsets: Tensor  # [electrodes, axes] of a block's output, from its first pixel

    def __init__(
        self, response: FieldResponse, planes: Sequence[Plane], settings: ConvolveSettings
    ) -> None:
        super().__init__(response, planes, settings)
        axes, cells, pixels = self.grid.axes, self.grid.sub_cells, settings.block_pixels
        self.block_shape = (1, 1, *[pixels * cells] * axes, settings.block_ticks, 1)
        width = [pixels + 2 * self.reach] * axes
        self.induced_shape = (*width, settings.block_ticks + response.table.shape[-1] - 1)
        self.padded = tuple(scipy.fft.next_fast_len(size, real=True) for size in self.induced_shape)

        channels = unfold(response.table, cells).transpose(0, 1)
        channels = channels[: len(channels) // 2] if settings.mpcp else channels
        spectra = channels.new_empty(len(channels), *self.padded, dtype=self.dtype.to_complex())
        for number, channel in enumerate(channels.unflatten(1, [2 * self.reach + 1] * axes)):
            spectra[number] = torch.fft.fftn(channel, self.padded)
        self.register_buffer("spectra", spectra)
        self.register_buffer("electrode_offsets", lattice(width, spectra.device) - self.reach)

    def cost(self, shape: Sequence[int]) -> int:
        """Bytes for what a block induces. The transforms' memory follows from `batch_blocks`."""
        blocks = math.prod(
            -(-size // own) for size, own in zip(shape, self.block_shape, strict=True)
        )
        return blocks * math.prod(self.padded) * self.dtype.itemsize * _BINNING_COPIES

    def stream(
        self, charge: Iterable[Blocks], batch_bytes: int, floor: Floor | None = None
    ) -> Iterator[Current]:
        """Re-batch by real occupancy: a batch is so many unique blocks, whatever filled them."""
        full = self.settings.batch_blocks * self.cost(self.block_shape)
        return super().stream(
            self._rebinned(charge, batch_bytes), max(1, batch_bytes // full) * full
        )

    def forward(self, charge: Blocks) -> Current:
        """Convolve blocks, `batch_blocks` at a time."""
        charge = self._binned_charge(charge)
        empty = charge.data.new_zeros(0, BLOCK_TICKS, dtype=self.dtype)
        parts = [Blocks.from_rows(charge.corners[:0, :-1], empty)]
        for start in range(0, len(charge), self.settings.batch_blocks):
            batch = charge[start : start + self.settings.batch_blocks]
            with record_function("convolution"):
                induced = self._induced(batch)
            with record_function("binning current"):
                parts.append(self._binned_current(batch.corners, induced))
        with record_function("binning current"):
            return Current.from_fine(Blocks.cat(parts).reduce())

    def _induced(self, charge: Blocks) -> Tensor:
        """The signal I_p [blocks, *induced_shape] on all electrodes in reach.

        `I_p = IFFT(Σ_j FFT(R^j) FFT(Q^j))`, with one inverse transform for all channels.

        Mirror-pair complex packing (MPCP, Eq. `multch`) halves the forward transforms. Because
        `R_{-i}^{-j} = R_i^j`, the mirror image of Q^{-j} meets the same R^j as Q^j does. It goes
        into the imaginary part, and its result is mirrored back. The paper's last line misprints
        Q^{-j} as Q^j.
        """
        axes, pixels, cells = self.grid.axes, self.settings.block_pixels, self.grid.sub_cells
        across = tuple(range(-axes - 1, -1))
        laced = charge.data.to(self.dtype).reshape(len(charge), *[pixels, cells] * axes, -1)
        sub_cell_axes = tuple(range(2, 2 * axes + 1, 2))
        channels = laced.movedim(sub_cell_axes, tuple(range(axes))).flatten(0, axes - 1)
        if self.settings.mpcp:
            own, opposite = channels.chunk(2)
            channels = torch.complex(own, opposite.flip(0, *across))

        total = self.spectra.new_zeros(len(charge), *self.padded)
        padded = torch.zeros_like(total)
        for channel, response in zip(channels, self.spectra, strict=True):
            # Across first: those transforms are cheap while time is not yet padded.
            padded[..., : channel.shape[-1]] = torch.fft.fftn(channel, self.padded[:-1], across)
            total.addcmul_(torch.fft.fft(padded), response)
        del padded
        both = torch.fft.ifftn(total, dim=(*across, -1))[(..., *map(slice, self.induced_shape))]
        return both.real + both.imag.flip(across) if self.settings.mpcp else both.real

    def _binned_current(self, corners: Tensor, induced: Tensor) -> Blocks:
        """Unique blocks on the electrodes that exist, without what precedes each block's birth."""
        tick = corners[:, -2, None] + torch.arange(induced.shape[-1], device=corners.device)
        rows = induced.flatten(1, -2) * (tick >= corners[:, -1, None])[:, None]
        targets = corners[:, None, :-1].repeat(1, len(self.electrode_offsets), 1)
        targets[:, :, 2:-1] = targets[:, :, 2:-1] // self.grid.sub_cells + self.electrode_offsets
        blocks = Blocks.from_rows(targets.flatten(0, 1), rows.flatten(0, 1))
        blocks = blocks[self.exists(blocks.corners)]
        return blocks.rebin((*blocks.shape[:-1], BLOCK_TICKS)).prune()

    def _binned_charge(self, charge: Blocks) -> Blocks:
        with record_function("binning charge"):
            if charge.shape == self.block_shape:
                return charge
            return scattered(charge, self.block_shape)

    def _rebinned(self, charge: Iterable[Blocks], batch_bytes: int) -> Iterator[Blocks]:
        """A sorted stream of blocks of any shape, as one of unique blocks of ours."""
        total, batch = RunningSum(), None
        for part in charge:
            sizes = zip(part.shape, self.block_shape, strict=True)
            padded = math.prod(own * -(-size // own) for size, own in sizes)
            step = max(1, batch_bytes // (padded * part.data.itemsize * _BINNING_COPIES))
            for start in range(0, len(part), step):
                event, plane, cell = part.corners[start : start + step][-1, :3].tolist()
                batch = self._binned_charge(part[start : start + step])
                frontier = [event, plane, cell - cell % self.block_shape[2]]
                yield from filter(len, total.add(batch, frontier))
        if batch is not None:
            yield from filter(len, total.add(batch[:0], None))
