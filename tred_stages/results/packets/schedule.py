"""When each event happens on the packets' clock."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.formats.segments import SegmentFile
from tred_stages.settings.export import ExportSettings

# An event belongs to a spill if its first deposit comes this long before or after it, at most.
_EARLY, _LATE = 100.0, 1e4  # µs


@dataclass(frozen=True)
class Schedule:
    """Per event, in ascending order of their numbers. Times are in µs."""

    separate: bool
    events: NDArray[np.int64]
    shift: NDArray[np.float64]  # from the input's clock to the packets'
    trigger: NDArray[np.float64]  # on the packets' clock
    notices: tuple[str, ...] = ()
    invented: bool = False  # the input does not say when its events happen

    def place(self, events: NDArray[Any]) -> NDArray[np.intp]:
        """The position of each of these events."""
        return np.searchsorted(self.events, events.astype(np.int64))


def schedule(
    file: SegmentFile, vertices: NDArray[np.void] | None, settings: ExportSettings
) -> Schedule:
    """The events of a file. `vertices` has the fields `event_id` and `t_event`."""
    parts = [_earliest(rows["event"], rows["t0"]) for rows in file.slices()]
    events, first = _earliest(*map(np.concatenate, zip(*parts, strict=True)))
    late = first > min(settings.spill_period, settings.event_spacing) / 2
    looks_absolute = late.any() and late.mean() >= 0.5
    if settings.events == "spills" or (settings.events == "auto" and looks_absolute):
        return _spills(events, first, settings.spill_period)

    if vertices is not None:
        listed, starts = _earliest(vertices["event_id"], vertices["t_event"])
        # An earlier simulation has given these events their times: keep them.
        ordered = np.isfinite(starts).all() and (np.diff(starts, prepend=0) > 0).all()
        if file.table.drifted and ordered and np.isin(events, listed).all():
            return Schedule(True, listed, starts, starts)
        events = np.union1d(events, listed)
    # The half keeps events off the clock's restarts, where ndlar_flow drops packets.
    starts = (np.arange(len(events)) + 0.5) * settings.event_spacing
    return Schedule(True, events, starts, starts, invented=True)


def _spills(events: NDArray[np.int64], first: NDArray[np.float64], period: float) -> Schedule:
    spill = np.floor((first + _EARLY) / period) * period
    off_beat = first - spill > _LATE
    notice = (
        f"packets: {off_beat.sum()} of {len(events)} events do not begin at a multiple of "
        f"export.spill_period, {period:g} µs; their trigger is at their first deposit"
    )
    trigger = np.where(off_beat, first, spill)
    return Schedule(False, events, first * 0, trigger, (notice,) if off_beat.any() else ())


def _earliest(
    event: NDArray[np.int64], time: NDArray[np.float64]
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    events, inverse = np.unique(event, return_inverse=True)
    first = np.full(len(events), np.inf)
    np.fmin.at(first, inverse, time)
    return events, first
