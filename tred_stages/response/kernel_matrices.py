"""A kernel whose sharp part is short, as matrices that need no transform.

Charge in one block can induce only so many different waveforms. So neighbours are summed as a few
amplitudes each, and ticks are formed once for each pad, not once for each block that it sees.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.response.kernel import Kernel, mixtures

RUN_TICKS = 32
# Beyond these, transforms are faster, or the matrices take too long to find.
_LONGEST_TRANSFORM, _MOST_CHANNELS = 256, 32
_SHARE = 0.15  # of the tolerance, for each truncation here


@dataclass(frozen=True)
class Amplitudes:
    """For a block of RUN_TICKS ticks. An axis of 2 is a mirror pair's sum and difference."""

    features: Tensor  # [2, channels * RUN_TICKS, features]
    mixing: Tensor  # [2, features, half the neighbours, waveforms]
    waveforms: Tensor  # [waveforms, ticks]
    tail_mixing: Tensor  # [tail rank, neighbours, tail waveforms]
    tail_waveforms: Tensor  # [tail waveforms, coarse ticks]


def amplitudes_of(kernel: Kernel, tolerance: float) -> Amplitudes | None:
    """The matrices of a kernel, or None if it is better served by transforms."""
    _, frequencies, channels, _ = kernel.spectra.shape
    length = 2 * (frequencies - 1)
    if tolerance == 0 or length > _LONGEST_TRANSFORM or channels > _MOST_CHANNELS:
        return None
    sharp = torch.fft.irfft(kernel.spectra, length, 1).permute(0, 2, 3, 1)
    # What each channel induces from each tick: [2, channels * RUN_TICKS, pads, ticks].
    operator = torch.stack([sharp.roll(tick, -1) for tick in range(RUN_TICKS)], 2).flatten(1, 2)
    operator = operator[..., : length - RUN_TICKS]
    features = mixtures(operator, tolerance * _SHARE)
    weights, waveforms = waveform_basis(operator, tolerance * _SHARE)
    mixing = torch.einsum("sif,sipw->sfpw", features, weights)
    if kernel.tail_out.numel():
        tail = waveform_basis(kernel.tail_out, tolerance * _SHARE)
    else:
        tail = kernel.tail_out, kernel.tail_out.new_zeros(0, 0)
    return Amplitudes(features, mixing.contiguous(), waveforms, *tail)


def waveform_basis(signals: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """`signals` [..., ticks] as weights [..., n] of waveforms [n, ticks].

    The waveforms span the accumulated charge, on which the tolerance is measured.
    """
    accumulated = signals.cumsum(-1)
    (basis,) = mixtures(accumulated.flatten(0, -2).T[None, :, :, None], tolerance)
    return accumulated @ basis, pad(basis.T, (1, 0)).diff().contiguous()
