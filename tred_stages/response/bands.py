"""A pixel response as matrices, for one band of pads around the charge at a time.

Charge in one block can induce only so many different waveforms. So pads are summed as a few
amplitudes each, and ticks are formed once for each pad. A waveform is kept tick by tick only in the
spans where it is sharp, and elsewhere at coarse ticks. Each band has its own ranks and spans, so
roughness beside the collecting pad costs the far pads nothing.

Every approximation is measured on accumulated charge, the quantity that a readout sees.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.response.kernel import TOTAL_WEIGHT, table_rows
from tred_stages.sparse.index import lattice
from tred_stages.sparse.ticks import BLOCK_TICKS, COARSE_TICKS, RUN_TICKS, coarsen, refine

# Shares of the tolerance. Their errors peak at different ticks.
_COARSE_SHARE, _WAVEFORM_SHARE, _FEATURE_SHARE = 0.5, 0.35, 0.35
# Beyond these, transforms are faster, or the matrices take too long to find.
_MOST_CELLS, _MOST_SHARP_TICKS, _MOST_NUMBERS = 12, 768, 2**25
# The ticks of a run on which errors are measured. They fall differently within a coarse tick.
_PROBES = (0, 5, 10, 15, 19, 24, 28, 31)


@dataclass(frozen=True)
class Band:
    """What a run of RUN_TICKS ticks of charge induces on some pads."""

    pads: Tensor  # [pads, 2] where they are, seen from the charge
    features: Tensor  # [sub-cells * RUN_TICKS, features]; without any, `mixing` takes the charge
    mixing: Tensor  # [features, pads, waveforms]
    waveforms: Tensor  # [waveforms, ticks] from the run's start
    sharp: Tensor  # [2, spans] those that need every tick, for a run in either half of the first


def bands_of(table: Tensor, cells: int, tolerance: float) -> tuple[Band, ...]:
    """The bands of a float64 quadrant of charge per tick, or none if transforms serve it better.

    One electron's accumulated charge stays within `tolerance`, on any pad at any tick.
    """
    if tolerance == 0 or cells > _MOST_CELLS:
        return ()
    pads = lattice([len(table) // cells + 1] * 2, table.device)
    sharp = torch.stack(
        [_sharp_spans(_signals(table, cells, each), tolerance * _COARSE_SHARE) for each in pads]
    )
    # The nearest pads, the others that are sharp anywhere, and the rest.
    kind = (pads.amax(1) > 1) * (2 - sharp.flatten(1).any(1).long())
    bands = []
    for members in (kind == each for each in kind.unique()):
        band = _band(table, cells, pads[members], sharp[members].any(0), tolerance)
        if band is None:
            return ()
        bands.append(band)
    return tuple(bands)


def _signals(table: Tensor, cells: int, offset: Tensor) -> Tensor:
    """What each sub-cell induces on the pad at `offset` [2]: [sub-cells, ticks]."""
    y, z = table_rows(offset, cells)
    return table[y[:, None], z].flatten(0, 1)


def _sharp_spans(signals: Tensor, tolerance: float) -> Tensor:
    """Where coarse ticks would not do for `signals` [n, ticks]: as `Band.sharp`."""
    ticks = -(-(signals.shape[1] + BLOCK_TICKS - 1) // BLOCK_TICKS) * BLOCK_TICKS
    padded = pad(signals.float(), (BLOCK_TICKS, ticks - signals.shape[1]))
    identity = torch.eye(BLOCK_TICKS, device=signals.device)
    loss = (refine(coarsen(identity)) - identity).cumsum(1)
    errors = [
        (padded[:, start : start + ticks].reshape(len(signals), -1, BLOCK_TICKS) @ loss)
        .abs_()
        .amax((0, 2))
        for start in (BLOCK_TICKS - half - tick for half in (0, RUN_TICKS) for tick in _PROBES)
    ]
    return torch.stack(errors).unflatten(0, (2, -1)).amax(1) > tolerance


def _band(table: Tensor, cells: int, pads: Tensor, sharp: Tensor, tolerance: float) -> Band | None:
    """The band of `pads`, which lie in one quadrant, and of their mirror images."""
    device = table.device
    fine = sharp.repeat_interleave(BLOCK_TICKS, 1)
    fine = fine[0] | pad(fine[1], (-RUN_TICKS, RUN_TICKS))
    if int(fine.sum()) > _MOST_SHARP_TICKS:
        return None
    # The ticks at whose end accumulated charge is needed. The last is the total.
    ticks = torch.arange(len(fine), device=device)
    needed = fine | (ticks % COARSE_TICKS == COARSE_TICKS - 1)
    looks = ticks[needed]
    scale = pad(table.new_ones(len(looks) - 1), (0, 1), value=TOTAL_WEIGHT)
    accumulated = table.new_empty(len(pads), cells**2, table.shape[-1] + 1)
    for offset, rows in zip(pads, accumulated, strict=True):
        rows.copy_(pad(_signals(table, cells, offset).cumsum(1), (1, 0)))

    def seen(tick: int) -> Tensor:
        """[pads, sub-cells, looks] of charge in that tick of the run."""
        index = (looks + 1 - tick).clamp(0, table.shape[-1])
        return accumulated.gather(2, index.expand(*accumulated.shape[:2], -1)).mul_(scale)

    probes = torch.stack([seen(tick) for tick in _PROBES]).flatten(0, 2)
    basis = _principal(reduce(torch.add, (_gram(seen(n).flatten(0, 1)) for n in range(RUN_TICKS))))
    basis = _leading(
        basis,
        lambda kept: probes.addmm(probes @ kept, kept.T, alpha=-1),
        tolerance * _WAVEFORM_SHARE,
    )
    if 4 * len(pads) * cells**2 * RUN_TICKS * basis.shape[1] > _MOST_NUMBERS:
        return None
    amplitudes = torch.stack([seen(tick) @ basis for tick in range(RUN_TICKS)], 2)
    pads, mixing = _mirrored(pads, amplitudes.unflatten(1, (cells, cells)))
    features, mixing = _factored(mixing, (pads >= 0).all(1), basis, tolerance * _FEATURE_SHARE)
    waveforms = table.new_zeros(basis.shape[1], len(ticks))
    waveforms[:, needed] = pad(basis.T / scale, (1, 0)).diff()
    return Band(pads, features, mixing, waveforms, sharp)


def _mirrored(pads: Tensor, amplitudes: Tensor) -> tuple[Tensor, Tensor]:
    """All pads, and [inputs, pads, waveforms], from a quadrant's [pads, y, z, tick, waveforms]."""
    for axis in range(2):
        off = pads[:, axis] > 0
        images = pads[off]
        images[:, axis] *= -1
        pads = torch.cat([pads, images])
        amplitudes = torch.cat([amplitudes, amplitudes[off].flip(axis + 1)])
    return pads, amplitudes.flatten(1, 3).transpose(0, 1).contiguous()


