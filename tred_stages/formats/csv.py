"""A table of numbers as CSV, as editors and spreadsheets save it."""

import csv
import io
import re
from array import array
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.files.reading import read_text
from tred_stages.formats.table import Table

MOST_CSV_BYTES = 100_000_000
_MOST_TITLE_LINES = 100
_DELIMITERS = (",", ";", "\t", "|", " ")

_HEADING = re.compile(r"(?s)(.*?)(?:[(\[](.*)[)\]])?")
# Digits in groups of three, which may be a decimal or a thousands separator.
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _folded(name: str) -> str:
    return re.sub(r"[\s_/#\"'\u200b-]", "", name).lower()


class CsvRows(Table):
    """A header, below any title, and a row of numbers for each item. Subclasses name the fields."""

    item: str  # what a row is
    units: Mapping[str, str]  # of each field that is read; none for whole numbers
    required: Sequence[Sequence[str]]  # the fields that must be there, each with all its names
    unused: Sequence[str]  # fields that play no part, and need no remark
    other_formats: str  # the other formats that hold such items, for messages

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        # Today's names come last, and so stand for the old ones that fold to the same.
        self._fields = {_folded(name): name for name in reversed((*self.units, *self.unused))}
        text = read_text(path, "CSV", MOST_CSV_BYTES)
        self._delimiter, skipped = self._find_header(text)
        self._ignored: list[str] = []
        self._lines = array("q")
        # The first number with each decimal mark, and the marks that cannot group thousands.
        self._marks: dict[str, str] = {}
        self._decimal: set[str] = set()

        records = self._records(text, skipped)
        header = next(records)[1]
        columns = self._columns(header)
        self.names = tuple(columns)
        values = self._values(records, header, columns)
        self._check_marks()
        kinds = [(name, "f8" if self.units[name] else "i8") for name in columns]
        self._rows = np.zeros(len(values), kinds)
        for name, column in zip(columns, values.T, strict=True):
            self._rows[name] = column if self.units[name] else self.whole(column, name)

    def __len__(self) -> int:
        return len(self._rows)

    def read(self, start: int, stop: int) -> NDArray[np.void]:
        """The rows from `start` to `stop`, as a structured array."""
        return self._rows[start:stop]

    def place(self, row: int) -> str:
        """A row's place in the file, as a message to the user names it."""
        return f"row {row} (line {self._lines[row]})"

    def notices(self) -> list[str]:
        """What the user should know about how the file is read."""
        listed = ", ".join(map(repr, self._ignored[:12]))
        text = f"columns that are not fields of a {self.item} are ignored: {listed}"
        return [text] if listed else []

    def _find_header(self, text: str) -> tuple[str, int]:
        """The delimiter, and the number of lines above the one that names the most fields."""
        best = (1, False, "", 0)
        needed = {name for names in self.required for name in names}
        for number, line in enumerate(islice(io.StringIO(text), _MOST_TITLE_LINES)):
            for delimiter in _DELIMITERS:
                named = {self._field(cell)[0] for cell in line[:10_000].split(delimiter)}
                score = (len(named & needed), not line.lstrip().startswith("#"))
                if score[0] > 1 and score > best[:2]:
                    best = (*score, delimiter, number)
        if not best[2]:
            raise InputError(
                f"{self.path}: not a file of {self.item}s: it is not {self.other_formats}, and as "
                f"CSV it has no header such as {','.join(names[0] for names in self.required)}"
            )
        return best[2:]

    def _records(self, text: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
        """The header, then each line's number and cells, without blank lines and comments."""
        source = islice(io.StringIO(text), skipped, None)
        lines = (
            line.lstrip("# ") if n == 0 else "" if line.lstrip().startswith("#") else line
            for n, line in enumerate(source)
        )
        if self._delimiter == " ":
            lines = (line.replace("\t", " ").strip() for line in lines)
        reader = csv.reader(lines, delimiter=self._delimiter, skipinitialspace=True)
        try:
            for cells in reader:
                if any("\n" in cell and self._delimiter in cell for cell in cells):
                    self._check_quotes(cells)
                if "".join(cells).strip():
                    yield skipped + reader.line_num, cells
        except csv.Error as error:
            raise InputError(f"{self.path}: line {skipped + reader.line_num}: {error}") from None

    def _columns(self, header: list[str]) -> dict[str, int]:
        """The position of each field that is used."""
        columns: dict[str, int] = {}
        for position, heading in enumerate(header):
            name, unit = self._field(heading)
            if name in columns:
                raise InputError(f"{self.path}: two columns are named '{name}'")
            if name in self.units:
                # U+FFFD is what remains of µ in a legacy code page.
                if re.sub("[µμ\ufffd]", "u", unit).lower() not in ("", self.units[name].lower()):
                    wanted = f"be in {self.units[name]}" if self.units[name] else "have no unit"
                    raise InputError(f"{self.path}: column '{heading}' must {wanted}")
                columns[name] = position
            elif not name and heading.strip():
                self._ignored.append(heading.strip())
        return columns

    def _values(
        self, records: Iterator[tuple[int, list[str]]], header: list[str], columns: dict[str, int]
    ) -> NDArray[np.float64]:
        width = max(n for n, heading in enumerate(header) if heading.strip()) + 1
        values = array("d")
        for line, cells in records:
            if len(cells) <= max(columns.values(), default=0) or "".join(cells[width:]).strip():
                commas = len(cells) > width and self._delimiter == ","
                raise InputError(
                    f"{self.path}: line {line} has {len(cells)} cells, but the header has {width}"
                    + ("; with decimal commas, separate the cells by semicolons" if commas else "")
                )
            self._lines.append(line)
            values.extend([self._number(cells[n], name, line) for name, n in columns.items()])
        return np.array(values).reshape(len(self._lines), len(columns))

    def _number(self, cell: str, field: str, line: int) -> float:
        text = cell.strip().replace("\u2212", "-")
        mark = "," if "," in text else "." if "." in text else ""
        if mark and mark not in self._decimal:
            self._marks.setdefault(mark, f"'{text}' in field '{field}' of line {line}")
            if not _GROUPED.fullmatch(text):
                self._decimal.add(mark)
        try:
            return float(text.replace(",", "."))
        except ValueError:
            cause = f"is not a number ({text[:40]!r})" if text else "is empty"
            if text.count(",") + text.count(".") > 1 or re.search(r"\d[\s'’]\d{3}", text):
                cause += ", or has thousands separators,"
            place = self.place(len(self._lines) - 1)
            raise InputError(f"{self.path}: field '{field}' {cause} in {place}") from None

    def _check_marks(self) -> None:
        """Refuse to guess whether 1,234 is about one or about a thousand."""
        if len(self._marks) > 1:
            raise InputError(
                f"{self.path}: has both {' and '.join(self._marks.values())}; "
                "use one decimal mark, and no thousands separators"
            )
        unusual = "." if self._delimiter == ";" else ","
        if unusual in self._marks.keys() - self._decimal:
            raise InputError(
                f"{self.path}: {self._marks[unusual]} may have a decimal mark or a thousands "
                "separator; write numbers without separators, with more or fewer than 3 decimals"
            )

    def _field(self, heading: str) -> tuple[str, str]:
        """The field that a heading such as `X start [cm]` names, or nothing; and its unit."""
        match = _HEADING.fullmatch(heading.strip().strip('"')[:100])
        assert match is not None
        return self._fields.get(_folded(match[1]), ""), (match[2] or "").strip()

    def _check_quotes(self, cells: list[str]) -> None:
        """Refuse a quote that is never closed, which would swallow the rows below it."""
        for cell in cells:
            if any(
                line.count(self._delimiter) >= len(self.required) - 1
                for line in cell.split("\n")[1:]
            ):
                raise csv.Error("a quote above is not closed")
