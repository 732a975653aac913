"""The noiseless induced signal of one event, from a result's stores."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.layout import BLOCK_TICKS
from tred_stages.results.summary import result_stores
from tred_stages.sparse import Blocks
from tred_stages.stages.current_store import read_current
from tred_stages.store.reader import Store

_BATCH_BYTES = 2**27


def read_waveforms(folder: Path | str, event: int) -> dict[str, NDArray[Any]]:
    """An event's signal in the result `folder`, as the arrays of a waveform file.

    `charge[row, k]` is the electrons induced on pixel (`tpc`, `iy`, `iz`) in tick `tick0 + k`.
    """
    parts: list[Blocks] = []
    ticks = set()
    for path in result_stores(Path(folder), "convolve"):
        store = Store(path, "convolve")
        for number, group in enumerate(store.attributes["groups"]):
            for current, _ in read_current(store, number, _BATCH_BYTES, torch.device("cpu"), event):
                parts.append(current.ticks())
                ticks.add(group["grid"]["tick"])
    if not parts:
        raise InputError(f"{folder}: event {event} is not in the input, or induced no signal")
    if len(ticks) > 1:
        raise InputError(f"{folder}: event {event} lies in TPCs whose responses differ in tick")
    return waveform_arrays(Blocks.cat(parts), ticks.pop())


def waveform_arrays(blocks: Blocks, tick: float) -> dict[str, NDArray[Any]]:
    """Blocks of one event's current as the arrays of a waveform file."""
    _, tpc, iy, iz, tick0 = blocks.corners.cpu().numpy().T
    charge = blocks.data.detach().cpu().numpy().reshape(-1, BLOCK_TICKS)
    return {
        "tick": np.array(tick),
        "tpc": tpc,
        "iy": iy,
        "iz": iz,
        "tick0": tick0,
        "charge": charge,
    }
