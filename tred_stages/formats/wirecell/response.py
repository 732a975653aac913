"""Wire-Cell's field responses: for each plane, the current of electrons on a row of paths."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.wires.geometry import COLLECTION, VIEWS
from tred_stages.errors import InputError
from tred_stages.formats.wirecell.json_file import CM, MICROSECOND, Arrays, parsed, wirecell_file

_SUFFIXES = (".json", ".bz2", ".gz", ".xz")
# In electrons, what a wire may net: at most on any path, and at most over its own pitch.
_MOST_ON_PATH, _MOST_ON_PITCH = 1.5, 1.1
_LEAST_COLLECTED = 0.6  # by all planes together; shorted wires lose up to 0.3
_NEARLY = 0.1


@dataclass(frozen=True)
class WireResponseFile:
    """The response of each view, with the grid that it was made for."""

    tables: tuple[NDArray[np.float64], ...]  # [a, ticks] charge per tick, as `FieldResponse.table`
    sub_cells: tuple[int, ...]
    tick: float  # µs
    plane: float  # cm from the collection wires
    speed: float  # cm/µs
    heights: NDArray[np.float64]  # of each view, cm from the last

    @property
    def nets(self) -> NDArray[np.float64]:
        """The net charge that a wire of each view keeps of an electron above it."""
        return np.array([self._gathered(view)[-1] for view in range(len(VIEWS))])

    @property
    def collector(self) -> int:
        """The view that keeps the most charge; of nearly equal ones, the last."""
        return int(np.flatnonzero(self.nets > self.nets.max() - _NEARLY / 2)[-1])

    @property
    def arrival(self) -> float:
        """The time in µs after which the collecting view has half of its charge."""
        gathered = self._gathered(self.collector)
        return float((gathered > gathered[-1] / 2).argmax() + 0.5) * self.tick

    def _gathered(self, view: int) -> NDArray[np.float64]:
        """A wire's charge after each tick, for electrons spread over its own pitch."""
        return self.tables[view][: self.sub_cells[view] // 2].mean(0).cumsum()

    def plane_for(self, speed: float) -> float:
        """The distance from which electrons of this speed arrive when the file's do, in cm."""
        return self.arrival * speed + float(self.heights[self.collector])

    def collection_notices(self) -> list[str]:
        """A sentence if the last plane does not take each electron, once."""
        if np.allclose(self.nets, np.eye(len(VIEWS))[COLLECTION], rtol=0, atol=_NEARLY):
            return []
        u, v, w = (round(net, 2) + 0.0 for net in self.nets)
        return [
            f"an electron nets {u:g} on U, {v:g} on V and {w:g} on W, not 0, 0 and 1; the ledger "
            f"counts plane {VIEWS[self.collector]} as the one that collects"
        ]


def is_wire_response(path: Path) -> bool:
    """Whether a response file is named as Wire-Cell's are, and not as a table for pixels."""
    return path.suffix.lower() in _SUFFIXES


def read_wire_response(path: Path, cache: Path | None = None) -> WireResponseFile:
    """Read a file. A collected electron's charge comes out positive."""
    return _response(parsed(path, _parse, cache))


def _response(arrays: Arrays) -> WireResponseFile:
    tables, sub_cells = tuple(arrays[view] for view in VIEWS), tuple(arrays["sub_cells"].tolist())
    tick, plane, speed = arrays["grid"].tolist()
    return WireResponseFile(tables, sub_cells, tick, plane, speed, arrays["heights"])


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
        sub_cells, tables, sums = zip(*(_table(path, plane) for plane in planes), strict=True)
        tables = tuple(table * -period for table in tables)
        heights = np.array([plane["location"] - planes[-1]["location"] for plane in planes]) / CM
    arrays = dict(zip(VIEWS, tables, strict=True))
    arrays |= {"sub_cells": np.array(sub_cells), "grid": grid, "heights": heights}
    _check_charge(path, _response(arrays).nets, -period * min(sums))
    return arrays


def _check_charge(path: Path, nets: NDArray[np.float64], most: float) -> None:
    """Refuse currents that are not those of one electron."""
    if most > _MOST_ON_PATH or nets.max() > _MOST_ON_PITCH:
        raise InputError(
            f"{path}: one electron leaves up to {most:.3g} electrons on a wire, so the currents "
            "are normalised too high; they must be those of one electron, in electrons per ns"
        )
    if nets.clip(0).sum() < _LEAST_COLLECTED:
        largest = nets[np.abs(nets).argmax()]
        raise InputError(
            f"{path}: no plane collects: an electron above a wire induces {-largest:.3g} on it, "
            "not -1; are the currents in electrons per ns?"
        )


def _table(path: Path, plane: dict[str, Any]) -> tuple[int, NDArray[np.float64], float]:
    """Sub-cells per pitch, the current [a, ticks] at their centres, and a path's lowest sum.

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
    return 2 * (starts - 1), cells[len(cells) // 2 :], current.sum(1).min()
