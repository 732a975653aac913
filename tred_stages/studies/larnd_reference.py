"""A file of larnd-sim's inner results, with all that it takes to simulate the same here.

Beside `segments` it has the datasets of `Reference`, its table `response`, and as JSON in the
attribute `tred_stages_settings` the settings that match its detector.
"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.formats.edepsim.hdf5 import Hdf5Table, open_hdf5
from tred_stages.formats.segments import SegmentFile

PIXEL = ("event_id", "tpc", "iy", "iz")
_SETTINGS = "tred_stages_settings"
_HIT = ("seed", *PIXEL, "t", "charge", "adc")
_FIELDS = {"pixels": PIXEL, "hits_noise_off": _HIT, "hits_noise_on": _HIT}
_FIELDS |= dict.fromkeys(("electrons", "waveforms", "response"), ())


@dataclass(frozen=True)
class Reference:
    """What larnd-sim made of the segments, in our units and numbering."""

    settings: dict[str, Any]
    electrons: NDArray[Any]  # [segments] after the drift
    pixels: NDArray[np.void]
    waveforms: NDArray[Any]  # [pixels, ticks] electrons
    hits_noise_off: NDArray[np.void]
    hits_noise_on: NDArray[np.void]  # of several runs, told apart by `seed`


def read_reference(file: SegmentFile, folder: Path) -> Reference | None:
    """The reference in a file, if it is one. Its response table is written to `folder`."""
    if not isinstance(file.table, Hdf5Table):
        return None
    with open_hdf5(file.path) as source:
        if _SETTINGS not in source.attrs:
            return None
        for name, fields in _FIELDS.items():
            if name not in source or not len(source[name]):
                raise InputError(f"{file.path}: a reference needs rows in the dataset '{name}'")
            if missing := set(fields) - set(source[name].dtype.names or ()):
                raise InputError(f"{file.path}: '{name}' has no field '{min(missing)}'")
        arrays = {name: source[name][:] for name in _FIELDS}
        settings = dict(json.loads(source.attrs[_SETTINGS]))
        segments = len(source[file.table.dataset])
    for name, rows in (("electrons", segments), ("waveforms", len(arrays["pixels"]))):
        if len(arrays[name]) != rows:
            raise InputError(f"{file.path}: '{name}' has {len(arrays[name])} rows, not {rows}")
    np.save(table := folder / "response.npy", arrays.pop("response"))
    return Reference(settings | {"response.file": table}, **arrays)
