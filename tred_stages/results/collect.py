"""Gather the stores of an input's shards into its result file. No torch here."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import PixelSetup, WireSetup
from tred_stages.results.frames import TRUTH, event_counts, joined, region_type, write_frames
from tred_stages.results.hits import MEASURED, SOURCE, hit_table, truth_table, write_hits
from tred_stages.results.pixels.labels import hit_labels
from tred_stages.results.timing import response_delays
from tred_stages.store.reader import Store

_SLICE_ROWS = 2**17
_TRUTH_ROWS = 2**20


def _hits(
    path: Path,
    setup: PixelSetup,
    stores: Sequence[Store],
    source: SegmentFile,
    about: Mapping[str, Any],
) -> None:
    readouts, truths = (
        [s for s in stores if s.attributes["stage"] == n] for n in ("readout", "truth")
    )
    # Shards hold ascending events, so sorting each one sorts them all.
    hits = (
        hit_table(_columns(store, "hits", MEASURED), setup.detector)
        for store in readouts
        if store.rows("hits/t")
    )
    firsts = accumulate((store.rows("hits/t") for store in readouts), initial=0)
    truth = (
        truth_table(columns, first)
        for store, first in zip(truths, firsts, strict=False)
        for columns in _whole_hits(store)
    )
    labels = (
        table
        for store, readout in zip(truths, readouts, strict=False)
        for table in _labels(store, readout.rows("hits/t"), source)
    )
    about = {**about, "drift_delays": response_delays(setup)}
    write_hits(path, hits, truth if truths else None, about, labels if truths else None)


def _whole_hits(store: Store) -> Iterator[dict[str, NDArray[Any]]]:
    """The columns of a store of truth, in slices that hold whole hits."""
    fresh = Store(store.path)  # so that the chunks that it has read are let go
    start, rows = 0, fresh.rows("truth/hit")
    while start < rows:
        stop = start + _TRUTH_ROWS
        last = fresh.read("truth/hit", stop - 1, stop)
        while stop < rows and fresh.read("truth/hit", stop, stop + 1) == last:
            stop += 1
        yield {name: fresh.read(f"truth/{name}", start, stop) for name in SOURCE.names or ()}
        start = stop


def _labels(store: Store, hits: int, source: SegmentFile) -> Iterator[NDArray[np.void]]:
    """The labels of one shard's `hits` hits, in order, from its store of truth."""
    done = 0
    for columns in _whole_hits(store):
        truth = truth_table(columns, -done)
        rows, count = truth["row"][truth["row"] >= 0], int(truth["hit"][-1]) + 1
        slices = source.slices(int(rows.min()), int(rows.max()) + 1) if len(rows) else ()
        yield hit_labels(truth, count, slices)
        done += count
    yield hit_labels(np.zeros(0, SOURCE), hits - done, ())


def _columns(store: Store, table: str, names: Iterable[str]) -> dict[str, NDArray[Any]]:
    fresh = Store(store.path)  # a new Store, so that the chunks that it caches are freed afterwards
    return {name: fresh.read(f"{table}/{name}") for name in names}


def _frames(
    path: Path,
    setup: WireSetup,
    stores: Sequence[Store],
    source: SegmentFile,
    about: Mapping[str, Any],
) -> None:
    def tables(stage: str, name: str, dtype: np.dtype[np.void]) -> Iterator[NDArray[np.void]]:
        for store in (each for each in stores if each.attributes["stage"] == stage):
            # A store of its own for each shard, so that the chunks that it has read are let go.
            yield from _by_event(Store(store.path), len(setup.groups), name, dtype)

    regions = tables("readout", "regions", region_type(setup.digitiser))
    has_truth = any(store.attributes["stage"] == "truth" for store in stores)
    truth = (tables("truth", "truth", TRUTH), source.slices()) if has_truth else None
    stem = stores[0].attributes["stem"]
    write_frames(path, regions, setup.detector.wiring, setup.digitiser, stem, about, truth)


def _by_event(
    store: Store, groups: int, table: str, dtype: np.dtype[np.void]
) -> Iterator[NDArray[np.void]]:
    """The rows of a store's `table` of wires, event by event. The store has them by group."""
    names = [f"{n}/{table}" for n in range(groups) if store.rows(f"{n}/{table}/event_id")]
    spans = [_event_spans(store, name) for name in names]
    for event in sorted(set[int]().union(*spans)):
        for name, of_event in zip(names, spans, strict=True):
            first, last = of_event.get(event, (0, 0))
            for start in range(first, last, _SLICE_ROWS):
                stop = min(start + _SLICE_ROWS, last)
                columns = {f: store.read(f"{name}/{f}", start, stop) for f in dtype.names or ()}
                yield joined([columns], dtype)


def _event_spans(store: Store, name: str) -> dict[int, tuple[int, int]]:
    """The row at which each event begins in a sorted table, and the row after its last."""
    counts: Counter[int] = Counter()
    for start in range(0, store.rows(f"{name}/event_id"), _SLICE_ROWS):
        counts.update(event_counts(store.read(f"{name}/event_id", start, start + _SLICE_ROWS)))
    return dict(zip(counts, pairwise(accumulate(counts.values(), initial=0)), strict=True))


# By a result file's name, the function that writes it.
COLLECTORS: dict[str, Any] = {"hits.h5": _hits, "frames.h5": _frames}
