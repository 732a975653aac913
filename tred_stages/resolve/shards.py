"""Split an input into sets of whole events. No torch here."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from tred_stages.detector.model import Detector
from tred_stages.formats.segments import SegmentArrays, SegmentFile

# Work is counted in pieces: one for a row that reaches a TPC, and more for its length there.
WORK_PER_SHARD = 100_000
_WORK_PER_CM = 2
_WORK_PER_ROW = 1 / 200  # to read any row, and count its electrons
MOST_DEFAULT_SHARDS = 64
_ROWS_PER_PORTION = 250_000


class Portion(BaseModel):
    """Whole events that are transported together, and the rows between which they lie."""

    events: tuple[int, int]  # the first and the last
    rows: tuple[int, int]  # start and stop


def event_rows(
    file: SegmentFile, watch: Callable[[SegmentArrays], None] = lambda part: None
) -> NDArray[np.int64]:
    """A table [4, events] in ascending order: event, count of rows, first row and end row."""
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
    file: SegmentFile,
    shards: int | None,
    detector: Detector,
    skip_pdg: Sequence[int] = (),
    watch: Callable[[SegmentArrays], None] = lambda part: None,
) -> list[tuple[Portion, ...]]:
    """Check every row, and give each shard ascending events with about equal work.

    The default number of `shards` follows from the work alone, never from the cores, so that a
    cache serves any machine. `watch` sees each slice on the way.
    """
    sums = []

    def weigh(part: SegmentArrays) -> None:
        watch(part)
        rows, work = _work_inside(part["start"], part["end"], detector)
        taken = ~part["skipped"][rows] & ~np.isin(part["pdg"][rows], skip_pdg)
        events, which = np.unique(part["event"][rows[taken]], return_inverse=True)
        sums.append((events, np.bincount(which, work[taken])))

    events, counts, starts, stops = event_rows(file, watch if shards == 1 else weigh)
    work = counts * _WORK_PER_ROW
    for some, inside in sums:
        work[np.searchsorted(events, some)] += inside
    shards = shards or min(MOST_DEFAULT_SHARDS, max(1, math.ceil(work.sum() / WORK_PER_SHARD)))
    if len(events) == 0:
        return [()] * shards
    shard = ((work.cumsum() - work / 2) * shards / work.sum()).astype(np.int64)
    portion = (counts.cumsum() - counts / 2) // _ROWS_PER_PORTION
    cuts = np.flatnonzero(np.diff(shard) + np.diff(portion)) + 1
    portions: list[list[Portion]] = [[] for _ in range(shards)]
    for members in np.split(np.arange(len(events)), cuts):
        portions[shard[members[0]]].append(
            Portion(
                events=(int(events[members[0]]), int(events[members[-1]])),
                rows=(int(starts[members].min()), int(stops[members].max())),
            )
        )
    return [tuple(each) for each in portions]


def _work_inside(
    start: NDArray[np.float64], end: NDArray[np.float64], detector: Detector
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The segments that come near each TPC, and the work that each makes there."""

    def near(rows: NDArray[np.int64], low: NDArray[Any], high: NDArray[Any]) -> NDArray[np.int64]:
        for axis in range(3):
            ends = start[rows, axis], end[rows, axis]
            rows = rows[(np.minimum(*ends) <= high[axis]) & (np.maximum(*ends) >= low[axis])]
        return rows

    boxes = np.array([(tpc.low, tpc.high) for tpc in detector.tpcs])
    within = near(np.arange(len(start)), boxes[:, 0].min(0), boxes[:, 1].max(0))
    found = [near(within, *box) for box in boxes]
    rows, faces = np.concatenate(found), boxes.repeat([len(each) for each in found], 0)
    step = end[rows] - start[rows]
    with np.errstate(all="ignore"):
        crossings = np.sort((faces - start[rows, None]) / step[:, None], 1)
    crossings = np.where(step[:, None] == 0, [[0], [1]], crossings.clip(0, 1))
    share = crossings[:, 1].min(1) - crossings[:, 0].max(1)
    return rows, (share > 0) * (1 + share * np.linalg.norm(step, axis=1) * _WORK_PER_CM)
