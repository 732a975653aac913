"""edep-sim's segments converted to HDF5, alone or in larnd-sim's output."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.formats.hits.event_display import refuse_event_display
from tred_stages.formats.table import Table

MOST_ROW_BYTES = 4096
_ROWS_AT_ONCE = 100_000
_DATASETS = ("segments", "tracks")
_X_AND_Z = {
    f"{axis}{end}": f"{other}{end}"
    for axis, other in ("xz", "zx")
    for end in ("", "_start", "_end")
}


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    """Open an HDF5 file for reading. Any damage in it is reported as an `InputError`."""
    try:
        with h5py.File(path, "r") as file:
            yield file
    except InputError:
        raise
    except (OSError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise InputError(f"{path}: not a whole HDF5 file: truncated or damaged ({error})") from None


class Hdf5Table(Table):
    """The compound dataset of segments in an HDF5 file."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with open_hdf5(path) as file:
            refuse_event_display(path, file)
            self.dataset = self._find(file)
            dataset = file[self.dataset]
            self._rows = len(dataset)
            self.names = dataset.dtype.names or ()
            self.drifted = "packets" in file
            zbeam = dataset.attrs.get("zbeam", file.attrs.get("zbeam", self.dataset != "tracks"))
            self._swapped = self.drifted and not np.all(zbeam)
        self.kind = "larnd-sim output" if self.drifted else "edep-sim segments"
        self.kind += f" (HDF5, dataset '{self.dataset}')"

    def _find(self, file: h5py.File) -> str:
        for name in _DATASETS:
            linked = isinstance(file.get(name, getlink=True), h5py.ExternalLink)
            dataset = None if linked else file.get(name)
            if not (linked or isinstance(dataset, h5py.Dataset)):
                continue
            # The cache knows an input by this file's content alone.
            if dataset is None or dataset.is_virtual or dataset.external:
                raise InputError(f"{self.path}: '{name}' lies in other files; give those instead")
            if dataset.ndim != 1 or not (dataset.dtype.names or dataset.size == 0):
                raise InputError(f"{self.path}: '{name}' is not a list of rows with named fields")
            if dataset.dtype.itemsize > MOST_ROW_BYTES:
                raise InputError(
                    f"{self.path}: a row of '{name}' is past the limit of {MOST_ROW_BYTES} bytes"
                )
            return name
        holds = ", ".join(map(str, list(file)[:12])) or "nothing"
        raise InputError(f"{self.path}: no dataset 'segments' or 'tracks'; it holds {holds}")

    def __len__(self) -> int:
        return self._rows

    def read(self, start: int, stop: int) -> NDArray[np.void]:
        """The rows from `start` to `stop`, as a structured array."""
        with open_hdf5(self.path) as file:
            stored = np.asarray(file[self.dataset][start:stop])
        if not self._swapped:
            return stored
        rows = stored.copy()
        for name, other in _X_AND_Z.items():
            if name in self.names and other in self.names:
                rows[name] = stored[other]
        return rows

    def beside(self, name: str) -> Iterator[NDArray[np.void]]:
        """A table such as `vertices` in at least one slice, or nothing if the file has none."""
        with open_hdf5(self.path) as file:
            table = file.get(name)
            if isinstance(table, h5py.Dataset) and table.ndim == 1:
                for first in range(0, max(1, len(table)), _ROWS_AT_ONCE):
                    yield table[first : first + _ROWS_AT_ONCE]

    def label(self, field: str) -> str:
        """The file's own name for a field."""
        return _X_AND_Z.get(field, field) if self._swapped else field

    def notices(self) -> list[str]:
        """What the user should know about how the file is read."""
        swap = "x and z are swapped back: larnd-sim's output without 'zbeam' drifts along z"
        return [swap] if self._swapped else []
