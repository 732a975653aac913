"""Wire-Cell's point deposits, in mm and ns, as segments of no length."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.argon import MIP_DEDX
from tred_stages.errors import InputError
from tred_stages.files.reading import read_json
from tred_stages.formats.arrays import ArrayFile
from tred_stages.formats.table import ENDS, Table

MOST_DEPOSITS = 10_000_000  # in one event

_CM, _MICROSECONDS = 0.1, 0.001  # per mm, per ns
_DATA_FIELDS, _INFO_FIELDS = 7, 4  # t, q, x, y, z, σ_L, σ_T; track, particle, generation, child
_POINT = [("event_id", "i8"), *((name, "f8") for name in (*ENDS, "t0", "dE", "dEdx"))]
_CHARGED = [*_POINT, ("electrons", "f8")]
_NPZ_ROW = np.dtype(
    [*_CHARGED, ("sigma_long", "f8"), ("sigma_tran", "f8"), ("traj_id", "i8"), ("pdg_id", "i8")]
)
_LABELS = {name: name[0] for name in ENDS} | {"t0": "t", "dE": "q", "dEdx": "s"}


def _points(dtype: Any, t: NDArray[Any], xyz: NDArray[Any]) -> NDArray[np.void]:
    rows = np.zeros(len(t), dtype)
    rows["t0"] = t * _MICROSECONDS
    for name, values in zip(ENDS, [*xyz, *xyz], strict=True):
        rows[name] = values * _CM
    return rows


class NpzDeposits(Table):
    """Deposits in the arrays `depo_data_N` and `depo_info_N`, one pair for each event N."""

    kind = "Wire-Cell point deposits (.npz or tar)"
    names = tuple(_NPZ_ROW.names or ())
    deposits = fixed_units = True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._file = ArrayFile(path)
        found = (re.fullmatch(r"depo_data_([0-9]{1,18})", name) for name in self._file.names)
        self._events = sorted((match[1] for match in found if match), key=int)
        if not self._events:
            raise InputError(
                f"{path}: not a file of deposits: it has no array such as 'depo_data_0'; "
                f"its arrays: {', '.join(self._file.names[:12]) or 'none'}"
            )
        self._first = np.cumsum([0, *(len(self._info(event)[0]) for event in self._events)])

    def __len__(self) -> int:
        return int(self._first[-1])

    def read(self, start: int, stop: int) -> NDArray[np.void]:
        """The rows from `start` to `stop`, as a structured array."""
        parts = [np.zeros(0, _NPZ_ROW)]
        for n in np.flatnonzero((self._first[:-1] < stop) & (self._first[1:] > start)):
            event, first = self._events[n], int(self._first[n])
            kept, info = self._info(event)
            data = self._array(f"depo_data_{event}", _DATA_FIELDS, self._by_field(event))
            charge = data[1, kept]
            if (charge < 0).any():
                self.refuse(charge > 0, "electrons", "is positive among negative ones", first)
            span = slice(max(0, start - first), stop - first)
            data = data[:, kept[span]].astype(np.float64)
            rows = _points(_NPZ_ROW, data[0], data[2:5])
            rows["event_id"], rows["electrons"] = int(event), np.abs(data[1])
            rows["sigma_long"], rows["sigma_tran"] = data[5:] * _CM
            for name, values in zip(("traj_id", "pdg_id"), info[:2, span], strict=True):
                rows[name] = self.whole(values, name, max(start, first))
            parts.append(rows)
        return np.concatenate(parts)

    def place(self, row: int) -> str:
        """A row's place in the file, as a message to the user names it."""
        n = int(np.searchsorted(self._first, row, "right")) - 1
        kept = self._info(self._events[n])[0]
        return f"row {kept[row - self._first[n]]} of 'depo_data_{self._events[n]}'"

    def label(self, field: str) -> str:
        """The file's own name for a field."""
        return "q" if field == "electrons" else _LABELS.get(field, field)

    def _by_field(self, event: str) -> bool:
        """Whether an event's arrays are [field, deposit]; Wire-Cell has written both ways."""
        name, info = f"depo_data_{event}", f"depo_info_{event}"
        shape = self._file.shape(name)
        if len(shape) != 2 or _DATA_FIELDS not in shape:
            raise InputError(f"{self.path}: '{name}' has the shape {shape}, not (n, 7) or (7, n)")
        if max(shape) > MOST_DEPOSITS:
            raise InputError(f"{self.path}: '{name}' is past the limit of {MOST_DEPOSITS:,} rows")
        if shape[0] == shape[1]:
            return self._file.shape(info) == (_INFO_FIELDS, _DATA_FIELDS)
        return shape[0] == _DATA_FIELDS

    def _array(self, name: str, fields: int, by_field: bool) -> NDArray[Any]:
        values = self._file.read(name, fields * MOST_DEPOSITS)
        return values if by_field else values.T

    def _info(self, event: str) -> tuple[NDArray[np.int64], NDArray[Any]]:
        """The rows that are not earlier copies of others, and their [field, deposit] info."""
        name, by_field = f"depo_info_{event}", self._by_field(event)
        count = self._file.shape(f"depo_data_{event}")[by_field]
        if name not in self._file.names:
            return np.arange(count), np.broadcast_to([[-1], [0]], (2, count))
        info = self._array(name, _INFO_FIELDS, by_field)
        if info.shape != (_INFO_FIELDS, count):
            raise InputError(
                f"{self.path}: '{name}' does not hold 4 numbers for each of {count} rows"
            )
        kept = np.flatnonzero(~(info[2] > 0))
        return kept, info[:, kept]


