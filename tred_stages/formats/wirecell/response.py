"""Wire-Cell's field responses: for each plane, the current of electrons on a row of paths."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.wires.geometry import COLLECTION, VIEWS
from tred_stages.errors import InputError
from tred_stages.formats.wirecell.json_file import CM, MICROSECOND, Arrays, parsed, wirecell_file

_SUFFIXES = (".json", ".bz2", ".gz")


@dataclass(frozen=True)
class WireResponseFile:
    """The response of each view, with the grid that it was made for."""

    tables: tuple[NDArray[np.float64], ...]  # [a, ticks] charge per tick, as `FieldResponse.table`
    sub_cells: tuple[int, ...]
    tick: float  # µs
    plane: float  # cm from the collection wires
    speed: float  # cm/µs


def is_wire_response(path: Path) -> bool:
    """Whether a response file is named as Wire-Cell's are, and not as a table for pixels."""
    return path.suffix.lower() in _SUFFIXES


def read_wire_response(path: Path, cache: Path | None = None) -> WireResponseFile:
    """Read a file. A collected electron's charge comes out positive."""
    arrays = parsed(path, _parse, cache)
    tick, plane, speed = arrays["grid"].tolist()
    tables = tuple(arrays[view] for view in VIEWS)
    return WireResponseFile(tables, tuple(arrays["sub_cells"].tolist()), tick, plane, speed)


def view_table(path: Path, view: int, cache: Path | None) -> tuple[NDArray[np.float64], float]:
    """One view's charge per tick, and that tick."""
    file = read_wire_response(path, cache)
    return file.tables[view], file.tick


def _parse(path: Path) -> Arrays:
    with wirecell_file(path, "field response") as tree:
        response = tree["FieldResponse"]
        planes = [entry["PlaneResponse"] for entry in response["planes"]]
        if len(planes) != len(VIEWS):
            raise InputError(
                f"{path}: the response has {len(planes)} planes, but each face of the detector "
                f"has {len(VIEWS)}"
            )
        planes.sort(key=lambda plane: plane["planeid"])
        period, speed = float(response["period"]), float(response["speed"]) * MICROSECOND / CM
        # Files give 99.999 ns for 100, which would not divide a sample.
        tick = float(f"{period / MICROSECOND:.4g}")
        distance = (response["origin"] - planes[COLLECTION]["location"]) / CM
        # A table that starts late is one that starts at time 0, nearer to the wires.
        grid = np.array([tick, distance - response.get("tstart", 0) / MICROSECOND * speed, speed])
        if not (np.isfinite(grid) & (grid > 0)).all():
            raise InputError(f"{path}: 'period', 'speed' and 'origin' must be positive")
        sub_cells, tables = zip(*(_table(path, plane) for plane in planes), strict=True)
        tables = tuple(table * -period for table in tables)
    own = tables[COLLECTION][: sub_cells[COLLECTION] // 2].sum(1).mean()
    if not 0.9 < own < 1.1:
        raise InputError(
            f"{path}: an electron above a wire of the last plane induces {-own:.3g} on it, not -1; "
            "is that the collection plane, and are the currents in electrons per ns?"
        )
    return {"grid": grid, "sub_cells": np.array(sub_cells), **dict(zip(VIEWS, tables, strict=True))}


def _table(path: Path, plane: dict[str, Any]) -> tuple[int, NDArray[np.float64]]:
    """Sub-cells per pitch, and the current [a, ticks] at their centres.

    Paths start on the edges of the sub-cells, over the lower half of each wire's region.
    """
    paths = [entry["PathResponse"] for entry in plane["paths"]]
    place = np.array([each["pitchpos"] for each in paths], float) / np.float64(plane["pitch"])
    current = np.array([each["current"]["array"]["elements"] for each in paths], float)
    if current.ndim != 2 or not (np.isfinite(current).all() and np.isfinite(place).all()):
        raise InputError(f"{path}: plane {plane['planeid']} lacks paths, or holds NaN or infinity")
    order = np.argsort(place, kind="stable")
    reach = max(0, round(place.max()))
    wires, starts = 2 * reach + 1, len(paths) // (2 * reach + 1)
    regular = starts > 1 and wires * starts == len(paths)
    if regular:
        expected = np.arange(-reach, reach + 1)[:, None] + np.linspace(-0.5, 0, starts)
        regular = np.allclose(place[order], expected.ravel(), rtol=0, atol=0.01)
    if not regular:
        raise InputError(
            f"{path}: the paths of plane {plane['planeid']} do not start in equal steps from "
            "-0.5 to 0 pitches of each wire, for as many wires on either side"
        )
    edges = current[order].reshape(wires, starts, -1)
    lower = (edges[:, :-1] + edges[:, 1:]) / 2
    # The upper half of wire n's region is the lower half of wire -n's, reversed.
    cells = np.concatenate([lower, lower[::-1, ::-1]], 1).reshape(-1, current.shape[1])
    return 2 * (starts - 1), cells[len(cells) // 2 :]
