"""The points of a scan, and the table that compares their results."""

from __future__ import annotations

import csv
import io
import itertools
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tred_stages.errors import InputError
from tred_stages.files.digests import value_digest
from tred_stages.results.summary import read_summary
from tred_stages.settings import Settings
from tred_stages.settings.load import load_settings
from tred_stages.settings.schema import flatten

MOST_POINTS = 10_000
_LONGEST_NAME = 200

Row = dict[str, Any]


@dataclass(frozen=True)
class Point:
    """One combination of a scan's values. Without a scan there is one, with no name."""

    name: str
    values: Mapping[str, Any]
    settings: Settings  # with these values, and neither scan nor inputs

    @property
    def described(self) -> dict[str, Any]:
        """The point's settings, as a summary records them."""
        return self.settings.model_dump(mode="json", exclude={"inputs"})


def scan_points(settings: Settings) -> list[Point]:
    """Every distinct combination, the last setting varying fastest."""
    base = settings.model_copy(update={"scan": {}, "inputs": []})
    if not settings.scan:
        return [Point("", {}, base)]
    if (count := math.prod(map(len, settings.scan.values()))) > MOST_POINTS:
        raise InputError(f"scan: {count:,} points are more than the {MOST_POINTS:,} of one run")
    found: dict[str, Point] = {}
    for combination in itertools.product(*settings.scan.values()):
        try:
            chosen = load_settings(base, dict(zip(settings.scan, combination, strict=True)))
        except InputError as error:
            raise InputError(f"scan: {error}") from None
        checked = flatten(chosen.model_dump())
        values = {name: checked[name] for name in settings.scan}
        identity = value_digest({name: value_text(value) for name, value in values.items()})
        found[identity] = Point(_name(values), values, chosen)
    uses = Counter(point.name.casefold() for point in found.values())
    return [
        point
        if uses[point.name.casefold()] == 1 and len(point.name) < _LONGEST_NAME
        else Point(f"{point.name}-{identity[:8]}", point.values, point.settings)
        for identity, point in found.items()
    ]


def value_text(value: Any) -> str:
    """A setting's value as a user would write it."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(value_text, value))}]"
    if isinstance(value, bool) or value is None:
        return {True: "true", False: "false", None: "null"}[value]
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def scan_row(point: Point, folder: Path) -> Row:
    """The row of one input at one point."""
    summary = read_summary(folder)
    return {
        "input": folder.name,
        **point.values,
        **{name: summary[name] for name in ("events", "hits", "regions") if name in summary},
        **{name: summary["electrons"][name] for name in ("arrived", "induced", "in_hits")},
        "folder": f"{point.name}/{folder.name}",
    }


def columns(rows: Sequence[Row]) -> list[str]:
    """The names of a table's columns. Only wires have `regions`."""
    return list(dict.fromkeys(name for row in rows for name in row))


def table_text(rows: Sequence[Row]) -> str:
    """Rows as CSV."""
    text = io.StringIO()
    writer = csv.DictWriter(text, columns(rows), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def _cell(value: Any) -> str:
    # A spreadsheet would take such a text for a formula.
    formula = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if formula else value_text(value)


def _name(values: Mapping[str, Any]) -> str:
    """A folder's name that needs no quoting, whatever the order in which the scan was written."""

    def word(value: Any) -> str:
        if isinstance(value, list | tuple):
            return "+".join(map(word, value))
        text = value.name if isinstance(value, Path) else value_text(value)
        return re.sub(r"[^A-Za-z0-9.+-]", "_", text)

    return ",".join(f"{name}={word(values[name])}" for name in sorted(values))[:_LONGEST_NAME]
