"""When each event happens on the packets' clock."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.formats.segments import SegmentFile
from tred_stages.formats.selection import event_clock
from tred_stages.settings.export import ExportSettings


@dataclass(frozen=True)
class Schedule:
    """When each event happens, in ascending order of the events' numbers. Times are in µs."""

    separate: bool
    events: NDArray[np.int64]
    shift: NDArray[np.float64]  # from the input's clock to the packets'
    trigger: NDArray[np.float64]  # on the packets' clock
    notices: tuple[str, ...] = ()
    invented: bool = False  # the input does not say when its events happen

    @property
    def start(self) -> NDArray[np.float64]:
        """When each event starts on the input's clock."""
        return self.trigger - self.shift

    def place(self, events: NDArray[Any]) -> NDArray[np.intp]:
        """The position of each of `events` in this schedule's arrays."""
        return np.searchsorted(self.events, events.astype(np.int64))


@dataclass(frozen=True)
class Triggers:
    """The trigger packets."""

    cycle: NDArray[np.int64]  # of the packets' clock, since its start
    event: NDArray[np.int64]
    io_group: NDArray[np.uint8]

    @classmethod
    def of_beam(cls, schedule: Schedule, clock: float, io_group: int) -> Triggers:
        """A trigger on one io group at each event's start. Events that start together share it."""
        cycles, owners = np.unique(np.rint(schedule.trigger / clock).astype(np.int64), True)
        return cls(cycles, schedule.events[owners], np.full(len(cycles), io_group, np.uint8))


def schedule(
    file: SegmentFile, vertices: NDArray[np.void] | None, settings: ExportSettings
) -> Schedule:
    """When each event of an input happens. `vertices` has the fields `event_id` and `t_event`."""
    every = file.events
    chosen = file.takes(every.numbers) & np.isfinite(every.first)
    events = every.numbers[chosen]
    if (spills := every.spills(*event_clock(settings))) is not None:
        starts = spills[chosen]
        notices = tuple(_spill_notices(starts, settings.spill_period))
        return Schedule(False, events, np.zeros_like(starts), starts, notices)

    if vertices is not None:
        listed, starts = _earliest(vertices["event_id"], vertices["t_event"])
        # An earlier simulation has given these events their times: keep them.
        ordered = np.isfinite(starts).all() and (np.diff(starts, prepend=0) > 0).all()
        if file.table.drifted and ordered and np.isin(events, listed).all():
            return Schedule(True, listed, starts, starts)
        events = np.union1d(events, listed)
    # Half a spacing keeps events away from the clock's restarts, where ndlar_flow drops packets.
    starts = (np.arange(len(events)) + 0.5) * settings.event_spacing
    return Schedule(True, events, starts, starts, invented=True)


def _spill_notices(starts: NDArray[np.float64], period: float) -> Iterator[str]:
    if off_beat := np.count_nonzero(starts != np.round(starts / period) * period):
        yield (
            f"packets: {off_beat} of {len(starts)} events do not begin at a multiple of "
            f"export.spill_period, {period:g} µs; their trigger is at their first deposit"
        )
    if shared := len(starts) - len(np.unique(starts)):
        yield (
            f"packets: {shared} of {len(starts)} events begin with another one and share its "
            "trigger, so ndlar_flow will take them for one spill"
        )


def _earliest(
    event: NDArray[np.int64], time: NDArray[np.float64]
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    events, inverse = np.unique(event, return_inverse=True)
    first = np.full(len(events), np.inf)
    np.fmin.at(first, inverse, time)
    return events, first
