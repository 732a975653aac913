"""The ADC of wires on a CPU: the counts of `WireAdc`, by a compiled kernel."""

from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tred_stages.compiled.arrays import aligned
from tred_stages.detector.wires.digitiser import Digitiser
from tred_stages.errors import InputError
from tred_stages.readout.wires.adc import WireAdc
from tred_stages.readout.wires.adc_kernels import (
    QUANTILE_BITS,
    STRETCH,
    Room,
    Rows,
    Tables,
    digitise,
)
from tred_stages.sparse import noise

_MOST_TAPS = 1025  # For a longer filter, torch's FFT is faster than the kernel's direct sum.
# Quantiles are interpolated up to this many standard deviations, where the error is 6e-6.
_TABULATED = 2.8
_DOUBT = 1e-5  # of the noise's r.m.s.: more than that error and float32's rounding come to
_ROUND_SAMPLES = 2**18  # that are digitised together, so that they stay in a CPU's cache


class CompiledWireAdc(WireAdc):
    """Digitises by a compiled kernel on a CPU, and as `WireAdc` does elsewhere."""

    def __init__(self, digitiser: Digitiser, seed: int, stem: str) -> None:
        super().__init__(digitiser, seed, stem)
        filters, kinds = (
            np.ascontiguousarray(digitiser.filters, float),
            digitiser.channels["filter"],
        )
        if not ((kinds >= 0) & (kinds < len(filters))).all():
            raise InputError("the table of channels names a noise filter that is not there")
        doubts = _DOUBT * np.linalg.norm(filters, axis=1)
        self._tables = Tables(_quantiles(), aligned(filters), filters, doubts, self.top)

    def forward(self, event: Tensor, row: Tensor, first: Tensor, signal: Tensor) -> Tensor:
        """ADC values for `signal` [n, samples], as `WireAdc.forward` gives them."""
        if signal.device.type != "cpu":
            return super().forward(event, row, first, signal)
        adc = np.empty(signal.shape, np.uint16)
        size = max(1, _ROUND_SAMPLES // max(1, signal.shape[1]))
        for part in (slice(start, start + size) for start in range(0, len(adc), size)):
            self.fill(adc[part], event[part], row[part], first[part], signal[part])
        return torch.from_numpy(adc.astype(np.int32))

    def fill(
        self,
        adc: NDArray[np.uint16],
        event: Tensor,
        row: Tensor,
        first: Tensor,
        signal: Tensor | None,
    ) -> None:
        """Write the values of `forward` into a contiguous `adc`. `signal` may be None for zeros."""
        taps, samples = self.filters.shape[1], adc.shape[1]
        if {len(event), len(row), len(first)} != {len(adc)} or (
            signal is not None and signal.shape != adc.shape
        ):
            raise ValueError(f"give one event, row, first sample and signal for each of {len(adc)}")
        if taps > _MOST_TAPS:
            given = torch.zeros(adc.shape, device="cpu") if signal is None else signal
            adc[...] = super().forward(event, row, first, given).numpy()
            return
        if self.coherent is not None:
            shared = self.coherent(event, row, first, samples)
            signal = shared if signal is None else shared.add_(signal)
        rows = Rows(
            key=noise.derive(self.key, event, self.channel[row]).numpy(),
            first=first.contiguous().numpy(),
            filter=self.filter[row].long().numpy(),
            baseline=self.baseline[row].numpy(),
            signal=np.empty((0, 0)) if signal is None else signal.double().contiguous().numpy(),
        )
        keys, white = np.zeros(STRETCH + taps, np.int64), aligned(np.zeros(STRETCH + taps))
        digitise(rows, self._tables, Room(keys, white, aligned(white), np.zeros(STRETCH)), adc)


@cache
def _quantiles() -> NDArray[np.float32]:
    """√2 erf⁻¹(u) in equal steps of u from -1 to 1, with NaN beyond _TABULATED."""
    uniform = torch.linspace(-1, 1, 2**QUANTILE_BITS + 1, dtype=torch.float64, device="cpu")
    values = (uniform.erfinv() * 2**0.5).numpy()
    return aligned(np.where(np.abs(values) < _TABULATED, values, np.nan))