class JsonDeposits(Table):
    """Deposits in the JSON list `depos`, which is one event."""

    kind = "Wire-Cell point deposits (JSON)"
    deposits = fixed_units = True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        tree = read_json(path)
        depos = tree.get("depos") if isinstance(tree, dict) else None
        if not isinstance(depos, list) or not all(isinstance(depo, dict) for depo in depos):
            raise InputError(f"{path}: not a file of deposits: the JSON has no list 'depos'")

        def column(key: str) -> NDArray[np.float64]:
            values = [depo.get(key) for depo in depos]
            bad = [type(value) not in (int, float) or not abs(value) < 1e300 for value in values]
            self.refuse(np.array(bad), key, "is missing or not a finite number")
            return np.array(values, np.float64)

        given = {key for depo in depos for key in depo}
        # Files that give energy may fill `n` with zeros.
        charged = "q" not in given or ("n" in given and column("n").any())
        self._assumed = not charged and "s" not in given
        rows = _points(
            _CHARGED if charged else _POINT, column("t"), np.stack([column(a) for a in "xyz"])
        )
        if charged:
            electrons = column("n")
            rows["electrons"] = electrons if (electrons > 0).any() else np.abs(electrons)
        else:
            rows["dE"], rows["dEdx"] = column("q"), MIP_DEDX
        if not charged and "s" in given:
            step = column("s") * _CM
            self.refuse(step < 0, "s", "is negative")
            rows["dEdx"] = np.divide(rows["dE"], step, out=np.zeros_like(step), where=step > 0)
        self._rows, self.names = rows, tuple(rows.dtype.names or ())

    def __len__(self) -> int:
        return len(self._rows)

    def read(self, start: int, stop: int) -> NDArray[np.void]:
        """The rows from `start` to `stop`, as a structured array."""
        return self._rows[start:stop]

    def label(self, field: str) -> str:
        """The file's own name for a field."""
        return "n" if field == "electrons" else _LABELS.get(field, field)

    def notices(self) -> list[str]:
        """What the user should know about how the file is read."""
        assumed = f"the deposits give no step 's', so they recombine as at {MIP_DEDX} MeV/cm"
        return [assumed] if self._assumed else []
