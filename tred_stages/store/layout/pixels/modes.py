"""Charge in a response's modes, packed: its weights are smooth in time, and many are zero."""

import math
from collections.abc import Iterator

import numpy as np
import torch

from tred_stages.compiled.arrays import aligned_empty
from tred_stages.sparse import Blocks
from tred_stages.store.layout.pixels.packing_kernels import pack_rows, unpack_rows
from tred_stages.store.layout.tensors import round_in_place
from tred_stages.store.reader import DamagedStoreError, Store
from tred_stages.store.writer import StoreWriter


def write_packed(
    writer: StoreWriter, name: str, blocks: Blocks, axes: list[str], step: float
) -> None:
    """Append blocks, rounded in place. Each pair of modes that holds anything is a row of ticks."""
    unit = 2.0 ** math.floor(math.log2(step))
    rows = (
        round_in_place(blocks.data, step).reshape(-1, blocks.shape[-2]).cpu().contiguous().numpy()
    )
    scales, bends = np.empty(len(rows), np.uint8), aligned_empty(*rows.shape, dtype=np.int32)
    count = pack_rows(rows, unit, scales, bends, np.zeros((1, rows.shape[1] + 2), np.int32))
    corners, totals = blocks.corners.cpu().numpy(), blocks.flat.sum(1).cpu().numpy()
    writer.append(f"{name}/corners", corners, ["block", "axis"], axes=axes)
    writer.append(f"{name}/data", totals, ["block"], units="electrons", block=list(blocks.shape))
    writer.append(f"{name}/scales", scales.reshape(len(blocks), -1), ["block", "pair"])
    writer.append(f"{name}/bends", bends[:count], ["row", "tick"], step=unit)


def read_packed(store: Store, name: str, device: torch.device) -> Iterator[Blocks]:
    """The packed blocks `name`, in the parts in which they were written."""
    done = 0
    for start, stop in store.chunks(f"{name}/data"):
        corners = torch.as_tensor(store.read(f"{name}/corners", start, stop), device=device)
        scales = store.read(f"{name}/scales", start, stop).ravel()
        used = int(np.count_nonzero(scales))
        bends = store.read(f"{name}/bends", done, done + used)
        done += used
        shape = store.array_attributes(f"{name}/data")["block"]
        if bends.shape != (used, shape[-2]):
            raise DamagedStoreError(store.path, f"{name}/bends does not fit its scales")
        rows = aligned_empty(len(scales), shape[-2])
        unpack_rows(scales, bends, store.array_attributes(f"{name}/bends")["step"], rows)
        yield Blocks(corners, torch.as_tensor(rows, device=device).view(-1, *shape))
