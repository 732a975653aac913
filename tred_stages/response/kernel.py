"""A response in the form that the convolution by FFTs uses (`convolve.fft_convolver`).

Mirror pairs of sub-cells share one complex channel (MPCP): their sum is its real part, and their
difference its imaginary part. Opposite pads see the same sum and opposite differences, so only half
the neighbours need a product. An SVD compresses the channels.

The response is split in time. Its sharp end is applied by FFT. Its long, smooth beginning, the
tail, is a matrix of low rank that yields coarse ticks directly.

Every approximation is measured on accumulated charge, the quantity that a readout sees.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.sparse.ticks import BLOCK_TICKS, coarsen, refine

# Shares of the tolerance. Their errors peak at different ticks.
_CHANNEL_SHARE, _COARSE_SHARE, _RANK_SHARE = 0.8, 0.4, 0.25
# The last accumulated value counts this many times more, so that total charge is kept.
TOTAL_WEIGHT = 100.0
_FIT_TICKS, _TAPER_TICKS = 48, 128
# A table may take 100 MB, and four times that unfolded, so it is worked on in parts of this size.
_PART_NUMBERS = 2**20
# Noise above the tolerance raises a tail's rank, until factoring it takes minutes and gigabytes.
_MOST_TAIL_CHANNELS, _MOST_TAIL_NUMBERS = 24, 2**25

TailFactors = tuple[Tensor, Tensor, Tensor]


@dataclass(frozen=True)
class Kernel:
    """A compressed response. Neighbours and sub-cells are flattened in C order."""

    packing: Tensor  # [sub-cells, 2 * channels] to the real and imaginary part of each channel
    spectra: Tensor  # [2, frequencies, channels, half the neighbours] sharp part, even then odd
    delay: Tensor  # [] ticks before the sharp part begins
    tail_basis: Tensor  # [sub-cells, tail channels]
    tail_in: Tensor  # [BLOCK_TICKS * tail channels, rank]
    tail_out: Tensor  # [rank, neighbours, coarse ticks]


def unfold(table: Tensor, sub_cells: int) -> Tensor:
    """A quadrant [a, (b,) ticks] as [neighbours, sub-cells, ticks].

    Neighbours run from -reach to +reach on each axis: where the pad is, seen from the charge.
    Reversing both neighbours and sub-cells gives the same array; that is the mirror symmetry.
    """
    axes, reach = table.ndim - 1, len(table) // sub_cells
    index = table_rows(torch.arange(-reach, reach + 1, device=table.device), sub_cells)
    if axes == 1:
        return table[index]
    return table[index[:, None, :, None], index[None, :, None, :]].flatten(2, 3).flatten(0, 1)


def table_rows(neighbours: Tensor, sub_cells: int) -> Tensor:
    """The table's row [n, sub-cells] for each sub-cell, seen from pads `neighbours` [n] away."""
    cell = torch.arange(sub_cells, device=neighbours.device)
    offset = cell - sub_cells // 2 - neighbours[:, None] * sub_cells
    return torch.where(offset >= 0, offset, -offset - 1)


