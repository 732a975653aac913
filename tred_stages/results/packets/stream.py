"""Hits, triggers and the clock's restarts, merged into slices of packets in order of time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.formats.larndsim.geometry import ChannelMap
from tred_stages.formats.larndsim.packets import SECOND, Format, Kind
from tred_stages.results.packets.schedule import Schedule, Triggers
from tred_stages.results.packets.sources import list_sources, no_sources
from tred_stages.settings import Settings

SLICE_BYTES = 2**26
_SLICE_ROWS = 2**20
_TRUTH_ROW_BYTES = 160  # with the temporaries of sorting it
# The clock restarts every second. A gap between events that is longer than this (more than a file
# of a thousand spills) gets only one restart.
_LONGEST_SILENCE = 2000  # s
# Some versions of ndlar_flow of 2026 search for a second in which an io group has over 30 timestamp
# packets, and never return if one group has none. So each group opens the file with this many.
_OPENING_TIMESTAMPS = 31


@dataclass(frozen=True)
class Slice:
    """Consecutive packets. `sources` and `hit_rows` have one row for each packet."""

    packets: NDArray[np.void]
    sources: NDArray[np.void]
    hit_rows: NDArray[np.int64]  # in `hits`, or -1
    progress: float


class PacketStream:
    """The packets of one `hits.h5`. It keeps a few integers per hit, and reads hits in slices.

    An item is a restart, a trigger or a hit, and they are numbered in that order.
    """

    def __init__(
        self,
        file: h5py.File,
        channels: ChannelMap,
        form: Format,
        schedule: Schedule,
        trajectories: NDArray[np.int64] | None,
        settings: Settings,
        of_light: Triggers | None = None,
    ) -> None:
        """`trajectories` has one per row of the input; without it, no sources are listed.

        The triggers `of_light` take the place of the beam's.
        """
        clock, width = settings.readout.clock, settings.export.sources
        self._file, self._channels, self._width = file, channels, width
        self._form, self._trajectories = form, trajectories
        self._period = period = round(SECOND / clock)
        shift = np.rint(schedule.shift / clock).astype(np.int64)
        hits = np.zeros(len(file["hits"]), np.int64)
        groups, events = np.zeros(len(hits), np.uint8), np.zeros_like(hits)
        for span, rows in _slices(file["hits"]):
            hits[span] = np.rint((rows["t"] - settings.export.timestamp_offset) / clock)
            hits[span] += shift[schedule.place(rows["event_id"])]
            events[span] = rows["event_id"]
            groups[span] = self._addresses(rows)["io_group"]
        wired = groups > 0
        self.unwired = int((~wired).sum())  # hits on pixels without a channel

        fired = of_light or Triggers.of_beam(schedule, clock, channels.io_groups[0])
        triggers, self._trigger_groups = fired.cycle, fired.io_group
        seconds = np.unique(np.concatenate([[0], triggers // period, hits // period]))
        # Packets have no negative times.
        self.lead_seconds = -int(seconds[0])
        silent = np.diff(seconds) > _LONGEST_SILENCE
        self.silences = int(silent.sum())
        spans = zip(np.where(silent, seconds[1:], seconds[:-1] + 1), seconds[1:] + 1, strict=True)
        restarts = np.concatenate([seconds[:0], *(np.arange(*span) for span in spans)]) * period

        self._cycles = np.concatenate([restarts, triggers, hits]) + self.lead_seconds * period
        self._first_trigger, self._first_hit = len(restarts), len(restarts) + len(triggers)
        order = np.argsort(self._cycles, kind="stable")
        self._order = order[np.concatenate([np.ones(self._first_hit, bool), wired])[order]]
        self._stamped = self._new_messages(groups)
        marked = channels.io_groups if len(restarts) else channels.io_groups[:1]
        self._sending_groups = np.union1d(marked, np.r_[groups[wired], fired.io_group])
        self._events = np.concatenate([np.full_like(restarts, -1), fired.event, events])
        # As in larnd-sim, a restart belongs to the event of what follows it.
        if len(other := np.flatnonzero(self._order >= len(restarts))):
            restart = np.flatnonzero(self._order < len(restarts))
            following = other[np.searchsorted(other, restart).clip(max=len(other) - 1)]
            self._events[self._order[restart]] = self._events[self._order[following]]
        self._truth_starts = np.zeros(len(hits) + 1, np.int64)
        for _, rows in _slices(file["truth"]) if trajectories is not None else ():
            numbers, counts = np.unique(rows["hit"], return_counts=True)
            self._truth_starts[numbers + 1] += counts
        self.most_sources = int(self._truth_starts.max())
        self.cut_hits = int((self._truth_starts > width).sum())
        # The largest share of a hit's truth that did not fit; final after the last slice.
        self.cut_fraction = 0.0
        np.cumsum(self._truth_starts, out=self._truth_starts)

    def _new_messages(self, groups: NDArray[np.uint8]) -> NDArray[np.bool_]:
        """Whether each item begins with a timestamp packet. `groups` has each hit's io group.

        As in larnd-sim, a hit has none if it follows a hit of the same cycle and io group.
        """
        cycle = self._cycles[self._order]
        group = np.concatenate([np.zeros(self._first_hit, np.uint8), groups])[self._order]
        follows = (cycle[1:] == cycle[:-1]) & (group[1:] == group[:-1]) & (group[1:] > 0)
        stamped = np.ones(len(self._cycles), bool)
        stamped[self._order[1:][follows]] = False
        return stamped

    def __iter__(self) -> Iterator[Slice]:
        # ndlar_flow dates every packet by the last timestamp packet before it.
        rounds = _OPENING_TIMESTAMPS if len(self._order) else 1
        opening = self._form.markers(Kind.TIMESTAMP, 0, np.tile(self._sending_groups, rounds))
        sources = no_sources(len(opening), self._width)
        sources["event_ids"] = self._events[self._order[0]] if len(self._order) else -1
        yield Slice(opening, sources, np.full(len(opening), -1), 0.0)
        packet_bytes = no_sources(0, self._width).itemsize + self._form.packet.itemsize
        for first in range(0, len(self._order), _SLICE_ROWS):
            items = self._order[first : first + _SLICE_ROWS]
            hit = items - self._first_hit
            starts = self._truth_starts
            counts = starts[(hit + 1).clip(0)] - starts[hit.clip(0)]
            cost = np.cumsum(self._sizes(items) * packet_bytes + counts * _TRUTH_ROW_BYTES)
            cuts = np.diff(cost // SLICE_BYTES).nonzero()[0] + 1
            for start, stop in pairwise([0, *cuts, len(items)]):
                yield self._slice(items[start:stop], (first + stop) / len(self._order))

    def _sizes(self, items: NDArray[np.intp]) -> NDArray[np.int64]:
        """The number of packets in each item."""
        of_restart = 2 * len(self._channels.io_groups)
        return np.where(items < self._first_trigger, of_restart, 1 + self._stamped[items])

    def _slice(self, items: NDArray[np.intp], progress: float) -> Slice:
        sizes, groups = self._sizes(items), self._channels.io_groups
        at = sizes.cumsum() - sizes
        packets = np.zeros(sizes.sum(), self._form.packet)
        second, cycle = np.divmod(self._cycles[items], self._period)
        is_hit, is_restart = items >= self._first_hit, items < self._first_trigger
        is_trigger = ~is_hit & ~is_restart

        fired = self._trigger_groups[items[is_trigger] - self._first_trigger]
        packets[at[is_trigger]] = self._form.markers(Kind.TIMESTAMP, second[is_trigger], fired)
        packets[at[is_trigger] + 1] = self._form.markers(Kind.TRIGGER, cycle[is_trigger], fired)
        pairs = at[is_restart, None] + 2 * np.arange(len(groups))
        packets[pairs] = self._form.markers(Kind.TIMESTAMP, second[is_restart, None], groups)
        packets[pairs + 1] = self._form.markers(Kind.SYNC, self._period, groups)

        by_row = np.flatnonzero(is_hit)[np.argsort(items[is_hit])]
        rows, stamped = items[by_row] - self._first_hit, self._stamped[items[by_row]]
        at = at[by_row] + stamped
        hits = _ranges(self._file["hits"], rows, rows + 1)
        packets[at] = self._form.hits(self._addresses(hits), cycle[by_row], hits["adc"])
        stamps = self._form.markers(Kind.TIMESTAMP, second[by_row], packets["io_group"][at])
        packets[at[stamped] - 1] = stamps[stamped]
        hit_rows = np.full(len(packets), -1)
        hit_rows[at] = rows
        sources = no_sources(len(packets), self._width)
        sources["event_ids"][:, 0] = self._events[items].repeat(sizes)
        if self._trajectories is not None:
            starts, stops = self._truth_starts[rows], self._truth_starts[rows + 1]
            truth = _ranges(self._file["truth"], starts, stops)
            packet = at.repeat(stops - starts)
            own = truth["row"] >= 0  # The far field is no segment.
            packet, truth = packet[own], truth[own]
            cut = list_sources(sources, packet, truth, self._trajectories[truth["row"]])
            self.cut_fraction = max(self.cut_fraction, float(cut.max()))
        return Slice(packets, sources, hit_rows, progress)

    def _addresses(self, hits: NDArray[np.void]) -> NDArray[np.void]:
        return self._channels.at(hits["tpc"], hits["iy"], hits["iz"])


def _slices(dataset: h5py.Dataset) -> Iterator[tuple[slice, NDArray[np.void]]]:
    for first in range(0, len(dataset), _SLICE_ROWS):
        span = slice(first, first + _SLICE_ROWS)
        yield span, dataset[span]


def _ranges(dataset: h5py.Dataset, starts: NDArray[Any], stops: NDArray[Any]) -> NDArray[np.void]:
    """The rows in ascending ranges. A span of time is a few runs of hits, each read at once."""
    gaps = starts[1:] != stops[:-1]
    firsts = np.concatenate([starts[:1], starts[1:][gaps]])
    lasts = np.concatenate([stops[:-1][gaps], stops[-1:]])
    runs = (dataset[first:last] for first, last in zip(firsts, lasts, strict=True))
    return np.concatenate([np.zeros(0, dataset.dtype), *runs])
