"""Track segments, whatever the file: one set of column names, checked, in slices."""

from collections.abc import Iterator
from copy import copy
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.files.reading import decode, first_bytes, plain_stem, refuse_foreign
from tred_stages.formats.arrays import NPY_MAGIC, ZIP_MAGIC, is_tar
from tred_stages.formats.edepsim.csv import CsvTable
from tred_stages.formats.edepsim.hdf5 import Hdf5Table
from tred_stages.formats.edepsim.root import RootTable
from tred_stages.formats.selection import NEUTRON, Events, Selection
from tred_stages.formats.table import ENDS, IDS, REQUIRED, Table
from tred_stages.formats.wirecell.deposits import JsonDeposits, NpzDeposits
from tred_stages.settings import Settings

SLICE_ROWS = 100_000

MOST_ROWS = 10**9
MOST_COORDINATE = 1e7  # cm
MOST_LENGTH = 1e5  # cm
# A row past these three is absurd, and is skipped: nuclei in Geant4 decay after any time.
MOST_TIME = 1e13  # µs; float64 still resolves 2 ns there
MOST_DURATION = 1e4  # µs
MOST_NEUTRON_DURATION = 1e6  # µs, for neutrons that are not simulated; thermal ones are slow
MOST_ENERGY = 1e6  # MeV
MOST_ELECTRONS = 1e11
MOST_SIGMA = 1.0  # cm

SegmentArrays = dict[str, NDArray[Any]]

_BINARY_SUFFIXES = {".h5": "HDF5", ".hdf5": "HDF5", ".root": "ROOT", ".npz": ".npz"}


def table_type(path: Path) -> type[Table]:
    """The format that a file's content points to. Text that is not JSON is taken for CSV."""
    head = first_bytes(path, 4096)
    refuse_foreign(path, head)
    if not head:
        raise InputError(f"{path}: the file is empty (0 bytes)")
    if h5py.is_hdf5(path):
        return Hdf5Table
    with path.open("rb") as file:
        packed = file.read(len(head)) != head
    if head.startswith(b"root\0") and not packed:
        return RootTable
    if head.startswith((ZIP_MAGIC + b"\3\4", ZIP_MAGIC + b"\5\6", NPY_MAGIC)) and not packed:
        if b"[Content_Types].xml" in head or b"opendocument" in head or b"docProps/" in head:
            raise InputError(f"{path}: is a spreadsheet or document; save it as CSV")
        return NpzDeposits
    if is_tar(head):
        return NpzDeposits
    text = decode(head)
    if kind := _BINARY_SUFFIXES.get(path.suffix.lower()):
        raise InputError(f"{path}: not a whole {kind} file: truncated, or of another kind")
    if "\0" in text:
        advice = "unpack it first" if packed else "expected HDF5, ROOT, CSV, .npz or JSON"
        raise InputError(f"{path}: not a file of segments that can be read; {advice}")
    return JsonDeposits if text.lstrip().startswith("{") else CsvTable


def lasts_too_long(rows: SegmentArrays) -> NDArray[np.bool_]:
    """Which rows last so long that their signal, tick by tick, would not fit into memory."""
    return np.abs(rows["duration"]) > MOST_DURATION


