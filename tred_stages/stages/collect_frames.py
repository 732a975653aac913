"""Gather the regions in an input's shards into `frames.h5`. No torch here."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.wires import WireDetector
from tred_stages.resolve import Setup
from tred_stages.results.frames import REGION, region_table, write_frames
from tred_stages.store.reader import Store

_SLICE_REGIONS = 2**17


def collect_frames(
    path: Path, setup: Setup, stores: Sequence[Store], summary: Mapping[str, Any]
) -> None:
    """Write the frames of readout `stores`, which hold ascending events."""
    assert isinstance(setup.detector, WireDetector) and setup.digitiser is not None
    # A store of its own for each shard, so that the chunks that it has read are let go.
    tables = (t for store in stores for t in _by_event(Store(store.path), len(setup.groups)))
    stem = stores[0].attributes["stem"]
    write_frames(path, tables, setup.detector.wiring, setup.digitiser, stem, summary)


def _by_event(store: Store, groups: int) -> Iterator[NDArray[np.void]]:
    """A store keeps its regions group by group. Here they come event by event."""
    names = [f"{n}/regions" for n in range(groups) if store.rows(f"{n}/regions/event_id")]
    events = [store.read(f"{name}/event_id") for name in names]
    for event in sorted({int(each) for column in events for each in np.unique(column)}):
        for name, column in zip(names, events, strict=True):
            first, last = (int(np.searchsorted(column, event, side)) for side in ("left", "right"))
            for start in range(first, last, _SLICE_REGIONS):
                stop = min(start + _SLICE_REGIONS, last)
                yield region_table(
                    {f: store.read(f"{name}/{f}", start, stop) for f in REGION.names or ()}
                )
