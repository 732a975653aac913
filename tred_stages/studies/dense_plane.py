"""The dense way to simulate a wire plane, as a baseline: the whole plane, then FFTs of all of it.

This is Wire-Cell's method, written here in torch. It is not Wire-Cell's code.
"""

from collections.abc import Iterable
from itertools import count

import torch
from torch import Tensor, nn

from tred_stages.response.field_response import FieldResponse
from tred_stages.response.kernel import unfold
from tred_stages.sparse import Blocks


class DensePlane(nn.Module):
    """Convolves planes of `wires` wires whose charge lies in the ticks [first, first + ticks).

    Each sub-cell is one real two-dimensional FFT over wires and time, and their products with the
    response share one inverse transform. The response's spectra are computed once, beforehand.
    """

    spectra: Tensor  # [sub-cells, padded wires, frequencies]

    def __init__(
        self, response: FieldResponse, wires: int, first: int, ticks: int, dtype: torch.dtype
    ) -> None:
        super().__init__()
        self.wires, self.first, self.reach = wires, first, response.reach
        # Charge counts up to `reach` wires beyond either end of the plane. Padding by twice the
        # reach keeps the FFT from wrapping one end onto the other.
        self.padded = (
            _padded(wires + 2 * self.reach, 16),
            _padded(ticks + response.table.shape[-1], 64),
        )
        cells = unfold(response.table, response.grid.sub_cells).transpose(0, 1).to(dtype)
        self.register_buffer("spectra", torch.fft.rfft2(cells, self.padded))

    def forward(self, charge: Iterable[Blocks]) -> Tensor:
        """The signal [wires, ticks from `first`] of one plane's unique blocks, one wire wide."""
        cells = len(self.spectra)
        dense = self.spectra.real.new_zeros(cells, *self.padded)
        for blocks in charge:
            wire = blocks.corners[:, 2] // cells + self.reach
            seen = (wire >= 0) & (wire < self.wires + 2 * self.reach)
            blocks, wire, ticks = blocks[seen], wire[seen], blocks.shape[-2]
            values = blocks.data.view(len(blocks), cells, ticks).to(dense.dtype)
            slots = dense.unfold(2, ticks, ticks).permute(1, 2, 0, 3)
            slots.index_put_((wire, (blocks.corners[:, 3] - self.first) // ticks), values, True)
        total = torch.zeros_like(self.spectra[0])
        for plane, spectrum in zip(dense, self.spectra, strict=True):
            total.addcmul_(torch.fft.rfft2(plane), spectrum)
        return torch.fft.irfft2(total, self.padded)[2 * self.reach : 2 * self.reach + self.wires]


def _padded(least: int, step: int) -> int:
    """The first multiple of `step` from `least` on that has no prime factor above 7.

    Lengths that are rich in twos are the fastest: 6272 takes a sixth less time than 6250.
    """
    return next(n for n in count(-(-least // step) * step, step) if 210**64 % n == 0)