class SegmentFile:
    """A file of segments or deposits. Opening it checks its fields; reading checks their values."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.stem = plain_stem(path)  # names the results, and fixes the random numbers
        self.selection = Selection()
        self.table = table = table_type(path)(path)
        if table.estimated_rows() > MOST_ROWS:
            raise InputError(f"{path}: has more rows than the limit of {MOST_ROWS:,}")
        for choices in REQUIRED if table.names else ():
            if not any(name in table.names for name in choices):
                raise InputError(f"{path}: the segments have no field '{table.label(choices[0])}'")

    def __len__(self) -> int:
        return len(self.table)

    def selected(self, settings: Settings) -> SegmentFile:
        """This file as the settings read it: perhaps only its first events, or late rows marked."""
        file = copy(self)
        file.selection = Selection.of(settings)
        if file.selection.dune_converter:
            file.table = self.table.as_converted()
            vars(file).pop("events", None)  # They may have other numbers now.
        return file

    @cached_property
    def events(self) -> Events:
        """All events of the file, selected or not. Finding them takes a pass over the file."""
        with np.errstate(all="ignore"):
            parts = [_Slice(self.table, *span).events() for span in _spans(0, len(self))]
        columns = zip(*(vars(part).values() for part in parts), strict=True)
        return Events.merged(*map(np.concatenate, columns))

    def takes(self, event: NDArray[np.int64]) -> NDArray[np.bool_]:
        """Which of these event numbers are not past the last that is selected."""
        most = self.selection.max_events
        if most is None or most >= len(self.events.numbers):
            return np.ones(len(event), bool)
        return event <= self.events.numbers[most - 1]

    def slices(self, start: int = 0, stop: int | None = None) -> Iterator[SegmentArrays]:
        """Rows `start` to `stop` in slices, as `read` gives them. At least one slice."""
        return (self.read(*span) for span in _spans(start, self._end() if stop is None else stop))

    def own_slices(self, start: int = 0, stop: int | None = None) -> Iterator[NDArray[np.void]]:
        """The rows of `slices` with all the file's own fields, unchecked, on edep-sim's axes."""
        for span in _spans(start, self._end() if stop is None else stop):
            part = _Slice(self.table, *span)
            taken = self.takes(part.ids("event"))
            yield part.rows if taken.all() else part.rows[taken]

    def _end(self) -> int:
        most = self.selection.max_events
        return len(self) if most is None else int(self.events.stop[:most].max(initial=0))

    def read(self, start: int, stop: int) -> SegmentArrays:
        """The selected events' rows from `start` to `stop`, with the columns of `Segments`.

        There are three more: `file_traj_id`, -1 where the file has none;
        `stated_length`, the file's `dx`, NaN where it has none; and `absurd`, which tells the rows
        that are `skipped` for times past the limits from those that are only late.
        """
        # What overflows or is undefined on the way is refused by name.
        with np.errstate(all="ignore"):
            rows = _Slice(self.table, start, stop).columns()
        if not (taken := self.takes(rows["event"])).all():
            rows = {name: column[taken] for name, column in rows.items()}
        if self.selection.neutrons:
            rows["absurd"] = rows["absurd"] | lasts_too_long(rows)
        return rows | {"skipped": rows["absurd"] | self._late(rows)}

    def _late(self, rows: SegmentArrays) -> NDArray[np.bool_]:
        if self.selection.max_delay is None or self.selection.clock is None:
            return np.zeros_like(rows["absurd"])
        spills = self.events.spills(*self.selection.clock)
        start = 0 if spills is None else spills[np.searchsorted(self.events.numbers, rows["event"])]
        return rows["t0"] - start > self.selection.max_delay


def _spans(start: int, stop: int) -> Iterator[tuple[int, int]]:
    for first in range(start, max(stop, start + 1), SLICE_ROWS):
        yield first, min(first + SLICE_ROWS, stop)


class _Slice:
    """Rows of a table, on their way to checked columns."""

    def __init__(self, table: Table, start: int, stop: int) -> None:
        self.table, self.start = table, start
        self.rows, self.names = table.read(start, stop), table.names
        if not self.names:  # An empty dataset need not have fields.
            self.names = tuple(choices[0] for choices in REQUIRED)
            self.rows = np.zeros(0, [(name, "f8") for name in self.names])
        self.row = np.arange(start, start + len(self.rows), dtype=np.int64)

    def ids(self, column: str) -> NDArray[np.int64]:
        for name in IDS[column]:
            if name in self.names:
                return self.table.whole(self._field(name), name, self.start)
        if column == "segment_id":
            return self.row
        return np.full_like(self.row, 0 if column == "pdg" else -1)

    def events(self) -> Events:
        t0, _, absurd = self._times(self.ids("pdg"))
        first = np.where(absurd, np.inf, t0)
        return Events.merged(self.ids("event"), first, np.ones_like(self.row), self.row + 1)

    def columns(self) -> SegmentArrays:
        row, ids = self.row, {name: self.ids(name) for name in IDS}
        ends = [self._number(name, MOST_COORDINATE, "cm") for name in ENDS]
        start, end = np.stack(ends[:3], 1), np.stack(ends[3:], 1)
        length = np.sqrt(sum((b - a) ** 2 for a, b in zip(ends[:3], ends[3:], strict=True)))
        if (too_long := length > MOST_LENGTH).any():
            axis = np.abs(end - start)[too_long.argmax()].argmax()
            cause = f"makes a segment longer than the limit of {MOST_LENGTH:g} cm"
            self._refuse(too_long, ENDS[3 + axis], cause)

        energy = self._amount("dE", MOST_ENERGY, "MeV")
        if "dEdx" in self.names:
            dedx = self._amount("dEdx", np.inf, "MeV/cm")
        else:
            dedx = np.divide(energy, length, out=np.zeros_like(energy), where=length > 0)
        t0, duration, absurd = self._times(ids["pdg"])

        def of_deposits(name: str, most: float, unit: str, default: float) -> NDArray[np.float64]:
            given = self.table.deposits and name in self.names
            return self._amount(name, most, unit) if given else np.full(len(row), default)

        stated = self._field("dx") if "dx" in self.names else np.full(len(row), np.nan)
        return {
            **ids,
            "row": row,
            "start": start,
            "end": end,
            "t0": t0,
            "duration": duration,
            "absurd": absurd,
            "energy": energy,
            "dedx": dedx,
            "electrons": of_deposits("electrons", MOST_ELECTRONS, "electrons", np.nan),
            "sigma_long": of_deposits("sigma_long", MOST_SIGMA, "cm", 0.0),
            "sigma_tran": of_deposits("sigma_tran", MOST_SIGMA, "cm", 0.0),
            "stated_length": stated.astype(np.float64),
        }

    def _times(self, pdg: NDArray[np.int64]) -> tuple[NDArray[Any], ...]:
        """The birth time of each midpoint, the time from start to end, and which are absurd."""
        t0, duration = np.zeros((2, len(self.rows)))
        for time in ("t0",) if self.table.drifted else ("t0", "t"):
            fields = (time, f"{time}_start", f"{time}_end")
            if given := {n: self._number(n, np.inf, "µs") for n in fields if n in self.names}:
                middle, start, end = (given.get(name) for name in fields)
                if start is None or end is None:
                    t0 = next(iter(given.values()))
                else:
                    t0, duration = (start + end) / 2 if middle is None else middle, end - start
                break
        longest = np.where(pdg == NEUTRON, MOST_NEUTRON_DURATION, MOST_DURATION)
        return t0, duration, (np.abs(t0) > MOST_TIME) | (np.abs(duration) > longest)

    def _field(self, name: str) -> NDArray[Any]:
        values = self.rows[name]
        if values.ndim != 1 or values.dtype.kind not in "fiu":
            held = self.rows.dtype[name]
            raise InputError(
                f"{self.table.path}: field '{name}' holds {held}, not one number a row"
            )
        return values

    def _number(self, name: str, most: float, unit: str) -> NDArray[np.float64]:
        values = self._field(name).astype(np.float64)
        self._refuse(~np.isfinite(values), name, "is not a finite number")
        self._refuse(np.abs(values) > most, name, f"is past the limit of {most:g} {unit}")
        return values

    def _amount(self, name: str, most: float, unit: str) -> NDArray[np.float64]:
        values = self._number(name, most, unit)
        self._refuse(values < 0, name, "is negative")
        return values

    def _refuse(self, bad: NDArray[np.bool_], field: str, cause: str) -> None:
        self.table.refuse(bad, field, cause, self.start)
