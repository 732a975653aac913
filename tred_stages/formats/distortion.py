"""The `.npz` file of a distortion map."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.distortion import DistortionMap
from tred_stages.detector.model import MAX_COORDINATE
from tred_stages.errors import InputError
from tred_stages.formats.arrays import ArrayFile

_ARRAYS = ("x", "y", "z", "displacement", "field")
_MOST_VALUES = 30_000_000  # 215 nodes along each axis
_STRONGEST_FIELD = 10.0  # kV/cm


def read_distortion(path: Path) -> DistortionMap:
    """The map in a file: `x`, `y`, `z`, `displacement`, and `field` if it has one."""
    file = ArrayFile(path)
    nodes = tuple(_nodes(file, axis) for axis in "xyz")
    shape = tuple(map(len, nodes))
    displacement, field = _values(file, "displacement", (*shape, 3)), None
    if "field" in file.names:
        field = _values(file, "field", shape)
        wrong = (field <= 0) | (field > _STRONGEST_FIELD)
        _refuse(path, "field", field, wrong, f"above 0 and at most {_STRONGEST_FIELD:g} kV/cm")
    unread = [name for name in file.names if name not in _ARRAYS]
    notices = tuple(f"{path.name}: the array {name!r:.60} is not read" for name in unread[:5])
    return DistortionMap(nodes, displacement, field, notices)


def _nodes(file: ArrayFile, axis: str) -> NDArray[np.float64]:
    if len(shape := file.shape(axis)) != 1 or shape[0] < 2:
        raise InputError(
            f"{file.path}: '{axis}' must list two or more nodes, not have the shape {shape}"
        )
    nodes = _values(file, axis, shape)
    unsorted = np.diff(nodes, prepend=-np.inf) <= 0
    _refuse(file.path, axis, nodes, unsorted, "sorted, with each node above the one before")
    return nodes


def _values(file: ArrayFile, name: str, shape: tuple[int, ...]) -> NDArray[np.float64]:
    if (found := file.shape(name)) != shape:
        raise InputError(
            f"{file.path}: '{name}' has the shape {found}, but the nodes in x, y and z need {shape}"
        )
    values = np.ascontiguousarray(file.read(name, _MOST_VALUES), np.float64)
    _refuse(file.path, name, values, ~np.isfinite(values), "finite, with no NaN")
    _refuse(file.path, name, values, abs(values) > MAX_COORDINATE, f"within ±{MAX_COORDINATE:g}")
    return values


def _refuse(
    path: Path, name: str, values: NDArray[np.float64], wrong: NDArray[np.bool_], rule: str
) -> None:
    if wrong.any():
        at = [int(index) for index in np.unravel_index(wrong.argmax(), wrong.shape)]
        raise InputError(f"{path}: '{name}' must be {rule}, but {name}{at} is {values[*at]:g}")
