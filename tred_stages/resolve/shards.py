"""Split an input into sets of whole events. No torch here."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from tred_stages.formats.segments import SegmentArrays, SegmentFile

ROWS_PER_SHARD = 50_000
MOST_DEFAULT_SHARDS = 64
_ROWS_PER_PORTION = 250_000


class Portion(BaseModel):
    """Whole events that are transported together, and the rows between which they lie."""

    events: tuple[int, int]  # the first and the last
    rows: tuple[int, int]  # start and stop


def default_shards(file: SegmentFile) -> int:
    """From the input alone, never from the cores, so that a cache serves any machine."""
    return min(MOST_DEFAULT_SHARDS, max(1, -(-file.estimated_rows() // ROWS_PER_SHARD)))


def event_rows(
    file: SegmentFile, watch: Callable[[SegmentArrays], None] = lambda part: None
) -> NDArray[np.int64]:
    """[4, events], ascending: each event, its count of rows, its first row and its end row."""
    found = []
    for part in file.slices():
        watch(part)
        event, row = part["event"], part["row"]
        events, first, counts = np.unique(event, return_index=True, return_counts=True)
        last = np.unique(event[::-1], return_index=True)[1]
        found.append(np.stack([events, counts, row[first], row[::-1][last] + 1]))
    table = np.concatenate(found, axis=1)
    table = table[:, np.argsort(table[0], kind="stable")]
    events, where = np.unique(table[0], return_index=True)
    counts = np.add.reduceat(table[1], where)
    starts, stops = np.minimum.reduceat(table[2], where), np.maximum.reduceat(table[3], where)
    return np.stack([events, counts, starts, stops])


def survey(
    file: SegmentFile, shards: int, watch: Callable[[SegmentArrays], None] = lambda part: None
) -> list[tuple[Portion, ...]]:
    """Check every row, and give each shard ascending events with about equal numbers of rows.

    `watch` sees each slice on the way.
    """
    events, counts, starts, stops = event_rows(file, watch)
    if len(events) == 0:
        return [()] * shards
    middle = counts.cumsum() - counts / 2
    shard = (middle * shards / counts.sum()).astype(np.int64)
    cuts = np.flatnonzero(np.diff(shard) + np.diff(middle // _ROWS_PER_PORTION)) + 1
    portions: list[list[Portion]] = [[] for _ in range(shards)]
    for members in np.split(np.arange(len(events)), cuts):
        portions[shard[members[0]]].append(
            Portion(
                events=(int(events[members[0]]), int(events[members[-1]])),
                rows=(int(starts[members].min()), int(stops[members].max())),
            )
        )
    return [tuple(each) for each in portions]