def compress(table: Tensor, sub_cells: int, tolerance: float) -> Kernel:
    """Compress a float64 quadrant of charge per tick.

    One electron's accumulated charge stays within `tolerance`, on any pad at any tick.
    """
    active = table.flatten(0, -2).any(0).nonzero()
    table = table[..., : int(active[-1]) + 1 if len(active) else 1]
    delay, sharp, factors = _split(table, sub_cells, tolerance)
    parts = _unfolded(_mirror_parts, sharp, sub_cells)
    even, odd = bases = mixtures(parts, tolerance * _CHANNEL_SHARE)
    packing = torch.stack([torch.cat([even, even.flip(0)]), torch.cat([odd, -odd.flip(0)])], 2)

    length = BLOCK_TICKS * math.ceil((sharp.shape[-1] - 1) / BLOCK_TICKS + 1)
    shape = (2, length // 2 + 1, bases.shape[2], parts.shape[2])
    spectra = parts.new_empty(shape, dtype=parts.dtype.to_complex())
    for number, part in enumerate(parts.unbind(2)):
        spectra[..., number] = torch.fft.rfft(part.mT @ bases, length, dim=1)
    return Kernel(packing.flatten(1), spectra, torch.tensor(delay, device=table.device), *factors)


def _unfolded(function: Callable[[Tensor], Tensor], table: Tensor, sub_cells: int) -> Tensor:
    """`function` of the unfolded table, which it takes some ticks at a time."""
    step = max(1, _PART_NUMBERS // table[..., 0].numel())
    first = function(unfold(table[..., :1], sub_cells))
    result = first.new_empty(*first.shape[:-1], table.shape[-1])
    for part, target in zip(table.split(step, -1), result.split(step, -1), strict=True):
        target.copy_(function(unfold(part, sub_cells)))
    return result


def _mirror_parts(unfolded: Tensor) -> Tensor:
    """What the sum and the difference of a mirror pair induce: [2, pairs, half the pads, ticks]."""
    pads, pairs = (len(unfolded) + 1) // 2, unfolded.shape[1] // 2
    own, mirrored = unfolded[:pads, :pairs], unfolded[:pads].flip(1)[:, :pairs]
    return torch.stack([own + mirrored, own - mirrored]).transpose(1, 2) / 2


def mixtures(signals: Tensor, tolerance: float) -> Tensor:
    """Orthonormal mixtures [sets, inputs, rank] of `signals` [sets, inputs, pads, time].

    The rank is the least at which the sets' errors in accumulated charge sum to `tolerance`.
    """
    sets, inputs = signals.shape[:2]
    if tolerance == 0:
        return torch.eye(inputs, dtype=signals.dtype, device=signals.device).repeat(sets, 1, 1)
    parts = signals.split(max(1, _PART_NUMBERS // signals[:, :, 0].numel()), 2)
    gram = signals.new_zeros(sets, inputs, inputs)
    for part in parts:
        accumulated = part.cumsum(-1)
        weighted = torch.cat([accumulated.flatten(2), accumulated[..., -1] * TOTAL_WEIGHT], 2)
        gram.baddbmm_(weighted, weighted.mT)
    vectors = torch.linalg.eigh(gram)[1].flip(2)

    # One more vector can raise a part's largest error, so all must pass at the same rank.
    rank, checked = 1, 0
    while rank != checked:
        checked = rank
        for part in parts:
            residual, kept = part.cumsum(-1).flatten(2), vectors[:, :, :rank]
            residual = residual - kept @ (kept.mT @ residual)
            while rank < inputs and residual.abs().sum(0).max() > tolerance:
                vector = vectors[:, :, rank, None]
                residual.addcmul_(vector, vector.mT @ residual, value=-1)
                rank += 1
    return vectors[:, :, :rank].contiguous()


def _split(table: Tensor, sub_cells: int, tolerance: float) -> tuple[int, Tensor, TailFactors]:
    """The latest delay whose tail is smooth, the sharp part, and that tail if its rank is low."""
    ticks = table.shape[-1]
    latest = (ticks - BLOCK_TICKS) // BLOCK_TICKS * BLOCK_TICKS
    parts = table.split(max(1, _PART_NUMBERS // table[0].numel()))
    shifts, skipped = range(0, BLOCK_TICKS, 7), 0
    while tolerance > 0 and (delay := latest - skipped * BLOCK_TICKS) >= 2 * BLOCK_TICKS:
        tails = (_fade_out(part, delay) for part in parts)
        errors = (_coarse_error(tail, shift) for tail in tails for shift in shifts)
        if any(error > tolerance * _COARSE_SHARE for error in errors):
            skipped += 1 + skipped // 4
            continue
        tail = _fade_out(table, delay)
        if factors := _tail_factors(tail, sub_cells, tolerance * _RANK_SHARE):
            fading = pad(tail[..., delay:], (0, ticks - tail.shape[-1]))
            return delay, table[..., delay:] - fading, factors
        break
    neighbours, cells, _ = unfold(table[..., :1], sub_cells).shape
    empty = table.new_zeros
    return 0, table, (empty(cells, 0), empty(0, 0), empty(0, neighbours, 0))


def _fade_out(table: Tensor, delay: int) -> Tensor:
    """The table up to `delay`, continued to zero as smoothly as possible (Whittaker's smoother)."""
    taper = min(_TAPER_TICKS, table.shape[-1] - delay)
    size = _FIT_TICKS + taper
    identity = torch.eye(size, dtype=table.dtype, device=table.device)
    # The accumulated charge stays constant after the taper.
    roughness = torch.cat([identity, identity[-1:].expand(4, -1)]).diff(n=4, dim=0) * 3.0**4
    smoother = torch.linalg.pinv(torch.cat([identity[:_FIT_TICKS], roughness]), rtol=1e-14)
    before = table[..., : delay - _FIT_TICKS].sum(-1, keepdim=True)
    known = before + table[..., delay - _FIT_TICKS : delay].cumsum(-1)
    continued = known @ smoother[_FIT_TICKS:, :_FIT_TICKS].T
    return torch.cat([table[..., :delay], continued.diff(dim=-1, prepend=known[..., -1:])], -1)


def _coarse_error(tail: Tensor, shift: int) -> float:
    shifted = pad(tail, (shift, -(shift + tail.shape[-1]) % BLOCK_TICKS))
    return float((refine(coarsen(shifted)) - shifted).cumsum(-1).abs().max())


def _tail_factors(tail: Tensor, sub_cells: int, tolerance: float) -> TailFactors | None:
    """`tail_basis`, `tail_in` and `tail_out` of a kernel, or None if the rank is not low."""
    ticks = BLOCK_TICKS * math.ceil((tail.shape[-1] - 1) / BLOCK_TICKS + 1)
    padding = (0, ticks - tail.shape[-1])
    coarse = unfold(torch.stack([coarsen(pad(row, padding)) for row in tail]), sub_cells)
    (basis,) = mixtures(coarse.transpose(0, 1)[None], tolerance)
    count = basis.shape[1]
    if (
        count > _MOST_TAIL_CHANNELS
        or BLOCK_TICKS * count * coarse[:, 0].numel() > _MOST_TAIL_NUMBERS
    ):
        return None
    # Scaled so that an electron in any sub-cell is at most a unit vector of channels.
    scale = basis.norm(dim=1).max()
    channels = _unfolded(
        lambda part: torch.einsum("jc,pjk->cpk", basis * scale, part), tail, sub_cells
    )
    channels = pad(channels, padding)
    # What charge in each tick of a run induces: [run tick and channel, neighbour, coarse tick].
    operator = channels.new_empty(BLOCK_TICKS * count, len(coarse), coarse.shape[-1])
    for tick, rows in enumerate(operator.split(count)):
        rows.copy_(coarsen(channels.roll(tick, -1)))
    (tail_in,) = mixtures(operator[None], tolerance)
    return (
        basis / scale,
        tail_in,
        (tail_in.T @ operator.flatten(1)).unflatten(1, operator.shape[1:]),
    )
