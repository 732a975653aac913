"""The input's tables of truth, which ndlar_flow expects beside the packets."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.formats.segments import SegmentFile
from tred_stages.formats.table import IDS
from tred_stages.results.folder import append
from tred_stages.results.packets.schedule import Schedule

_TABLES = ("trajectories", "vertices", "mc_hdr", "mc_stack")
_EVENT_TIME = np.dtype([("event_id", "i8"), ("t_event", "f8")])


def event_times(file: SegmentFile) -> NDArray[np.void] | None:
    """`event_id` and `t_event` of each vertex; the time is 0 where the file has none."""
    parts = []
    for rows in _slices(file, "vertices"):
        if (events := _events(rows)) is None:
            return None
        parts.append(np.zeros(len(rows), _EVENT_TIME))
        parts[-1]["event_id"] = events
        if _is_number(rows, "t_event"):
            parts[-1]["t_event"] = rows["t_event"]
    return np.concatenate(parts) if parts else None


def trajectory_ids(file: SegmentFile) -> NDArray[np.int64]:
    """Each row's trajectory: the number that is unique in the file, if there is one."""
    name = "file_traj_id" if "file_traj_id" in file.table.names else "traj_id"
    found = np.zeros(len(file), np.int64)
    for rows in file.slices():
        found[rows["row"]] = rows[name]
    return found


def copy_tables(
    file: SegmentFile, segments: Iterable[NDArray[np.void]], target: h5py.File, schedule: Schedule
) -> None:
    """Write `segments` and the input's other tables of truth into the packet file `target`.

    As in larnd-sim, vertices and interactions are given their event's time.
    """
    _write(target, "segments", segments)
    target["segments"].attrs["zbeam"] = True
    times = event_times(file)
    if schedule.separate:
        times = np.rec.fromarrays([schedule.events, schedule.trigger], dtype=_EVENT_TIME)
    for name in _TABLES:
        slices = _slices(file, name)
        if times is not None and (name == "mc_hdr" or (name == "vertices" and schedule.separate)):
            slices = (_dated(rows, times) for rows in slices)
        _write(target, name, slices)


def with_fields(rows: NDArray[np.void], fields: Mapping[str, NDArray[Any]]) -> NDArray[np.void]:
    """A copy of `rows` with the values in `fields`.

    A field that is missing or of another type is made anew.
    """
    kinds = {name: rows.dtype[name] for name in rows.dtype.names or ()}
    new = {name: v.dtype for name, v in fields.items() if not _holds(kinds.get(name), v.dtype)}
    result = np.zeros(len(rows), list((kinds | new).items()) if new else rows.dtype)
    for name in kinds | new:
        result[name] = fields[name] if name in fields else rows[name]
    return result


def _holds(kind: np.dtype[Any] | None, wanted: np.dtype[Any]) -> bool:
    return (
        kind is not None and kind.itemsize >= 4 and kind.kind in "f" + "iu" * (wanted.kind != "f")
    )


def _slices(file: SegmentFile, name: str) -> Iterator[NDArray[np.void]]:
    """A table's rows of the selected events, or nothing if the input has no such table."""
    for rows in file.table.beside(name):
        events = _events(rows)
        yield rows if events is None else rows[file.takes(events)]


def _write(target: h5py.File, name: str, slices: Iterable[NDArray[np.void]]) -> None:
    rest = iter(slices)
    if (first := next(rest, None)) is not None:
        dataset = target.create_dataset(name, (0,), first.dtype, maxshape=(None,), chunks=(1024,))
        for rows in chain([first], rest):
            append(dataset, rows)


def _is_number(rows: NDArray[np.void], field: str) -> bool:
    return field in (rows.dtype.names or ()) and rows.dtype[field].kind in "fiu"


def _events(rows: NDArray[np.void]) -> NDArray[np.int64] | None:
    return next((rows[n].astype(np.int64) for n in IDS["event"] if _is_number(rows, n)), None)


def _dated(rows: NDArray[np.void], times: NDArray[np.void]) -> NDArray[np.void]:
    """The rows with a field `t_event`, which is set for the events in `times`."""
    if (events := _events(rows)) is None:
        return rows
    dates = rows["t_event"].astype("f8") if _is_number(rows, "t_event") else np.zeros(len(rows))
    known, first = np.unique(times["event_id"], return_index=True)
    found = np.isin(events, known)
    dates[found] = times["t_event"][first[np.searchsorted(known, events[found])]]
    return with_fields(rows, {"t_event": dates})
