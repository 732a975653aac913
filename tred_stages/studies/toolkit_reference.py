"""A file of what the Wire-Cell Toolkit made of some point deposits in ProtoDUNE-SP."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError

_FILES = ("detector.wires", "response.file")  # settings that name one of Wire-Cell's files


@dataclass(frozen=True)
class ToolkitReference:
    """The toolkit's input and output. Images are [channel, sample]."""

    settings: dict[str, Any]  # ours that match its configuration
    deposits: NDArray[np.float64]  # [n, 5] t in µs, x, y and z in cm, and electrons
    tracks: dict[str, slice]  # the columns of each track
    channel: NDArray[np.int32]
    plane: NDArray[np.int8]  # of each channel: 0, 1 and 2 for U, V and W
    sample0: int
    period: float  # µs
    signal: NDArray[np.float64]  # counts above the baseline, before they are rounded
    signal_aged: NDArray[np.float64]  # the same, with diffusion and attachment up to the wires
    true_charge: NDArray[np.float32]  # electrons


def read_toolkit_reference(path: Path) -> ToolkitReference:
    """Read a reference. The files that its settings name are taken to lie beside it."""
    try:
        with h5py.File(path) as file:
            settings = json.loads(file.attrs["tred_stages_settings"])
            clock = file["signal"].attrs
            sample0 = int(clock["sample0"])
            spans = json.loads(file.attrs["tracks"])
            return ToolkitReference(
                settings=settings | {name: path.parent / settings[name] for name in _FILES},
                deposits=file["deposits"][:],
                tracks={name: slice(a - sample0, b - sample0) for name, (a, b) in spans.items()},
                channel=file["channels"][:],
                plane=file["plane"][:],
                sample0=sample0,
                period=float(clock["period"]),
                signal=_counts(file["signal"]),
                signal_aged=_counts(file["signal_aged"]),
                true_charge=file["true_charge"][:],
            )
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"{path}: not a reference of the Wire-Cell Toolkit: {error}") from error


def _counts(dataset: h5py.Dataset) -> NDArray[np.float64]:
    return dataset[:] * dataset.attrs["step"]
