"""The hits that ndlar_flow and module0_flow reconstruct from LArPix packets."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.formats.hits.table import HitFile, read_fields
from tred_stages.formats.larndsim.packets import HIT_LEAD

NDLAR_HITS, MODULE0_HITS = "charge/calib_prompt_hits", "charge/hits"
# The gains, in mV/ke, that the two programs assume. Neither records its gain in its files.
NDLAR_GAIN, _MODULE0_GAIN = 4.522, 4.0
_CLOCK = 0.1  # µs, unless the file says otherwise
_NO_TRIGGER = 0  # the type of a start time that is only the event's first hit


def ndlar_flow_hits(path: Path, file: h5py.File) -> HitFile:
    """Prompt hits: one for each packet, in cm, clock cycles and thousands of electrons."""
    needed = "x", "y", "z", "t_drift", "Q", "io_group"
    rows = read_fields(file, f"{NDLAR_HITS}/data", *needed, optional="is_disabled")
    event, _, timed = _events(file, NDLAR_HITS, len(rows))
    faults = _faults(event, rows, "x", "y", "z", "t_drift", "Q")
    if "is_disabled" in (rows.dtype.names or ()):
        faults["on disabled channels"] = rows["is_disabled"].astype(bool)
    kept, notices = _without(faults)
    rows = rows[kept]
    cycles = rows["t_drift"].astype(np.float64)
    # An io group reads one anode, which is where its hits would be after no drift.
    anode = np.zeros(len(rows))
    for group in np.unique(rows["io_group"]):
        own = rows["io_group"] == group
        x, t = rows["x"][own], cycles[own]
        anode[own] = np.polyfit(t, x, 1)[1] if np.ptp(t) else x
    return HitFile(
        path,
        "hits (ndlar_flow)",
        event[kept],
        rows["y"].astype(np.float64),
        rows["z"].astype(np.float64),
        cycles * _clock(file) + HIT_LEAD,
        rows["Q"].astype(np.float64) * 1e3,
        timed[kept],
        anode=anode,
        left_out=int((~kept).sum()),
        notices=notices,
        gain=NDLAR_GAIN,
        **_conditions(file),
    )


def module0_flow_hits(path: Path, file: h5py.File) -> HitFile:
    """Hits in mm, clock cycles and mV. The drift is along its z, so its x is our z."""
    rows = read_fields(file, f"{MODULE0_HITS}/data", "px", "py", "ts", "q", "iogroup")
    event, start, timed = _events(file, MODULE0_HITS, len(rows))
    kept, notices = _without(_faults(event, rows, "px", "py", "ts", "q"))
    rows, disabled = rows[kept], None
    if (name := "disabled_channels/xy/data") in file:
        off = read_fields(file, name, "x", "y")
        disabled = np.column_stack([off["y"], off["x"]]).astype(np.float64) / 10
    return HitFile(
        path,
        "hits (module0_flow)",
        event[kept],
        rows["py"].astype(np.float64) / 10,
        rows["px"].astype(np.float64) / 10,
        (rows["ts"] - start[kept]) * _clock(file) + HIT_LEAD,
        rows["q"].astype(np.float64) / _MODULE0_GAIN * 1e3,
        timed[kept],
        tpc=rows["iogroup"].astype(np.int64) - 1,
        centred=True,
        disabled=disabled,
        left_out=int((~kept).sum()),
        notices=notices,
        gain=_MODULE0_GAIN,
        gain_is_known=True,
        **_conditions(file),
    )


def _events(
    file: h5py.File, hits: str, count: int
) -> tuple[NDArray[np.int64], NDArray[np.float64], NDArray[np.bool_]]:
    """Each hit's event or -1, that event's start in clock cycles, and whether a trigger gave it."""
    events = read_fields(file, "charge/events/data", "id", "ts_start")
    start, timed = events["ts_start"].astype(np.float64), np.zeros(len(events), bool)
    if (name := "combined/t0/data") in file:
        times = read_fields(file, name, "ts", "type")
        own, row = _links(file, "combined/t0", len(events), len(times))
        start[own], timed[own] = times["ts"][row], times["type"][row] != _NO_TRIGGER
    own, row = _links(file, hits, len(events), count)
    event = np.full(count, -1)
    event[row] = own
    # The last entry serves the hits of no event.
    numbers = np.append(events["id"].astype(np.int64), -1)
    return numbers[event], np.append(start, 0)[event], np.append(timed, False)[event]


def _links(file: h5py.File, target: str, events: int, rows: int) -> NDArray[np.int64]:
    """The links [2, n] from rows of the events to the rows of `target` that belong to them."""
    name = f"charge/events/ref/{target}/ref"
    if name not in file:
        raise InputError(f"{file.filename}: has no '{name}', which links events to {target}")
    links = file[name][:].astype(np.int64).reshape(-1, 2)
    if ((links < 0) | (links >= (events, rows))).any():
        raise InputError(f"{file.filename}: '{name}' points to rows that the file does not have")
    return links.T


def _faults(event: NDArray[np.int64], rows: NDArray[Any], *names: str) -> dict[str, NDArray[Any]]:
    """The hits that cannot be used, by cause. A channel that flow's geometry lacks lies at NaN."""
    finite = np.all([np.isfinite(rows[name]) for name in names], 0)
    return {"in no event": event < 0, "without a position or charge": ~finite}


def _without(faults: dict[str, NDArray[Any]]) -> tuple[NDArray[np.bool_], tuple[str, ...]]:
    """The rows that have no fault, and a notice for each fault that occurs."""
    found = {cause: bad.sum() for cause, bad in faults.items() if bad.any()}
    notices = tuple(f"hits {cause} are left out: {count:,}" for cause, count in found.items())
    return ~np.any([*faults.values()], 0), notices


def _clock(file: h5py.File) -> float:
    return _recorded(file, "run_info", "crs_ticks") or _CLOCK


def _conditions(file: h5py.File) -> dict[str, Any]:
    """The run's conditions as fields of `HitFile`. Flow records them in kV/mm and mm/µs."""
    field, speed = _recorded(file, "run_info", "e_field"), _recorded(file, "lar_info", "v_drift")
    return {
        "field": field and float(f"{field * 10:.6g}"),
        "speed": speed and speed / 10,
        "simulated": bool(_recorded(file, "run_info", "is_mc")),
    }


def _recorded(file: h5py.File, group: str, name: str) -> float | None:
    """An attribute that is a number above zero, or the mean of its values for each module."""
    if group not in file or name not in file[group].attrs:
        return None
    given = file[group].attrs[name]
    try:
        values = np.asarray(given, np.float64)
    except TypeError, ValueError:
        raise InputError(f"{file.filename}: '{name}' of '{group}' is no number: {given}") from None
    return float(values.mean()) if values.size and 0 < values.mean() < np.inf else None
