"""Pieces, hits and regions in a store, as tables."""

from collections.abc import Iterator

import numpy as np
import torch

from tred_stages.sparse.columns import Columns
from tred_stages.store.layout.tensors import read_columns, write_columns
from tred_stages.store.reader import Store
from tred_stages.store.writer import StoreWriter
from tred_stages.transport.tables import Pieces

_UNITS = dict.fromkeys(("start", "end", "sigma"), "cm on each axis of the plane, then µs")
_UNITS |= {"electrons": "electrons", "birth": "µs"}
_UNITS |= {
    "t": "µs",
    "since": "µs",
    "reset": "µs",
    "charge": "electrons",
    "adc": "counts",
    "sag": "counts",
}


def write_pieces(writer: StoreWriter, group: int, pieces: Pieces) -> None:
    """Append whole events."""
    write_columns(writer, f"{group}/pieces", pieces, _UNITS)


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


def write_readout(writer: StoreWriter, table: str, group: int, rows: Columns) -> None:
    """Append to `hits`, which all groups share, or to a group's `regions`."""
    columns = rows.to_numpy()
    if table == "regions":
        table, columns["adc"] = f"{group}/regions", columns["adc"].astype(np.uint16)
    for name, values in columns.items():
        writer.append(f"{table}/{name}", values, ["entry"], units=_UNITS.get(name, ""))
