"""A pixel response as matrices, for one band of pads around the charge at a time.

Charge in one block can induce only so many different waveforms. So pads are summed as a few
amplitudes each, and ticks are formed once for each pad. A waveform is kept tick by tick only in the
spans where it is sharp, and elsewhere at coarse ticks. Each band has its own ranks and spans, so
roughness beside the collecting pad costs the far pads nothing.

Every approximation is measured on accumulated charge, the quantity that a readout sees.
"""

import math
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
_NEAR = 2  # pitches
# The ticks of a run on which errors are measured. They fall differently within a coarse tick.
_PROBES = (0, 5, 10, 15, 19, 24, 28, 31)


@dataclass(frozen=True)
class Band:
    """What a run of RUN_TICKS ticks of charge induces on some pads."""

    pads: Tensor  # [pads, 2] where they are, seen from the charge
    features: Tensor  # [a quarter of the sub-cells * RUN_TICKS, features], each of one parity
    parities: Tensor  # [4] how many features each has: even in y and z, odd in z, in y, in both
    mixing: Tensor  # [features, pads, waveforms]
    waveforms: Tensor  # [waveforms, ticks] from the run's start
    sharp: Tensor  # [2, spans] those that need every tick, for a run in either half of the first


def bands_of(table: Tensor, cells: int, tolerance: float, slack: float = 1) -> tuple[Band, ...]:
    """The bands of a float64 quadrant of charge per tick, or none if transforms serve it better.

    One electron's accumulated charge stays within `tolerance`, on any pad at any tick. The
    errors of low ranks, which diffusion averages away, may be up to `slack` times larger.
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
        # The errors of many far pads add up in a shower, and diffusion does nothing to them.
        ranks = tolerance * (slack if int(pads[members].max()) <= _NEAR else slack**0.5)
        band = _band(table, cells, pads[members], sharp[members].any(0), ranks)
        if band is None:
            return ()
        bands.append(band)
    return tuple(bands)


def split_waveforms(waveforms: Tensor, sharp: Tensor) -> tuple[Tensor, Tensor]:
    """A band's `waveforms` as ticks in its `sharp` spans, and as coarse ticks elsewhere.

    Each is [2, waveforms, time], for a run that starts in either half of the first span.
    """
    sharp = sharp.repeat_interleave(BLOCK_TICKS, 1)[:, None]
    halves = torch.stack([pad(waveforms, (ticks, -ticks)) for ticks in (0, RUN_TICKS)])
    return halves * sharp, coarsen(halves * ~sharp)


def _signals(table: Tensor, cells: int, offset: Tensor) -> Tensor:
    """What each sub-cell induces on the pad at `offset` [2]: [sub-cells, ticks]."""
    y, z = table_rows(offset, cells)
    return table[y[:, None], z].flatten(0, 1)


def _sharp_spans(signals: Tensor, tolerance: float) -> Tensor:
    """The spans in which coarse ticks would not do for `signals` [n, ticks], as `Band.sharp`."""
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
        """The accumulated charge [pads, sub-cells, looks] that charge in this `tick` of a run
        induces.
        """
        index = (looks + 1 - tick).clamp(0, table.shape[-1])
        return accumulated.gather(2, index.expand(*accumulated.shape[:2], -1)).mul_(scale)

    basis = _waveform_basis(seen, tolerance * _WAVEFORM_SHARE)
    if len(pads) * cells**2 * RUN_TICKS * basis.shape[1] > _MOST_NUMBERS:
        return None
    amplitudes = torch.stack([seen(tick) @ basis for tick in range(RUN_TICKS)], 2)
    features, parities, mixing = _factored(amplitudes, basis, tolerance * _FEATURE_SHARE)
    waveforms = table.new_zeros(basis.shape[1], len(ticks))
    waveforms[:, needed] = pad(basis.T / scale, (1, 0)).diff()
    for axis, odd in enumerate((parities // 2, parities % 2)):
        off = pads[:, axis] > 0
        images = pads[off]
        images[:, axis] *= -1
        pads = torch.cat([pads, images])
        mixing = torch.cat([mixing, mixing[:, off] * (1 - 2 * odd)[:, None, None]], 1)
    return Band(pads, features, parities.bincount(minlength=4), mixing, waveforms, sharp)


def _waveform_basis(seen: Callable[[int], Tensor], tolerance: float) -> Tensor:
    """The few orthonormal columns [looks, waveforms] that span what is `seen` of any tick."""
    gram = reduce(torch.add, (_gram(seen(tick).flatten(0, 1)) for tick in range(RUN_TICKS)))
    vectors = torch.linalg.eigh(gram)[1].flip(1)
    # In terms of the vectors, what is left out is small, so single precision serves.
    weights = torch.cat([(seen(tick).flatten(0, 1) @ vectors).float() for tick in _PROBES])
    shapes = vectors.T.float()
    count = _least(len(shapes), lambda n: (weights[:, n:] @ shapes[n:]).abs_(), tolerance)
    return vectors[:, :count]


def folding(cells: int, like: Tensor) -> Tensor:
    """The matrix from sub-cells on one axis to the sums of mirror pairs, then their differences."""
    upper = torch.eye(cells // 2, dtype=like.dtype, device=like.device)
    return torch.cat([torch.cat([upper.flip(0), -upper.flip(0)], 1), torch.cat([upper, upper], 1)])


def _factored(amplitudes: Tensor, basis: Tensor, tolerance: float) -> tuple[Tensor, Tensor, Tensor]:
    """`amplitudes` [pads, sub-cells, tick, waveforms] as features, their parities, and mixing."""
    pads, cells, width = len(amplitudes), math.isqrt(amplitudes.shape[1]), basis.shape[1]
    fold = folding(cells, amplitudes).unflatten(1, (2, -1)) / 2
    whole = torch.einsum(
        "pyztw,yai,zbj->abijtpw", amplitudes.unflatten(1, (cells, cells)), fold, fold
    )
    whole = whole.reshape(4, -1, pads * width)
    # The singular vectors on the shorter side are the quicker to find.
    tall = whole.shape[1] > whole.shape[2]
    power, vectors = torch.linalg.eigh(whole.mT @ whole if tall else whole @ whole.mT)
    left, right = (whole @ vectors, vectors.mT) if tall else (vectors, vectors.mT @ whole)
    ranked = power.flatten().argsort(descending=True)

    def probed(rows: Tensor) -> Tensor:
        return rows.unflatten(1, (-1, RUN_TICKS))[:, :, list(_PROBES)].flatten(1, 2)

    exact, inputs, shapes = probed(whole), probed(left), basis.T.float()

    def error(count: int) -> Tensor:
        total = shapes.new_zeros(())
        counts = (ranked[:count] // power.shape[1]).bincount(minlength=4)
        for parity, first in enumerate((power.shape[1] - counts).tolist()):
            rest = exact[parity].addmm(inputs[parity, :, first:], right[parity, first:], alpha=-1)
            total = total + (rest.view(-1, width).float() @ shapes).abs_()
        return total

    kept = ranked[: _least(len(ranked), error, tolerance)].sort().values
    features = left.transpose(0, 1).flatten(1)[:, kept]
    return features, kept // power.shape[1], right.flatten(0, 1)[kept].unflatten(1, (pads, width))


def _gram(rows: Tensor) -> Tensor:
    return rows.T @ rows


def _least(most: int, error: Callable[[int], Tensor], tolerance: float) -> int:
    """Roughly the least count, up to `most`, that leaves no `error` above the tolerance."""

    def enough(count: int) -> bool:
        return bool(error(count).max() <= tolerance)

    high = 32
    while high < most and not enough(high):
        high *= 2
    counts = range(1 if high == 32 else high // 2, min(high, most), high // 16)
    return [*counts, min(high, most)][bisect_left(counts, True, key=enough)]