def _factored(
    mixing: Tensor, judged: Tensor, basis: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """`features` and `mixing`, where two products are less work than one."""
    whole = mixing.flatten(1)
    inputs, outputs = whole.shape
    # The singular vectors on the shorter side are the quicker to find.
    vectors = _principal(_gram(whole if outputs < inputs else whole.T))
    worthwhile = int(0.9 * inputs * outputs / (inputs + outputs))
    vectors = vectors[:, : worthwhile + 1]
    left, right = (whole @ vectors, vectors.T) if outputs < inputs else (vectors, vectors.T @ whole)
    right = right.unflatten(1, mixing.shape[1:])

    def probed(rows: Tensor) -> Tensor:
        return rows.unflatten(0, (-1, RUN_TICKS))[:, list(_PROBES)].flatten(0, 1)

    exact, shapes = probed(mixing[:, judged]), basis.T.float()

    def residual(kept: Tensor) -> Tensor:
        return (exact - torch.tensordot(kept, right[: kept.shape[1], judged], 1)).float() @ shapes

    rank = _leading(probed(left), residual, tolerance).shape[1]
    if rank > worthwhile:
        return left[:, :0], mixing
    return left[:, :rank].contiguous(), right[:rank].contiguous()


def _gram(rows: Tensor) -> Tensor:
    return rows.T @ rows


def _principal(gram: Tensor) -> Tensor:
    """Eigenvectors as columns, the most important first."""
    return torch.linalg.eigh(gram)[1].flip(1)


def _leading(columns: Tensor, residual: Callable[[Tensor], Tensor], tolerance: float) -> Tensor:
    """As few of `columns` as leave no `residual` above the tolerance; or all."""

    def enough(count: int) -> bool:
        return bool(residual(columns[:, :count]).abs_().max() <= tolerance)

    most = 16
    while most < columns.shape[1] and not enough(most):
        most *= 2
    most = min(most, columns.shape[1])
    return columns[:, : bisect_left(range(most), True, max(1, most // 4), key=enough)]
