"""A short, shaped wire response as a product of three matrices.

Shaping leaves so few degrees of freedom that no FFT is needed: a wire's charge during RUN_TICKS
gives some features, those give each neighbour a few amplitudes, and each amplitude has a waveform.
"""

import math
from bisect import bisect_left
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.response.kernel import mixtures, unfold
from tred_stages.sparse.ticks import RUN_TICKS

# A longer response is better served by a kernel, which keeps its tail at coarse ticks.
LONGEST_TICKS = 384
# A neighbour's features and waveforms are cut off in these steps. A kernel takes 16 at a time.
_FEATURE_STEP, _WAVEFORM_STEP = 4, 16


@dataclass(frozen=True)
class Factors:
    """The three matrices whose product is a wire response. Neighbours run from -reach to +reach."""

    features: Tensor  # [sub-cells * RUN_TICKS, features]
    amplitudes: Tensor  # [features, neighbours, waveforms]
    waveforms: Tensor  # [waveforms, runs, RUN_TICKS]


def run_operator(table: Tensor, sub_cells: int, ticks: int) -> Tensor:
    """What charge in each sub-cell and tick of a run induces: [inputs, neighbours, ticks]."""
    cells = unfold(pad(table, (0, ticks - table.shape[-1])), sub_cells).transpose(0, 1)
    return torch.stack([cells.roll(tick, -1) for tick in range(RUN_TICKS)], 1).flatten(0, 1)


def factorise(table: Tensor, sub_cells: int, tolerance: float) -> Factors:
    """Factors of a float64 half-axis, within `tolerance` of one electron's accumulated charge."""
    ticks = RUN_TICKS * math.ceil((table.shape[-1] - 1) / RUN_TICKS + 1)
    operator = run_operator(table, sub_cells, ticks)
    (features,) = mixtures(operator[None], tolerance / 2)
    weights, waveforms = waveform_basis(operator, tolerance / 2)
    amplitudes = torch.einsum("if,inw->fnw", features, weights)
    accumulated = waveforms.cumsum(1)
    for own, signals in zip(amplitudes.unbind(1), operator.unbind(1), strict=True):
        rows, columns = _needed(features, own, accumulated, signals.cumsum(1), tolerance / 2)
        own[rows:], own[:, columns:] = 0, 0
    return Factors(features, amplitudes.contiguous(), waveforms.unflatten(1, (-1, RUN_TICKS)))


def _needed(
    features: Tensor, amplitudes: Tensor, waveforms: Tensor, product: Tensor, tolerance: float
) -> tuple[int, int]:
    """How many leading features and waveforms give one neighbour's `product` within `tolerance`.

    A far neighbour sees a smooth signal, and needs few. If no fewer serve, all are counted.
    """

    def serve(rows: int, columns: int) -> bool:
        found = features[:, :rows] @ amplitudes[:rows, :columns] @ waveforms[:columns]
        return bool(found.sub_(product).abs_().max() < tolerance)

    rows, columns = amplitudes.shape
    fewer = range(0, columns, _WAVEFORM_STEP)
    columns = _WAVEFORM_STEP * bisect_left(fewer, True, key=lambda count: serve(rows, count))
    fewer = range(0, rows, _FEATURE_STEP)
    rows = _FEATURE_STEP * bisect_left(fewer, True, key=lambda count: serve(count, columns))
    return rows, columns


def waveform_basis(signals: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """`signals` [..., ticks] as weights [..., n] of waveforms [n, ticks].

    The waveforms span the accumulated charge, on which the tolerance is measured.
    """
    accumulated = signals.cumsum(-1)
    (basis,) = mixtures(accumulated.flatten(0, -2).T[None, :, :, None], tolerance)
    return accumulated @ basis, pad(basis.T, (1, 0)).diff().contiguous()
