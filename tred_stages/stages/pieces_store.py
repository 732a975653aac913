"""Pieces in a store."""

from __future__ import annotations

from collections.abc import Iterator

import torch

from tred_stages.stages.tensors import read_columns
from tred_stages.store.reader import Store
from tred_stages.transport.tables import Pieces


def count_pieces(store: Store) -> int:
    """The pieces of all groups."""
    return sum(store.rows(f"{n}/pieces/event") for n in range(len(store.attributes["groups"])))


def whole_events(store: Store, group: int, size: int, device: torch.device) -> Iterator[Pieces]:
    """A group's pieces in slices of `size`, each lengthened to the end of its last event."""
    events = f"{group}/pieces/event"
    start, rows = 0, store.rows(events)
    while start < rows:
        stop = min(start + size, rows)
        last = store.read(events, stop - 1, stop)[0]
        while more := int((store.read(events, stop, stop + size) == last).sum()):
            stop += more
        yield read_columns(store, f"{group}/pieces", Pieces, start, stop, device)
        start = stop
