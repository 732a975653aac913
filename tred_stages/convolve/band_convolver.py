"""The fast convolution for pixels: matrix products alone. See `response.bands`."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from tred_stages.convolve.base import Convolver
from tred_stages.convolve.current import Current
from tred_stages.convolve.waveform_blocks import Moments, Targets, Waveforms, current_of, phase_of
from tred_stages.detector.model import Plane
from tred_stages.response.bands import Band
from tred_stages.response.field_response import FieldResponse
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, column_keys, pick
from tred_stages.sparse.products import tall_product
from tred_stages.sparse.ticks import RUN_TICKS

_PAIR_BYTES = 60  # of bookkeeping, for a block and a pad that it reaches


class _Band(nn.Module):
    """A band in the precision and the layout of the products."""

    features: Tensor
    mixing: Tensor

    def __init__(self, band: Band, dtype: torch.dtype) -> None:
        super().__init__()
        self.pads, self.width = band.mixing.shape[1:]
        self.register_buffer("features", band.features.to(dtype))
        self.register_buffer("mixing", band.mixing.flatten(1).to(dtype))
        self.fine, self.coarse = Waveforms.both(band.waveforms.to(dtype), band.sharp)

    def forward(self, charge: Tensor) -> Tensor:
        """The amplitudes [n * pads, waveforms] of `charge` [n, sub-cells * RUN_TICKS]."""
        if self.features.numel():
            charge = tall_product(charge, self.features)
        return tall_product(charge, self.mixing).view(-1, self.width)

    @property
    def run_bytes(self) -> int:
        """The working memory for one run, if it shares no target with another."""
        amplitudes = 2 * self.width * self.mixing.itemsize + _PAIR_BYTES
        return self.pads * (amplitudes + max(self.fine.target_bytes, self.coarse.target_bytes))


class BandConvolver(Convolver):
    """Sums amplitudes by pad, forms their ticks, and cuts those at each block's birth."""

    offsets: Tensor  # [pads of all bands, 2]

    def __init__(
        self, response: FieldResponse, planes: Sequence[Plane], settings: ConvolveSettings
    ) -> None:
        super().__init__(response, planes, settings)
        self.bands = [_Band(band, self.dtype) for band in response.bands]
        self.registered = nn.ModuleList(self.bands)  # so that they follow `.to()`
        self.register_buffer("offsets", torch.cat([band.pads for band in response.bands]))

    def cost(self, shape: Sequence[int]) -> int:
        """Bytes for what a block induces on all its neighbours, if none is shared."""
        pixels = math.prod(shape[2:-2]) // self.grid.sub_cells**2
        runs = pixels * math.ceil(shape[-2] / RUN_TICKS)
        induced = sum(band.run_bytes for band in self.bands)
        return runs * induced + 2 * math.prod(shape) * self.dtype.itemsize

    def forward(self, charge: Blocks) -> Current:
        """Convolve one batch."""
        cells = self.grid.sub_cells
        if charge.shape != (shape := (1, 1, cells, cells, RUN_TICKS, 1)):
            charge = charge.rebin(shape).prune()
        rows = charge.flat.to(self.dtype)
        pads, reached = self._pads(charge.corners)
        exists = self.exists(pads)
        times = Groups.of(charge.corners[:, -2:])
        tick, birth = pick(charge.corners[:, -2:], times.first).unbind(1)
        moments, moment = Moments(tick, birth, phase_of(tick)), times.labels
        own = pick(moments.phase, moment) * (len(pads) * len(times)) + moment

        targets = []
        for band, near in zip(
            self.bands, reached.split([b.pads for b in self.bands], 1), strict=True
        ):
            keys, near = own[:, None].add(near, alpha=len(times)).flatten(), near.flatten()
            pairs = pick(exists, near).nonzero()[:, 0]
            groups = Groups.of(pick(keys, pairs))
            first = pick(pairs, groups.first)
            amplitudes = groups.sum(band(rows), pairs)
            targets.append(Targets(pick(near, first), pick(moment, first // band.pads), amplitudes))
        return current_of(targets, [(b.fine, b.coarse) for b in self.bands], moments, pads)

    def _pads(self, corners: Tensor) -> tuple[Tensor, Tensor]:
        """The sorted pads [m, 4] that blocks reach, and which [n, neighbours] each reaches."""
        pixels = Groups.of(corners[:, :4])
        event, plane, y, z = pick(corners, pixels.first)[:, :4].unbind(1)
        y, z = (
            (cell[:, None] // self.grid.sub_cells + offset).flatten()
            for cell, offset in zip((y, z), self.offsets.T, strict=True)
        )
        count = len(self.offsets)
        place = column_keys([event, plane]).unique(return_inverse=True)[1]
        pads = Groups.of(column_keys([place[:, None].expand(-1, count).flatten(), y, z]))
        first = pads.first
        source = first // count
        columns = [pick(event, source), pick(plane, source), pick(y, first), pick(z, first)]
        return torch.stack(columns, 1), pick(pads.labels.view(-1, count), pixels.labels)
