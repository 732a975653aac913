"""Signals as a few amplitudes each."""

from __future__ import annotations

from torch import Tensor
from torch.nn.functional import pad

from tred_stages.response.kernel import mixtures
from tred_stages.sparse.ticks import RUN_TICKS

__all__ = ["RUN_TICKS", "waveform_basis"]


def waveform_basis(signals: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """`signals` [..., ticks] as weights [..., n] of waveforms [n, ticks].

    The waveforms span the accumulated charge, on which the tolerance is measured.
    """
    accumulated = signals.cumsum(-1)
    (basis,) = mixtures(accumulated.flatten(0, -2).T[None, :, :, None], tolerance)
    return accumulated @ basis, pad(basis.T, (1, 0)).diff().contiguous()
