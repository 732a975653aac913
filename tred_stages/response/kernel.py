"""A response in the form that the fast convolution uses.

Mirror pairs of sub-cells share one complex channel (MPCP): their sum is its real part, and their
difference its imaginary part. Opposite pads see the same sum and opposite differences, so only half
the neighbours need a product. An SVD compresses the channels.

The response is split in time. Its sharp end is applied by FFT. Its long, smooth beginning, the
tail, is a matrix of low rank that yields coarse ticks directly.

Every approximation is measured on accumulated charge, the quantity that a readout sees.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.coarse import coarsen, refine
from tred_stages.layout import BLOCK_TICKS

# Shares of the tolerance. Their errors peak at different ticks.
_CHANNEL_SHARE, _COARSE_SHARE, _RANK_SHARE = 0.8, 0.4, 0.25
# The last accumulated value counts this many times more, so that total charge is kept.
_TOTAL_WEIGHT = 100.0
_FIT_TICKS, _TAPER_TICKS = 48, 128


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
    neighbour = torch.arange(-reach, reach + 1, device=table.device)
    cell = torch.arange(sub_cells, device=table.device)
    offset = cell - sub_cells // 2 - neighbour[:, None] * sub_cells
    index = torch.where(offset >= 0, offset, -offset - 1)
    if axes == 1:
        return table[index]
    return table[index[:, None, :, None], index[None, :, None, :]].flatten(2, 3).flatten(0, 1)


def compress(table: Tensor, sub_cells: int, tolerance: float) -> Kernel:
    """Compress a float64 quadrant of charge per tick.

    One electron's accumulated charge stays within `tolerance`, on any pad at any tick.
    """
    active = table.flatten(0, -2).abs().amax(0).nonzero()
    table = table[..., : int(active[-1]) + 1 if len(active) else 1]
    delay, tail = _split(table, tolerance * _COARSE_SHARE)
    sharp = unfold(table[..., delay:] - tail[..., delay : table.shape[-1]], sub_cells)

    # What the sum and the difference of a mirror pair induce: [2, pairs, half the pads, ticks].
    pads, pairs = (len(sharp) + 1) // 2, sharp.shape[1] // 2
    own, mirrored = sharp[:pads, :pairs], sharp[:pads].flip(1)[:, :pairs]
    parts = torch.stack([own + mirrored, own - mirrored]).transpose(1, 2) / 2
    even, odd = bases = mixtures(parts, tolerance * _CHANNEL_SHARE)
    packing = torch.stack([torch.cat([even, even.flip(0)]), torch.cat([odd, -odd.flip(0)])], 2)

    length = BLOCK_TICKS * math.ceil((sharp.shape[-1] - 1) / BLOCK_TICKS + 1)
    spectra = torch.fft.rfft(torch.einsum("sjc,sjpk->skcp", bases, parts), length, dim=1)
    factors = _tail_factors(tail, delay, sub_cells, tolerance * _RANK_SHARE)
    return Kernel(
        packing.flatten(1), spectra.contiguous(), torch.tensor(delay, device=table.device), *factors
    )


def mixtures(signals: Tensor, tolerance: float) -> Tensor:
    """Orthonormal mixtures [sets, inputs, rank] of `signals` [sets, inputs, pads, time].

    The rank is the least at which the sets' errors in accumulated charge sum to `tolerance`.
    """
    sets, inputs = signals.shape[:2]
    if tolerance == 0:
        return torch.eye(inputs, dtype=signals.dtype, device=signals.device).repeat(sets, 1, 1)
    accumulated = signals.cumsum(-1)
    weighted = torch.cat([accumulated.flatten(2), accumulated[..., -1] * _TOTAL_WEIGHT], 2)
    vectors = torch.linalg.eigh(weighted @ weighted.mT)[1].flip(2)
    residual, rank = accumulated.flatten(2), 0
    while rank < inputs and (rank == 0 or residual.abs().sum(0).max() > tolerance):
        vector = vectors[:, :, rank, None]
        residual.addcmul_(vector, vector.mT @ residual, value=-1)
        rank += 1
    return vectors[:, :, :rank].contiguous()


def _split(table: Tensor, tolerance: float) -> tuple[int, Tensor]:
    """The latest delay whose tail survives coarse ticks, and that tail; or no tail at all."""
    ticks = table.shape[-1]
    latest = (ticks - BLOCK_TICKS) // BLOCK_TICKS * BLOCK_TICKS
    skipped = 0
    while tolerance > 0 and (delay := latest - skipped * BLOCK_TICKS) >= 2 * BLOCK_TICKS:
        tail = _fade_out(table, delay)
        if all(_coarse_error(tail, shift) <= tolerance for shift in range(0, BLOCK_TICKS, 7)):
            return delay, tail
        skipped += 1 + skipped // 4
    return 0, torch.zeros_like(table)


def _fade_out(table: Tensor, delay: int) -> Tensor:
    """The table up to `delay`, continued to zero as smoothly as possible (Whittaker's smoother)."""
    taper = min(_TAPER_TICKS, table.shape[-1] - delay)
    size = _FIT_TICKS + taper
    identity = torch.eye(size, dtype=table.dtype, device=table.device)
    # The accumulated charge stays constant after the taper.
    roughness = torch.cat([identity, identity[-1:].expand(4, -1)]).diff(n=4, dim=0) * 3.0**4
    smoother = torch.linalg.pinv(torch.cat([identity[:_FIT_TICKS], roughness]), rtol=1e-14)
    known = table[..., :delay].cumsum(-1)[..., -_FIT_TICKS:]
    continued = known @ smoother[_FIT_TICKS:, :_FIT_TICKS].T
    faded = torch.cat([table[..., :delay], continued.diff(dim=-1, prepend=known[..., -1:])], -1)
    return pad(faded, (0, table.shape[-1] - faded.shape[-1]))


def _coarse_error(tail: Tensor, shift: int) -> float:
    shifted = pad(tail, (shift, -(shift + tail.shape[-1]) % BLOCK_TICKS))
    return float((refine(coarsen(shifted)) - shifted).cumsum(-1).abs().max())


def _tail_factors(
    tail: Tensor, delay: int, sub_cells: int, tolerance: float
) -> tuple[Tensor, Tensor, Tensor]:
    """`tail_basis`, `tail_in` and `tail_out` of a kernel."""
    if delay == 0:
        neighbours, cells, _ = unfold(tail[..., :1], sub_cells).shape
        return tail.new_zeros(cells, 0), tail.new_zeros(0, 0), tail.new_zeros(0, neighbours, 0)
    tail = tail[..., : delay + _TAPER_TICKS]
    ticks = BLOCK_TICKS * math.ceil((tail.shape[-1] - 1) / BLOCK_TICKS + 1)
    tail = pad(tail, (0, ticks - tail.shape[-1]))
    (basis,) = mixtures(unfold(coarsen(tail), sub_cells).transpose(0, 1)[None], tolerance)
    # Scaled so that an electron in any sub-cell is at most a unit vector of channels.
    scale = basis.norm(dim=1).max()
    channels = torch.einsum("jc,pjk->cpk", basis * scale, unfold(tail, sub_cells))
    # What charge in each tick of a run induces: [run tick and channel, neighbour, coarse tick].
    operator = torch.cat([coarsen(channels.roll(tick, -1)) for tick in range(BLOCK_TICKS)])
    (tail_in,) = mixtures(operator[None], tolerance)
    return basis / scale, tail_in, torch.einsum("ir,ipk->rpk", tail_in, operator).contiguous()
