"""The waveforms of a response's bands, as `signal_kernels` and `current_kernels` take them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.compiled.arrays import aligned
from tred_stages.compiled.vector import LANES
from tred_stages.convolve.pixels.signal_kernels import Waveforms
from tred_stages.response.pixels.bands import Band, split_waveforms
from tred_stages.sparse.ticks import BLOCK_TICKS, SPAN, refine

_REST = 1e-5  # the share of a waveform's swing that counts as nothing


@dataclass(frozen=True)
class _Factors:
    """One band's waveforms in one half, as `direct + weights @ shapes`."""

    direct: Tensor  # [waveforms, time]
    weights: Tensor  # [waveforms, shapes]
    shapes: Tensor  # [shapes, time]


def in_vectors(values: Tensor) -> Tensor:
    """`values` with zeros that fill the last axis up to whole vectors."""
    return pad(values, (0, -values.shape[-1] % LANES))


def waveform_tables(
    bands: Sequence[Band], grams: Sequence[Tensor], tolerance: float, negligible: float
) -> Waveforms:
    """The tables of all bands, each padded to whole vectors of waveforms.

    `grams` has each band's Gram matrix of the amplitudes that single electrons give. The shapes
    keep the accumulated charge of such an electron within `tolerance`.
    """
    fine, coarse = zip(*map(_fine_and_coarse, bands), strict=True)
    # For each half, the spans that are sharp in any band come first.
    sharp = torch.stack([band.sharp for band in bands], 1)
    anywhere = sharp.any(1)
    spans = (~anywhere).long().argsort(stable=True)[:, : int(anywhere.sum(1).max())]
    bits = sharp.take_along_dim(spans[:, None], 2).long() << torch.arange(
        spans.shape[1], device="cpu"
    )
    ticks = (spans[:, :, None] * BLOCK_TICKS + torch.arange(BLOCK_TICKS, device="cpu")).flatten(1)
    filled = torch.cat(coarse, 1).flatten(0, 1).any(0).nonzero()
    smooth_spans = int(filled[-1]) // SPAN + 1 if len(filled) else 0

    def factors(half: int, band: int) -> _Factors:
        smooth = in_vectors(coarse[band][half, :, : smooth_spans * SPAN])
        return _factored(fine[band][half][:, ticks[half]], smooth, grams[band], tolerance)

    parts = [[factors(half, band) for band in range(len(bands))] for half in range(2)]
    values = [_as_signals(row) for row in parts]
    shapes = torch.stack(
        [torch.stack([_shapes(each, len(bands)) for each in row]) for row in parts]
    )
    firsts = np.cumsum([0, *map(len, grams)])
    has_values = [
        [each.any(0).any(1) for each in half.split(list(map(len, grams)))] for half in values
    ]
    accumulated = torch.stack(
        [_accumulated(row, own, fine[0].shape[2]) for row, own in zip(parts, ticks, strict=True)]
    )
    return Waveforms(
        values=aligned(torch.stack(values).transpose(1, 2).flatten(2).numpy()),
        has_values=np.array([[each.tolist() for each in row] for row in has_values], np.uint8),
        shapes=aligned(shapes.numpy()),
        has_shapes=shapes.any(3).numpy().astype(np.uint8),
        shape_counts=np.array([[len(each.shapes) for each in row] for row in parts]),
        bands=firsts,
        sharp_spans=spans.contiguous().numpy(),
        sharp_in=bits.sum(2).numpy(),
        smooth_spans=smooth_spans,
        refinement=aligned(refine(torch.eye(SPAN, device="cpu")).numpy()),
        accumulated=aligned(accumulated.mT.numpy()),
        swing=aligned((accumulated.amax(2) - accumulated.amin(2)).amax(0).numpy()),
        negligible=negligible,
    )


def _fine_and_coarse(band: Band) -> tuple[Tensor, Tensor]:
    """A band's `split_waveforms`, without the faint rest that follows the response's end."""
    waveforms = in_vectors(band.waveforms.T).T
    swing = waveforms.cumsum(1).abs().amax(1)

    def cleaned(values: Tensor) -> Tensor:
        vectors = in_vectors(values).unflatten(2, (-1, LANES))
        matters = (vectors.cumsum(3).abs().amax(3) > _REST * swing[:, None]).any(1)
        return (vectors * matters[:, None, :, None]).flatten(2)[:, :, : values.shape[2]]

    fine, coarse = split_waveforms(waveforms, band.sharp)
    return cleaned(fine), cleaned(coarse)


def _factored(fine: Tensor, coarse: Tensor, gram: Tensor, tolerance: float) -> _Factors:
    """Waveforms, with shapes for their `coarse` ticks and for the earliest of their `fine` ones.

    The shapes are singular vectors of the accumulated charge. They take as many of the fine ticks
    as makes the products cheapest, and there are none if they would save nothing.
    """
    whole = torch.cat([fine, coarse], 1)
    used = whole.any(0).unflatten(0, (-1, LANES)).any(1).repeat_interleave(LANES)
    power, axes = torch.linalg.eigh(gram)
    electrons = power.clamp(min=0).sqrt()[:, None] * axes.T
    best, least = _Factors(whole, whole[:, :0], whole[:0]), len(whole) * int(used.sum())
    for stop in range(0, fine.shape[1] + 1, LANES):
        taken = used.clone()
        taken[stop : fine.shape[1]] = False
        if not taken.any():
            continue
        accumulated = whole[:, taken].cumsum(1)
        _, sizes, vectors = torch.linalg.svd(electrons @ accumulated, full_matrices=False)
        vectors = vectors[sizes > tolerance]
        if len(vectors) > LANES:
            break
        cost = len(whole) * (LANES + int((used & ~taken).sum())) + len(vectors) * int(taken.sum())
        if cost < least:
            shapes = whole.new_zeros(len(vectors), whole.shape[1])
            shapes[:, taken] = pad(vectors, (1, 0)).diff()
            shapes *= whole.any(0)  # Rounding must put nothing into the padding.
            best, least = _Factors(whole * ~taken, accumulated @ vectors.T, shapes), cost
    return best


def _as_signals(bands: Sequence[_Factors]) -> Tensor:
    """What each waveform adds to a signal, as [waveforms of all bands, vectors, LANES]."""
    rows = []
    for number, band in enumerate(bands):
        before, after = (1 + number) * LANES, (len(bands) - number) * LANES - len(band.shapes)
        rows.append(torch.cat([band.direct, pad(band.weights, (before, after))], 1))
    return torch.cat(rows).unflatten(1, (-1, LANES))


def _shapes(band: _Factors, bands: int) -> Tensor:
    """What each of a band's shapes adds to a signal, as [vectors, LANES shapes × LANES]."""
    shapes = pad(band.shapes, (0, (1 + bands) * LANES, 0, LANES - len(band.shapes)))
    return shapes.unflatten(1, (-1, LANES)).transpose(0, 1).flatten(1)


def _accumulated(bands: Sequence[_Factors], ticks: Tensor, length: int) -> Tensor:
    """The charge [waveforms, length + 1] before each tick, just as the kernels will form it.

    `ticks` are those of the sharp spans.
    """
    whole = torch.cat([band.direct + band.weights @ band.shapes for band in bands])
    smooth = refine(whole[:, len(ticks) :])
    per_tick = pad(smooth, (0, length - smooth.shape[1])).index_add(
        1, ticks, whole[:, : len(ticks)]
    )
    return pad(per_tick.cumsum(1), (1, 0))
