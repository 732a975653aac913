"""A response's bands, regrouped for the compiled kernels.

Torch applies a band's matrices to all charge alike. The kernels apply the same matrices row by row,
so that they can leave out the rows and waveforms that are too weak to matter in each block.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.compiled.arrays import Bytes2, Floats2, Floats4, aligned, aligned_empty
from tred_stages.compiled.products import TOGETHER
from tred_stages.compiled.vector import LANES
from tred_stages.convolve.pixels.amplitude_kernels import (
    Matrices,
    Offsets,
    Workspace,
    block_amplitudes,
)
from tred_stages.convolve.pixels.current_kernels import Waveforms
from tred_stages.response.field_response import FieldResponse
from tred_stages.response.pixels.bands import Band, folding, split_waveforms
from tred_stages.sparse.ticks import BLOCK_TICKS, RUN_TICKS, SPAN, refine

# What is left out may move a pad by the tolerance of so many electrons: 1 electron by default.
_ELECTRONS = 10_000
# Errors in the charge itself have one sign, and so add up. They get this share of the others'.
_CHARGE_SHARE = 0.1
_ROUNDING = 1e-10  # electrons per electron: what is left of a waveform after its end
_PROBES = [0, 10, 21, 31]  # the ticks of a run at which a row's effect is measured
_ROUND = 4 * LANES  # blocks that meet each matrix together


@dataclass(frozen=True)
class KernelTables:
    """All that the kernels know of a response."""

    matrices: Matrices
    offsets: Offsets
    waves: Waveforms

    @classmethod
    def of(cls, response: FieldResponse, tolerance: float) -> KernelTables:
        """The tables of a response that has modes and bands."""
        assert response.modes is not None
        bands = [Band(*(part.cpu() for part in vars(b).values())) for b in response.acting.bands]
        error = tolerance * _ELECTRONS
        waves = _waveforms(bands, error)
        return cls(*_groups(bands, response.modes.to_cells.cpu(), error), waves)

    @property
    def columns(self) -> int:
        """The number of amplitudes that a block has."""
        return len(self.matrices.values) * LANES

    def amplitudes(self, charge: Floats4) -> tuple[Floats2, Bytes2]:
        """The amplitudes of blocks [n, modes, modes, RUN_TICKS], and the pads that each reaches."""
        if charge.shape[1:] != (*self.matrices.row_of.shape, RUN_TICKS):
            raise ValueError(f"blocks of {charge.shape[1:]} do not fit the response's modes")
        rows = self.matrices.row_of.size
        space = Workspace(
            rows=aligned_empty(rows, (_ROUND + 1) * RUN_TICKS),
            strength=np.zeros((rows, _ROUND), np.float32),
            chosen=np.empty(_ROUND + TOGETHER, np.int64),
        )
        space.rows[:, len(charge) % _ROUND * RUN_TICKS :] = 0  # the spare block
        amplitudes = aligned_empty(len(charge) + 1, self.columns)
        reaches = np.zeros((len(charge), self.matrices.pad[-1] + 1), np.uint8)
        block_amplitudes(charge, self.matrices, space, amplitudes.ravel(), reaches)
        return amplitudes[:-1], reaches


def _in_vectors(values: Tensor) -> Tensor:
    """`values` with zeros that fill the last axis up to whole vectors."""
    return pad(values, (0, -values.shape[-1] % LANES))


def _groups(bands: Sequence[Band], to_cells: Tensor, error: float) -> tuple[Matrices, Offsets]:
    """A matrix for each pad of the first quadrant and each parity that the pad can see."""
    matrices, limits, groups, offsets = [], [], [], []
    first_waveform = images = column = 0
    for band in bands:
        features = _features_of_rows(band, to_cells)
        mixing = _in_vectors(band.mixing).float().split(band.parities.tolist())
        looks = band.waveforms.cumsum(1)[:, band.waveforms.any(0)]
        looks = _in_vectors(looks.T).T.float()
        for number, (y, z) in enumerate(band.pads.tolist()):
            if y < 0 or z < 0:
                continue
            # A pad on an axis sees nothing of the rows that are odd across that axis.
            seen = list(product(range(1 + (y > 0)), range(1 + (z > 0))))
            for sign_y, sign_z in product((1, -1)[: 1 + (y > 0)], (1, -1)[: 1 + (z > 0)]):
                signs = [sign_y**odd_y * sign_z**odd_z for odd_y, odd_z in seen] + [0] * 3
                place = sign_y * y, sign_z * z, images, column, len(seen), len(looks)
                offsets.append((*place, first_waveform, *signs[:4]))
            for odd_y, odd_z in seen:
                parity = 2 * odd_y + odd_z
                matrices.append(features[parity] @ mixing[parity][:, number])
                limits.append(_needed_from(matrices[-1], looks, error, parity == 0, y == z == 0))
                groups.append((parity, images, len(looks) // LANES))
            images += 1
            column += len(seen) * len(looks)
        first_waveform += len(looks)

    parities, pads, vectors = _columns(groups)
    by_vector = [m.unflatten(2, (-1, LANES)).permute(2, 0, 1, 3).flatten(2) for m in matrices]
    half = len(to_cells) // 2
    row_of = np.arange(4 * half * half).reshape(2, 2, half, half).transpose(0, 2, 1, 3)
    *places, waveform = _columns([offset[:7] for offset in offsets])
    all_signs = np.array([offset[7:] for offset in offsets], np.float32)
    return (
        Matrices(
            values=aligned(torch.cat(by_vector).numpy()),
            row_of=row_of.reshape(2 * half, 2 * half).copy(),
            parity=parities,
            pad=pads,
            first_vector=np.append(0, vectors.cumsum()),
            needed_from=aligned(torch.cat(limits, 1).T.numpy()),
        ),
        Offsets._make([*places, all_signs, waveform]),
    )


def _columns(rows: Sequence[Sequence[int]]) -> list[NDArray[Any]]:
    return list(np.array(rows, np.int64).T.copy())


def _features_of_rows(band: Band, to_cells: Tensor) -> list[Tensor]:
    """For each parity, a band's features [rows, RUN_TICKS, features] of one electron in a row."""
    modes, half = len(to_cells), len(to_cells) // 2
    # The kernels hold the sum over all modes in place of mode 0.
    to_modes = torch.eye(modes, dtype=to_cells.dtype, device="cpu")
    to_modes[1:, 0] = -1
    change = (to_modes @ to_cells @ folding(modes, to_cells)).float()
    within = change[:half, :half], change[half:, half:]
    parts = band.features.float().split(band.parities.tolist(), 1)
    return [
        torch.einsum("yi,zj,ijtf->yztf", y, z, part.unflatten(0, (half, half, RUN_TICKS))).flatten(
            0, 1
        )
        for (y, z), part in zip(product(within, repeat=2), parts, strict=True)
    ]


