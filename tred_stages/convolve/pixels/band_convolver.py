"""The fast convolution for pixels: matrix products alone. See `response.pixels.bands`."""

import math
from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor, nn

from tred_stages.convolve.base import Convolver
from tred_stages.convolve.current import Current
from tred_stages.convolve.pixels.waveform_blocks import (
    Moments,
    Targets,
    Waveforms,
    current_of,
    phase_of,
)
from tred_stages.detector.model import Plane
from tred_stages.response.field_response import FieldResponse
from tred_stages.response.pixels.bands import Band, folding
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, column_keys, pick
from tred_stages.sparse.products import tall_product
from tred_stages.sparse.ticks import RUN_TICKS

_PAIR_BYTES = 60  # of bookkeeping, for a block and a pad that it reaches


class _Band(nn.Module):
    """A band in the precision and the layout of the products."""

    mixing: Tensor

    def __init__(self, band: Band, dtype: torch.dtype) -> None:
        super().__init__()
        self.pads, self.width = band.mixing.shape[1:]
        self.register_buffer("mixing", band.mixing.flatten(1).to(dtype))
        self.fine, self.coarse = Waveforms.both(band.waveforms.to(dtype), band.sharp)

    @property
    def run_bytes(self) -> int:
        """The working memory for one run, if it shares no target with another."""
        amplitudes = 2 * self.width * self.mixing.itemsize + _PAIR_BYTES
        return self.pads * (amplitudes + max(self.fine.target_bytes, self.coarse.target_bytes))


class _Features(nn.Module):
    """Takes blocks of charge to each band's features.

    The charge is split into its four parities in y and z, each of which needs a quarter of the
    products.
    """

    terms: Tensor  # [2, n] the channel of a parity, and one of the block's that it takes
    factors: Tensor  # [n]
    matrices: Tensor  # [features of all bands, by parity; inputs]

    def __init__(self, response: FieldResponse, dtype: torch.dtype) -> None:
        super().__init__()
        bands, cells = response.acting.bands, response.acting.grid.sub_cells
        change = folding(cells, response.table)
        change = response.modes.to_cells @ change if response.modes else change
        # What mixes a parity with itself goes into the matrices. The rest is sparse.
        half = cells // 2
        within = change[:half, :half], change[half:, half:]
        across = change @ torch.block_diag(*within).inverse()
        across = (across * (across.abs() > 1e-6)).unflatten(1, (2, half))
        sparse = torch.einsum("yai,zbj->abijyz", across, across).reshape(cells**2, -1)
        self.counts = [band.parities.tolist() for band in bands]
        matrices = []
        for parity, (y, z) in enumerate(product(within, repeat=2)):
            parts = [b.features.split(b.parities.tolist(), 1)[parity] for b in bands]
            features = torch.cat(parts, 1).unflatten(0, (half, half, RUN_TICKS))
            matrices.append(torch.einsum("yi,zj,ijtf->yztf", y, z, features).flatten(0, 2))
        self.register_buffer("terms", sparse.nonzero().T)
        self.register_buffer("factors", sparse[sparse != 0].to(dtype))
        self.register_buffer("matrices", torch.cat(matrices, 1).T.to(dtype).contiguous())

    def forward(self, charge: Tensor) -> list[Tensor]:
        """Each band's features [n, features] of `charge` [n, channels, RUN_TICKS]."""
        count, channels = charge.shape[:2]
        firsts = torch.arange(count, device=charge.device)[:, None] * channels
        sizes = self.terms[0].bincount(minlength=channels).view(4, -1)
        lengths, widths = sizes.sum(1).tolist(), list(zip(*self.counts, strict=True))
        parts = []
        for size, sources, factors, matrix, width in zip(
            sizes,
            self.terms[1].split(lengths),
            self.factors.split(lengths),
            self.matrices.split(list(map(sum, widths))),
            widths,
            strict=True,
        ):
            terms = Groups.of_counts(size.repeat(count), (firsts + sources).flatten())
            rows = terms.weighted_sum(charge.flatten(0, 1), factors.repeat(count))
            parts.append(tall_product(rows.view(count, matrix.shape[1]), matrix.T).split(width, 1))
        return [torch.cat(each, 1) for each in zip(*parts, strict=True)]


class BandConvolver(Convolver):
    """Convolves with a response's bands.

    It sums the waveforms' amplitudes by pad, forms their ticks, and cuts those at each block's
    birth. No FFT is needed.
    """

    offsets: Tensor  # [pads of all bands, 2]

    def __init__(
        self, response: FieldResponse, planes: Sequence[Plane], settings: ConvolveSettings
    ) -> None:
        super().__init__(response.acting, planes, settings)
        bands = response.acting.bands
        self.features = _Features(response, self.dtype)
        self.bands = [_Band(band, self.dtype) for band in bands]
        self.registered = nn.ModuleList(self.bands)  # so that they follow `.to()`
        self.register_buffer("offsets", torch.cat([band.pads for band in bands]))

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
        features = self.features(charge.data.to(self.dtype).reshape(-1, cells**2, RUN_TICKS))
        pads, reached = self._pads(charge.corners)
        exists = self.exists(pads)
        times = Groups.of(charge.corners[:, -2:])
        tick, birth = pick(charge.corners[:, -2:], times.first).unbind(1)
        moments, moment = Moments(tick, birth, phase_of(tick)), times.labels
        own = pick(moments.phase, moment) * (len(pads) * len(times)) + moment

        targets = []
        nears = reached.split([band.pads for band in self.bands], 1)
        for band, near, rows in zip(self.bands, nears, features, strict=True):
            keys, near = own[:, None].add(near, alpha=len(times)).flatten(), near.flatten()
            pairs = pick(exists, near).nonzero()[:, 0]
            groups = Groups.of(pick(keys, pairs))
            first = pick(pairs, groups.first)
            amplitudes = groups.sum(tall_product(rows, band.mixing).view(-1, band.width), pairs)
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
