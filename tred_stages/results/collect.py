"""Gather the stores of an input's shards into its result file. No torch here."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import PixelSetup, WireSetup
from tred_stages.results.frames import region_table, region_type, write_frames
from tred_stages.results.hits import MEASURED, SOURCE, hit_table, truth_table, write_hits
from tred_stages.results.pixels.labels import hit_labels
from tred_stages.results.timing import response_delays
from tred_stages.store.reader import Store

_SLICE_REGIONS = 2**17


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
        truth_table(_columns(store, "truth", SOURCE.names or ()), first)
        for store, first in zip(truths, firsts, strict=False)
        if store.rows("truth/hit")
    )
    labels = (
        _labels(store, readout.rows("hits/t"), source)
        for store, readout in zip(truths, readouts, strict=False)
    )
    about = {**about, "drift_delays": response_delays(setup)}
    write_hits(path, hits, truth if truths else None, about, labels if truths else None)


def _labels(store: Store, hits: int, source: SegmentFile) -> NDArray[np.void]:
    """The labels of one shard's `hits` hits, from its store of truth."""
    truth = np.zeros(0, SOURCE)
    if store.rows("truth/hit"):
        truth = truth_table(_columns(store, "truth", SOURCE.names or ()), 0)
    rows = truth["row"][truth["row"] >= 0]
    slices = source.slices(int(rows.min()), int(rows.max()) + 1) if len(rows) else ()
    return hit_labels(truth, hits, slices)


def _columns(store: Store, table: str, names: Iterable[str]) -> dict[str, NDArray[Any]]:
    fresh = Store(store.path)  # which keeps no chunk in memory afterwards
    return {name: fresh.read(f"{table}/{name}") for name in names}


def _frames(
    path: Path,
    setup: WireSetup,
    stores: Sequence[Store],
    source: SegmentFile,
    about: Mapping[str, Any],
) -> None:
    # A store of its own for each shard, so that the chunks that it has read are let go.
    readouts = [store for store in stores if store.attributes["stage"] == "readout"]
    tables = (t for store in readouts for t in _by_event(Store(store.path), setup))
    stem = stores[0].attributes["stem"]
    write_frames(path, tables, setup.detector.wiring, setup.digitiser, stem, about)


def _by_event(store: Store, setup: WireSetup) -> Iterator[NDArray[np.void]]:
    """A store keeps its regions group by group. Here they come event by event."""
    groups, fields = range(len(setup.groups)), region_type(setup.digitiser).names or ()
    names = [f"{n}/regions" for n in groups if store.rows(f"{n}/regions/event_id")]
    events = [store.read(f"{name}/event_id") for name in names]
    for event in sorted({int(each) for column in events for each in np.unique(column)}):
        for name, column in zip(names, events, strict=True):
            first, last = (int(np.searchsorted(column, event, side)) for side in ("left", "right"))
            for start in range(first, last, _SLICE_REGIONS):
                stop = min(start + _SLICE_REGIONS, last)
                yield region_table({f: store.read(f"{name}/{f}", start, stop) for f in fields})


# By a result file's name, the function that writes it.
COLLECTORS: dict[str, Any] = {"hits.h5": _hits, "frames.h5": _frames}