def _needed_from(matrix: Tensor, looks: Tensor, error: float, even: bool, own: bool) -> Tensor:
    """The electrons [rows, vectors] in a row from which on it needs each vector of waveforms.

    With fewer, leaving out that vector and all later ones moves a pad's charge by less than `error`
    at any of the `looks` [waveforms, times].
    """
    probed = matrix[:, _PROBES]
    effects = [
        (probed[:, :, first:] @ looks[first:]).abs().amax((1, 2))
        for first in range(0, len(looks), LANES)
    ]
    limits = error / torch.stack(effects, 1).flip(1).cummax(1).values.flip(1)
    if even:
        limits[0] *= _CHARGE_SHARE
    if own:
        limits[0, 0] = 0  # No charge is too small to be collected.
    return limits


def _waveforms(bands: Sequence[Band], negligible: float) -> Waveforms:
    """The waveforms of all bands, each band padded to whole vectors."""
    fine_parts, coarse_parts, sharp_parts = [], [], []
    for band in bands:
        waveforms = _in_vectors(band.waveforms.T).T
        fine, coarse = split_waveforms(waveforms, band.sharp)
        fine_parts.append(fine)
        coarse_parts.append(coarse)
        sharp_parts.append(band.sharp[:, None].expand(-1, len(waveforms), -1))
    fine, coarse, sharp = (torch.cat(parts, 1) for parts in (fine_parts, coarse_parts, sharp_parts))
    accumulated = pad((fine + refine(coarse)).cumsum(2), (1, 0))
    swing = (accumulated.amax(2) - accumulated.amin(2)).amax(0)

    # For each half, the spans that are sharp in any band come first.
    anywhere = sharp.any(1)
    spans = (~anywhere).long().argsort(stable=True)[:, : int(anywhere.sum(1).max())]
    fine = fine.unflatten(2, (-1, BLOCK_TICKS)).take_along_dim(spans[:, None, :, None], 2)
    bits = sharp[:, ::LANES].take_along_dim(spans[:, None], 2).long()
    bits <<= torch.arange(spans.shape[1], device="cpu")
    filled = (coarse.abs().amax((0, 1)) > _ROUNDING).nonzero()
    smooth_spans = int(filled[-1]) // SPAN + 1 if len(filled) else 0
    values = torch.cat([fine.flatten(2), _in_vectors(coarse[:, :, : smooth_spans * SPAN])], 2)
    values = values.unflatten(2, (-1, LANES)).unflatten(1, (-1, LANES)).transpose(2, 3).flatten(3)
    return Waveforms(
        values=aligned(values.numpy()),
        sharp_spans=spans.contiguous().numpy(),
        sharp_in=bits.sum(2).numpy(),
        smooth_spans=smooth_spans,
        refinement=aligned(refine(torch.eye(SPAN, device="cpu")).numpy()),
        accumulated=aligned(accumulated.mT.numpy()),
        swing=aligned(swing.numpy()),
        negligible=negligible,
    )
