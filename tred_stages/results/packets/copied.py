"""The input's tables of truth, which ndlar_flow expects beside the packets."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import chain

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.formats.edepsim.hdf5 import Hdf5Table, open_hdf5
from tred_stages.formats.segments import SLICE_ROWS, SegmentFile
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
    return np.concatenate([rows[name] for rows in file.slices()])


def copy_tables(file: SegmentFile, target: h5py.File, schedule: Schedule) -> None:
    """Copy the tables. Like larnd-sim, give vertices and interactions their event's time."""
    _write(target, "segments", file.own_slices())
    target["segments"].attrs["zbeam"] = True
    times = event_times(file)
    if schedule.separate:
        times = np.rec.fromarrays([schedule.events, schedule.trigger], dtype=_EVENT_TIME)
    for name in _TABLES:
        slices = _slices(file, name)
        if times is not None and (name == "mc_hdr" or (name == "vertices" and schedule.separate)):
            slices = (_dated(rows, times) for rows in slices)
        _write(target, name, slices)


def _slices(file: SegmentFile, name: str) -> Iterator[NDArray[np.void]]:
    """A table in at least one slice, or nothing if the input has no such table."""
    if isinstance(file.table, Hdf5Table):
        with open_hdf5(file.path) as source:
            table = source.get(name)
            if isinstance(table, h5py.Dataset) and table.ndim == 1:
                for first in range(0, max(1, len(table)), SLICE_ROWS):
                    yield table[first : first + SLICE_ROWS]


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
    """The rows with a field `t_event`, which is set for the events that `times` has."""
    if (events := _events(rows)) is None:
        return rows
    if not _is_number(rows, "t_event"):
        names = [name for name in rows.dtype.names or () if name != "t_event"]
        fields = [*((name, rows.dtype[name]) for name in names), ("t_event", np.dtype("f8"))]
        wider = np.zeros(len(rows), fields)
        wider[names] = rows[names]
        rows = wider
    known, first = np.unique(times["event_id"], return_index=True)
    found = np.isin(events, known)
    rows["t_event"][found] = times["t_event"][first[np.searchsorted(known, events[found])]]
    return rows
