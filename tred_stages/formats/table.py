"""What a format of segments provides, and the names of its fields."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError

ENDS = tuple(f"{axis}_{end}" for end in ("start", "end") for axis in "xyz")
# The fields of whole numbers, by our column: today's name, then older ones.
IDS = {
    "event": ("event_id", "eventID"),
    "pdg": ("pdg_id", "pdgId"),
    "segment_id": ("segment_id",),
    "traj_id": ("traj_id", "trackID", "file_traj_id"),
    "file_traj_id": ("file_traj_id",),
    "vertex_id": ("vertex_id", "vertexID"),
}
REQUIRED = (IDS["event"], *((name,) for name in ENDS), ("dE",))


class Table(ABC):
    """The rows of a file, with edep-sim's field names and axes, in cm, µs and MeV."""

    kind: str  # what the file is, in a few words
    names: tuple[str, ...]  # of its fields
    drifted = False  # `t` is the arrival time, as in larnd-sim's output
    fixed_units = False  # the format leaves its writer no choice of units and axes
    deposits = False  # rows are points, and may have `electrons`, `sigma_long` and `sigma_tran`

    def __init__(self, path: Path) -> None:
        self.path = path

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def read(self, start: int, stop: int) -> NDArray[np.void]:
        """The rows from `start` to `stop`, as a structured array."""

    def beside(self, name: str) -> Iterator[NDArray[np.void]]:
        """A table such as `vertices` in at least one slice, or nothing if the file has none."""
        return iter(())

    def as_converted(self) -> Table:
        """This table with the conventions of DUNE's converter, where the format leaves a choice."""
        return self

    def estimated_rows(self) -> int:
        """Roughly the number of rows, found without a pass over the file."""
        return len(self)

    def notices(self) -> list[str]:
        """What the user should know about how the file is read."""
        return []

    def place(self, row: int) -> str:
        """A row's place in the file, as a message to the user names it."""
        return f"row {row}"

    def label(self, field: str) -> str:
        """The file's own name for a field."""
        return field

    def refuse(self, bad: NDArray[np.bool_], field: str, cause: str, start: int = 0) -> None:
        """Raise an `InputError` that names the first `bad` row, if any. Rows count from `start`."""
        if bad.any():
            place = self.place(start + int(bad.argmax()))
            raise InputError(f"{self.path}: field '{self.label(field)}' {cause} in {place}")

    def whole(self, values: NDArray[np.generic], field: str, start: int = 0) -> NDArray[np.int64]:
        """A field's values as whole numbers."""
        if values.dtype.kind == "f":
            number = values.astype(np.float64)
            exact = (number == np.round(number)) & (np.abs(number) < 2**53)
            self.refuse(~exact, field, "is not a whole number below 2^53", start)
        whole = values.astype(np.int64)
        if values.dtype.kind == "u":
            self.refuse(whole < 0, field, "is not below 2^63", start)
        return whole
