"""The noiseless induced signal of one event, from a result's stores."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from tred_stages.convolve.current import Current
from tred_stages.convolve.pixels.far_field.module import FarField
from tred_stages.errors import InputError
from tred_stages.formats.segments import SegmentFile
from tred_stages.results.frames import read_frames
from tred_stages.results.summary import read_summary, result_stores
from tred_stages.sparse import Blocks
from tred_stages.sparse.ticks import BLOCK_TICKS
from tred_stages.store.layout.blocks import read_current
from tred_stages.store.layout.pixels.far_field import read_anodes, read_pieces
from tred_stages.store.reader import Store

_BATCH_BYTES = 2**27
_WIRE_AXES = 4  # of a block: event, plane, wire, tick


def read_waveforms(folder: Path | str, event: int) -> dict[str, NDArray[Any]]:
    """An event's signal in the result `folder`, as the arrays of a waveform file.

    `charge[row, k]` is the electrons induced on pixel (`tpc`, `iy`, `iz`) in tick `tick0 + k`.
    For wires, `plane` and `channel` replace `iy` and `iz`, and the signal is shaped.
    """
    parts: list[Blocks] = []
    ticks = set()
    floor = read_summary(folder)["settings"]["response"].get("far_field_floor")
    for path in result_stores(Path(folder), "convolve"):
        store = Store(path, "convolve")
        for number, group in enumerate(store.attributes["groups"]):
            for current in _currents(store, number, event, floor):
                parts.append(current.ticks())
                ticks.add(group["grid"]["tick"])
    if not parts:
        _require_event(Path(folder), event)
        ticks.add(group["grid"]["tick"])
        corners = torch.zeros(0, 3 + group["grid"]["axes"], dtype=torch.int64, device="cpu")
        parts.append(Blocks.from_rows(corners, corners.new_zeros(0, BLOCK_TICKS).float()))
    if len(ticks) > 1:
        raise InputError(f"{folder}: event {event} lies in TPCs whose responses differ in tick")
    blocks = Blocks.cat(parts)
    wires = read_frames(folder).wires if len(blocks.shape) == _WIRE_AXES else None
    return waveform_arrays(blocks, ticks.pop(), wires) | {"event": np.array(event, np.int64)}


def _currents(store: Store, group: int, event: int, floor: float) -> Iterator[Current]:
    """An event's current, with any far field."""
    cpu = torch.device("cpu")
    currents = (part for part, _ in read_current(store, group, _BATCH_BYTES, cpu, event))
    if anodes := read_anodes(store, group):
        pieces = (each[each.event == event] for each in read_pieces(store, group, cpu))
        dtype = getattr(torch, store.attributes["settings"]["convolve"]["precision"])
        return FarField(anodes, dtype, _BATCH_BYTES).for_waveforms(currents, pieces, floor)
    return currents


def _require_event(folder: Path, event: int) -> None:
    """Refuse an event without signal, unless the input shows that it exists."""
    summary = read_summary(folder)
    source = Path(summary["input"])
    if not source.is_file():
        raise InputError(f"{folder}: event {event} is not in the input, or induced no signal")
    file = SegmentFile(source)
    if summary["settings"]["transport"].get("dune_converter"):
        file.table = file.table.as_converted()
    if not any(event in rows["event"] for rows in file.slices()):
        raise InputError(f"{folder}: event {event} is not in the input, {source.name}")


def waveform_arrays(
    blocks: Blocks, tick: float, wires: NDArray[np.void] | None = None
) -> dict[str, NDArray[Any]]:
    """Blocks of one event's current as the arrays of a waveform file.

    Those of a wire detector need its `results.frames.wire_table`.
    """
    _, plane, *electrode, tick0 = blocks.corners.cpu().numpy().T
    if wires is None:
        places = dict(zip(("tpc", "iy", "iz"), (plane, *electrode), strict=True))
    else:
        rows = wires[np.flatnonzero(wires["wire"] == 0)[plane] + electrode[0]]
        places = {name: rows[name].astype(np.int64) for name in ("tpc", "plane", "channel")}
    charge = blocks.data.detach().cpu().numpy().reshape(-1, BLOCK_TICKS)
    return {"tick": np.array(tick), **places, "tick0": tick0, "charge": charge}
