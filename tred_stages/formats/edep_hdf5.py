"""edep-sim's segments, converted to HDF5."""

from __future__ import annotations

from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError

_DATASETS = ("segments", "tracks")


class Hdf5Table:
    """The compound dataset of segments in an HDF5 file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            with h5py.File(path, "r") as file:
                found = [name for name in _DATASETS if isinstance(file.get(name), h5py.Dataset)]
                if not found:
                    holds = ", ".join(file) or "nothing"
                    raise InputError(f"{path}: no dataset 'segments' or 'tracks'; it holds {holds}")
                self._dataset = found[0]
                self._rows = int(file[found[0]].size)
                self.names: tuple[str, ...] = file[found[0]].dtype.names or ()
        except OSError as error:
            raise InputError(f"{path}: not a whole HDF5 file ({error})") from None

    def __len__(self) -> int:
        return self._rows

    def read(self, start: int, stop: int) -> NDArray[np.void]:
        """Those rows, as a structured array."""
        try:
            with h5py.File(self._path, "r") as file:
                return np.asarray(file[self._dataset][start:stop])
        except OSError as error:
            raise InputError(f"{self._path}: rows from {start} cannot be read ({error})") from None
