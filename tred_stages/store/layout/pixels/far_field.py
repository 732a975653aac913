"""The far field in a store of current: not a signal, but the pieces and anodes that give it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import astuple, fields

import numpy as np
import torch

from tred_stages.convolve.pixels.far_field.anode import Anode
from tred_stages.errors import InputError
from tred_stages.store.layout.tables import whole_events, write_pieces
from tred_stages.store.reader import Store
from tred_stages.store.work import Work
from tred_stages.store.writer import StoreWriter
from tred_stages.transport.tables import Pieces

_SLICE_PIECES = 50_000


def write_far_field(
    writer: StoreWriter, group: int, anodes: Mapping[int, Anode], slices: Iterable[Pieces]
) -> None:
    """Write what a group's far field is computed from: its pieces, and a row for each anode."""
    for pieces in slices:
        write_pieces(writer, group, pieces)
    rows = np.array([[plane, *astuple(anode)] for plane, anode in anodes.items()], np.float64)
    writer.append(f"{group}/anodes", rows, axes=["tpc", *(field.name for field in fields(Anode))])


def read_anodes(store: Store, group: int) -> dict[int, Anode]:
    """A group's anodes, by plane; none if the store was made without the far field."""
    name = f"{group}/anodes"
    rows = store.read(name).tolist() if name in store else []
    whole = [field.type is int for field in fields(Anode)]
    return {
        int(plane): Anode(*(int(x) if cast else x for x, cast in zip(row, whole, strict=True)))
        for plane, *row in rows
    }


def read_pieces(store: Store, group: int, device: torch.device) -> Iterator[Pieces]:
    """A group's pieces, in slices of whole events."""
    return whole_events(store, group, _SLICE_PIECES, device)


def passed_on(work: Work, group: int) -> Iterator[Pieces]:
    """The pieces that reach a stage, from the nearest store before it."""
    while work.live:
        (work,) = work.live.values()
    (store,) = (store for stage, store in work.stores.items() if stage != "response")
    lacking = store.rows(f"{group}/charge/data") and not store.rows(f"{group}/pieces/event")
    if lacking and work.setup.settings.response.far_field:
        raise InputError(
            f"{store.path}: holds no pieces, which response.far_field needs; run rasterize again"
        )
    return read_pieces(store, group, work.device)
