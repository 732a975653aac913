"""A response's bands, regrouped for the compiled kernels.

Torch applies a band's matrices to all charge alike. The kernels apply the same matrices row by row,
so that they can leave out the rows and waveforms that are too weak to matter in each block.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tred_stages.compiled.arrays import Bytes2, Floats2, Floats4, aligned, aligned_empty
from tred_stages.compiled.products import TOGETHER
from tred_stages.compiled.vector import LANES
from tred_stages.convolve.pixels.amplitude_kernels import (
    Matrices,
    Offsets,
    Rows,
    block_amplitudes,
)
from tred_stages.convolve.pixels.signal_kernels import Waveforms
from tred_stages.convolve.pixels.waveform_tables import in_vectors, waveform_tables
from tred_stages.response.field_response import FieldResponse
from tred_stages.response.pixels.bands import Band, folding
from tred_stages.sparse.ticks import RUN_TICKS

# What is left out of one row of one block may move a pad by the tolerance of so many electrons:
# 1 electron by default. The errors of several rows and blocks can add up.
_ELECTRONS = 10_000
# Errors in the charge itself have one sign, and so add up. They get this share of the others'.
_CHARGE_SHARE = 0.1
_PROBES = [0, 10, 21, 31]  # the ticks of a run at which a row's effect is measured
_ROUND = 96  # blocks that meet each matrix together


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
        matrices, offsets, grams = _matrices(bands, response.modes.to_cells.cpu(), error)
        return cls(matrices, offsets, waveform_tables(bands, grams, tolerance, error))

    @property
    def columns(self) -> int:
        """The number of amplitudes that a block has."""
        return int(self.offsets.column[-1] + self.offsets.width[-1])

    def amplitudes(self, charge: Floats4) -> tuple[Floats2, Bytes2]:
        """The amplitudes of blocks [n, modes, modes, RUN_TICKS], and the pads that each reaches."""
        kinds = len(self.matrices.first) - 1
        if charge.shape[1:] != (math.isqrt(kinds), math.isqrt(kinds), RUN_TICKS):
            raise ValueError(f"blocks of {charge.shape[1:]} do not fit the response's modes")
        sources, targets = np.empty((2, _ROUND + TOGETHER), np.int64)
        rows = Rows(
            ticks=aligned_empty(kinds, (_ROUND + 1) * RUN_TICKS),
            strength=np.empty((kinds, _ROUND + 1), np.float32),
            block=np.empty((kinds, _ROUND + 1), np.int64),
            taken=np.empty(kinds, np.int64),
            least=self.matrices.least,
            sources=sources,
            targets=targets,
        )
        amplitudes = aligned_empty(len(charge) + 1, self.columns)
        reaches = np.empty((len(charge), len(self.offsets.y)), np.uint8)
        block_amplitudes(charge, self.matrices, self.offsets, rows, amplitudes, reaches)
        return amplitudes[:-1], reaches


def _matrices(
    bands: Sequence[Band], to_cells: Tensor, error: float
) -> tuple[Matrices, Offsets, list[Tensor]]:
    """The matrices of each pad of the first quadrant, for each parity that the pad can see.

    A pad has as many such parities as images. Both take the same columns of a block's amplitudes.
    Also returns, for each band, the Gram matrix of the amplitudes that single electrons give.
    """
    values, limits, offsets, mirrors, grams = [], [], [], [], []
    places: list[tuple[int, int]] = []  # the row and the first column of each matrix
    half = len(to_cells) // 2
    # Among the modes of an axis, the even ones come first.
    rows_of = np.arange(4 * half * half).reshape(2, half, 2, half).transpose(0, 2, 1, 3)
    first_waveform = column = 0
    for band in bands:
        features = _features_of_rows(band, to_cells)
        mixing = in_vectors(band.mixing).float().split(band.parities.tolist())
        looks = band.waveforms.cumsum(1)[:, band.waveforms.any(0)]
        looks = in_vectors(looks.T).T.float()
        width = len(looks)
        grams.append(looks.new_zeros(width, width, dtype=torch.float64))
        for number, (y, z) in enumerate(band.pads.tolist()):
            if y < 0 or z < 0:
                continue
            # A pad on an axis sees nothing of the rows that are odd across that axis.
            seen = list(product(range(1 + (y > 0)), range(1 + (z > 0))))
            columns = {parity: column + n * width for n, parity in enumerate(seen)}
            for (odd_y, odd_z), first in columns.items():
                parity = 2 * odd_y + odd_z
                matrix = features[parity] @ mixing[parity][:, number]
                values.append(matrix.unflatten(2, (-1, LANES)).transpose(1, 2).flatten(0, 1))
                limits.append(
                    _needed_from(matrix, looks, error, parity == 0, y == z == 0).flatten()
                )
                electrons = matrix.flatten(0, 1).double()
                grams[-1] += electrons.T @ electrons
                vectors = range(first, first + width, LANES)
                places += product(rows_of[odd_y, odd_z].ravel().tolist(), vectors)
                mirrored = -y if odd_y else y, -z if odd_z else z
                offsets.append((*mirrored, first, width, first_waveform))
            mirrors += _mirror_pairs(columns, width)
            column += len(seen) * width
        first_waveform += width

    row, first_column = _columns(places)
    needed_from = torch.cat(limits).numpy()
    order = np.lexsort((needed_from, row))
    least = np.full(rows_of.size, np.inf, np.float32)
    np.minimum.at(least, row, needed_from)
    matrices = Matrices(
        values=aligned(torch.cat(values).flatten(1).numpy()[order]),
        first=np.searchsorted(row[order], np.arange(rows_of.size + 1)),
        needed_from=needed_from[order],
        least=least,
        column=first_column[order],
        mirrors=np.array(mirrors, np.int64).reshape(-1, 2),
    )
    return matrices, Offsets._make(_columns(offsets)), grams


def _mirror_pairs(columns: Mapping[tuple[int, int], int], width: int) -> list[tuple[int, int]]:
    """The even and odd vectors that give a pad's images, first across z and then across y.

    `columns` has the first column of each of the pad's parities (odd in y, odd in z).
    """
    pairs = [((0, 0), (0, 1)), ((1, 0), (1, 1)), ((0, 0), (1, 0)), ((0, 1), (1, 1))]
    return [
        (columns[even] + vector, columns[odd] + vector)
        for even, odd in pairs
        if odd in columns
        for vector in range(0, width, LANES)
    ]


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
