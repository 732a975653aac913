"""The `.npz` file of one event's waveforms, as `tred-stages waveforms` writes it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.formats.arrays import ArrayFile

_MOST_SAMPLES = 2**31
_MOST_CHARGE = 1e12  # electrons in a tick; float32 still holds sums of such squares
_MOST_WHOLE = 2**60


@dataclass(frozen=True)
class WaveformFile:
    """`charge[row, k]` is the electrons induced on `electrodes[row]` in tick `tick0[row] + k`."""

    event: int | None  # None if the file does not say
    tick: float  # µs
    electrodes: NDArray[np.int64]  # [rows, columns]
    tick0: NDArray[np.int64]
    charge: NDArray[Any]  # float32 or float64


def read_waveform_file(path: Path, columns: Sequence[str]) -> WaveformFile:
    """Read and check a file in which the arrays `columns` name each row's electrode."""
    file = ArrayFile(path)
    shape = file.shape("charge")
    if len(shape) != 2 or 0 in shape:
        raise InputError(f"{path}: 'charge' must be rows of ticks, not of the shape {shape}")
    charge = file.read("charge", _MOST_SAMPLES)
    if (bad := ~(np.abs(charge) <= np.float64(_MOST_CHARGE)).all(1)).any():
        raise InputError(
            f"{path}: 'charge' is not a finite number below {_MOST_CHARGE:g} in row {bad.argmax()}"
        )

    def whole(name: str, count: int) -> NDArray[np.int64]:
        values = file.read(name, _MOST_SAMPLES).ravel()
        if len(values) != count:
            raise InputError(f"{path}: '{name}' has {len(values):,} values, not {count:,}")
        if not ((np.abs(values) < float(_MOST_WHOLE)) & (values == values.round())).all():
            raise InputError(f"{path}: '{name}' holds a value that is not a whole number")
        return values.astype(np.int64)

    tick = file.read("tick", 1)
    if not (tick.size and 0 < tick.item() < np.inf):
        raise InputError(f"{path}: 'tick' must be a positive number of µs, not {tick.tolist()}")
    return WaveformFile(
        event=int(whole("event", 1)[0]) if "event" in file.names else None,
        tick=float(tick.item()),
        electrodes=np.stack([whole(name, len(charge)) for name in columns], 1),
        tick0=whole("tick0", len(charge)),
        charge=charge.astype(np.float64 if charge.dtype == np.float64 else np.float32, copy=False),
    )
