"""The points of a scan or of variations, and the table that compares their results."""

import csv
import io
import itertools
import json
import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from tred_stages.errors import InputError
from tred_stages.files.digests import value_digest
from tred_stages.results.pixels.calibration import CALIBRATED
from tred_stages.results.summary import read_summary
from tred_stages.results.variations import nominal_points
from tred_stages.settings import Settings
from tred_stages.settings.load import load_settings
from tred_stages.settings.schema import flatten
from tred_stages.settings.variations import NOMINAL

MOST_POINTS = 10_000
_LONGEST_NAME = 200

Row = dict[str, Any]


@dataclass(frozen=True)
class Point:
    """One variation at one combination of a scan's values. A plain run has one, with no name."""

    name: str
    values: Mapping[str, Any]  # of the scanned settings
    settings: Settings  # with all the point's changes, and no scan, variations or inputs
    variation: str = NOMINAL
    # The nominal values of the calibration's constants that the point changes, as in JSON.
    nominal: Mapping[str, Any] = field(default_factory=dict)

    @property
    def described(self) -> dict[str, Any]:
        """The point's settings, as a summary records them."""
        return self.settings.model_dump(mode="json", exclude={"inputs"})


def scan_points(settings: Settings) -> list[Point]:
    """Every distinct combination, the last setting varying fastest, each with every variation."""
    base = settings.plain().model_copy(update={"inputs": []})
    if not settings.has_points:
        return [Point("", {}, base)]
    _check_points(settings)
    nominal = flatten(base.model_dump(mode="json"))
    found: dict[str, Point] = {}
    for combination in itertools.product(*settings.scan.values()):
        scanned = dict(zip(settings.scan, combination, strict=True))
        for variation, changes in {NOMINAL: {}, **settings.variations}.items():
            try:
                chosen = load_settings(base, scanned | changes)
            except InputError as error:
                origin = f"variations: {variation}" if changes else "scan"
                raise InputError(f"{origin}: {error}") from None
            checked, own = flatten(chosen.model_dump()), flatten(chosen.model_dump(mode="json"))
            values = {name: checked[name] for name in settings.scan}
            naming = values | ({"variation": variation} if settings.variations else {})
            identity = value_digest({name: value_text(value) for name, value in naming.items()})
            assumed = {name: nominal[name] for name in CALIBRATED if own[name] != nominal[name]}
            found[identity] = Point(_name(naming), values, chosen, variation, assumed)
    uses = Counter(point.name.casefold() for point in found.values())
    return [
        point
        if uses[point.name.casefold()] == 1 and len(point.name) < _LONGEST_NAME
        else replace(point, name=f"{point.name}-{identity[:8]}")
        for identity, point in found.items()
    ]


def _check_points(settings: Settings) -> None:
    """Refuse too many points, and a variation that would undo the scan."""
    count = math.prod(map(len, settings.scan.values())) * (1 + len(settings.variations))
    if count > MOST_POINTS:
        origin = "scan" if settings.scan else "variations"
        raise InputError(f"{origin}: {count:,} points are more than the {MOST_POINTS:,} of one run")
    for variation, changes in settings.variations.items():
        if both := [name for name in changes if name in settings.scan]:
            raise InputError(
                f"variations: {variation}: {both[0]} is also in the scan; give it in only one"
            )


def value_text(value: Any) -> str:
    """A setting's value as a user would write it."""
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(value_text, value))}]"
    if isinstance(value, bool) or value is None:
        return {True: "true", False: "false", None: "null"}[value]
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def scan_row(point: Point, folder: Path) -> Row:
    """The row of one input at one point."""
    summary, assumed = read_summary(folder), json.dumps(point.nominal)
    return {
        "input": folder.name,
        **point.values,
        **{name: summary[name] for name in ("events", "hits", "regions") if name in summary},
        **{name: summary["electrons"][name] for name in ("arrived", "induced", "in_hits")},
        "folder": f"{point.name}/{folder.name}",
        "variation": point.variation,
        "energy": "" if "regions" in summary else _energy(folder, summary["key"], assumed),
    }


@lru_cache(MOST_POINTS)
def _energy(folder: Path, key: str, assumed: str) -> float | str:
    """The MeV that a point's hits stand for at the nominal constants; empty if those do not suit.

    `key` and `assumed` tell the cache one result in `folder` from another.
    """
    try:
        return float(sum(points["energy"].sum() for points in nominal_points(folder)))
    except InputError as error:
        print(f"note: {folder} has no energy at the nominal constants: {error}")
        return ""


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
