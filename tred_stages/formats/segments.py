"""Track segments, whatever the file: one set of column names, checked, in slices."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.formats.edep_hdf5 import Hdf5Table
from tred_stages.formats.text import require_file

SLICE_ROWS = 100_000

SegmentArrays = dict[str, NDArray[Any]]

_EVENT = ("event_id", "eventID")
_PDG = ("pdg_id", "pdgId")
_ENDS = tuple(f"{axis}_{end}" for end in ("start", "end") for axis in "xyz")


class Table(Protocol):
    """Rows of segments under a file's own field names."""

    names: tuple[str, ...]

    def __len__(self) -> int: ...

    def read(self, start: int, stop: int) -> NDArray[np.void]:
        """Those rows, as a structured array."""


class SegmentFile:
    """A file of segments. Opening it checks its fields; reading checks their values."""

    def __init__(self, path: Path) -> None:
        require_file(path)
        self.path = path
        self._table: Table = Hdf5Table(path)
        names = self._table.names
        for choices in (_EVENT, ("dE",), *((name,) for name in _ENDS)):
            if not any(name in names for name in choices):
                raise InputError(f"{path}: the segments have no field '{choices[0]}'")

    def __len__(self) -> int:
        return len(self._table)

    def slices(self, start: int = 0, stop: int | None = None) -> Iterator[SegmentArrays]:
        """Rows `start` to `stop` in slices, with the columns of `Segments`. At least one slice."""
        stop = len(self) if stop is None else stop
        for first in range(start, max(stop, start + 1), SLICE_ROWS):
            yield self.read(first, min(first + SLICE_ROWS, stop))

    def read(self, start: int, stop: int) -> SegmentArrays:
        """Rows `start` to `stop`, with the columns of `Segments`."""
        rows = self._table.read(start, stop)
        names = self._table.names

        def number(name: str) -> NDArray[np.float64]:
            values = rows[name].astype(np.float64)
            self._refuse(~np.isfinite(values), name, "is not a finite number", start)
            return values

        def whole(choices: tuple[str, ...], default: NDArray[np.int64]) -> NDArray[np.int64]:
            return next((rows[name].astype(np.int64) for name in choices if name in names), default)

        ends = np.stack([number(name) for name in _ENDS], 1)
        energy = number("dE")
        self._refuse(energy < 0, "dE", "is negative", start)
        if "dEdx" in names:
            dedx = number("dEdx")
            self._refuse(dedx < 0, "dEdx", "is negative", start)
        else:
            length = np.linalg.norm(ends[:, 3:] - ends[:, :3], axis=1)
            dedx = np.divide(energy, length, out=np.zeros_like(energy), where=length > 0)

        time = "t0" if any(name.startswith("t0") for name in names) else "t"
        middle, duration = np.zeros(len(rows)), np.zeros(len(rows))
        if f"{time}_start" in names and f"{time}_end" in names:
            duration = number(f"{time}_end") - number(f"{time}_start")
            middle = number(f"{time}_start") + duration / 2
        if time in names:
            middle = number(time)

        row = np.arange(start, stop, dtype=np.int64)
        return {
            "event": whole(_EVENT, row),
            "row": row,
            "segment_id": whole(("segment_id",), row),
            "pdg": whole(_PDG, np.zeros_like(row)),
            "start": np.ascontiguousarray(ends[:, :3]),
            "end": np.ascontiguousarray(ends[:, 3:]),
            "t0": middle,
            "duration": duration,
            "energy": energy,
            "dedx": dedx,
        }

    def _refuse(self, bad: NDArray[np.bool_], field: str, cause: str, start: int) -> None:
        if bad.any():
            raise InputError(f"{self.path}: field '{field}' {cause} in row {start + bad.argmax()}")
