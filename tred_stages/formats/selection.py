"""When a file's events start, and which of its rows the settings leave to simulate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.settings import Settings
from tred_stages.settings.export import ExportSettings

NEUTRON = 2112  # its PDG code
# An event belongs to a spill if its first deposit comes this long before or after it, at most.
_EARLY, _LATE = 100.0, 1e4  # µs


@dataclass(frozen=True)
class Selection:
    """The settings that choose rows, and how they are read. By default all are taken."""

    max_events: int | None = None
    max_delay: float | None = None  # µs
    clock: tuple[str, float, float] | None = None  # with `max_delay`: see `event_clock`
    dune_converter: bool = False
    neutrons: bool = False  # whether they are simulated

    @classmethod
    def of(cls, settings: Settings) -> Selection:
        """The selection that settings ask for.

        It holds only what matters, as it enters cache keys.
        """
        events, delay = settings.transport.max_events, settings.transport.max_delay
        clock = None if delay is None else event_clock(settings.export)
        neutrons = NEUTRON not in settings.transport.skip_pdg
        return cls(events, delay, clock, settings.transport.dune_converter, neutrons)


def event_clock(export: ExportSettings) -> tuple[str, float, float]:
    """The kind of events, the period of spills and the spacing of separate events."""
    return export.events, export.spill_period, export.event_spacing


@dataclass(frozen=True)
class Events:
    """All events of a file, in ascending order of their numbers."""

    numbers: NDArray[np.int64]
    first: NDArray[np.float64]  # µs, the earliest deposit; infinite if all its times are absurd
    rows: NDArray[np.int64]  # how many rows each event has
    stop: NDArray[np.int64]  # the row after its last

    @classmethod
    def merged(cls, numbers: NDArray[Any], *columns: NDArray[Any]) -> Events:
        """The events, from columns in which an event may stand any number of times."""
        order = np.argsort(numbers, kind="stable")
        distinct, at = np.unique(numbers[order], return_index=True)
        joins = zip((np.minimum, np.add, np.maximum), columns, strict=True)
        return cls(distinct, *(join.reduceat(column[order], at) for join, column in joins))

    def spills(self, kind: str, period: float, spacing: float) -> NDArray[np.float64] | None:
        """When each event's spill begins, µs. None if the events are separate, and start at 0."""
        timed = np.isfinite(self.first)
        late = self.first[timed] > min(period, spacing) / 2
        if kind == "separate" or (kind == "auto" and not (late.any() and late.mean() >= 0.5)):
            return None
        first = np.where(timed, self.first, 0)
        beat = np.floor((first + _EARLY) / period) * period
        return np.where(first - beat > _LATE, first, beat)
