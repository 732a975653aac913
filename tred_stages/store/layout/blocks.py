"""Charge and current in a store, as blocks. The current's index keeps electrodes whole."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from tred_stages.convolve.current import Current, electrode_index, part_bytes
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import batches
from tred_stages.sparse.modes import in_other_modes
from tred_stages.store.layout.pixels.modes import read_packed, write_packed
from tred_stages.store.layout.tensors import electrode_axes, read_blocks, write_blocks
from tred_stages.store.reader import Store
from tred_stages.store.writer import StoreWriter


def write_charge(
    writer: StoreWriter, group: int, parts: Iterable[Blocks], step: float, shapes: Tensor | None
) -> None:
    """Append a group's blocks. `shapes` are the modes that take the place of their sub-cells."""
    if shapes is not None:
        writer.append(f"{group}/modes", shapes.cpu().numpy(), ["place", "mode"])
    for blocks in parts:
        cells = [f"{axis}_cell" for axis in electrode_axes(len(blocks.shape) - 4)]
        packed = shapes is not None and step > 0 and blocks.data.dtype == torch.float32
        axes = ["event", "plane", *cells, "tick", "birth"]
        (write_packed if packed else write_blocks)(writer, f"{group}/charge", blocks, axes, step)


def read_charge(
    store: Store, group: int, device: torch.device, shapes: Tensor | None = None
) -> Iterator[Blocks]:
    """A group's blocks, a part at a time. With `shapes`, they are given in those modes."""
    name = f"{group}/charge"
    parts = (read_blocks(store, name, *rows, device) for rows in store.chunks(f"{name}/data"))
    own = None if shapes is None else shapes.new_tensor(store.read(f"{group}/modes"))
    for blocks in read_packed(store, name, device) if f"{name}/bends" in store else parts:
        if shapes is None or own is None or torch.equal(own, shapes):
            yield blocks
        else:
            yield in_other_modes(blocks, own, shapes)


def write_current(writer: StoreWriter, group: int, current: Current, step: float) -> None:
    """Append a part that holds whole electrodes."""
    axes = ["event", "plane", *electrode_axes(len(current.fine.shape) - 3)]
    index = torch.cat(electrode_index(current), 1).cpu().numpy()
    writer.append(f"{group}/electrodes", index, axes=[*axes, "fine_blocks", "coarse_blocks"])
    write_blocks(writer, f"{group}/fine", current.fine, [*axes, "tick"], step)
    write_blocks(writer, f"{group}/coarse", current.coarse, [*axes, "coarse_tick"], step)


def read_current(
    store: Store, group: int, batch_bytes: int, device: torch.device, event: int | None = None
) -> Iterator[tuple[Current, int]]:
    """Bounded parts that hold whole electrodes, each with how many; all events, or one."""
    before = np.zeros(2, np.int64)
    for start, stop in store.chunks(f"{group}/electrodes"):
        index = store.read(f"{group}/electrodes", start, stop)
        edges = before + np.concatenate([[[0, 0]], index[:, -2:].cumsum(0)])
        before = edges[-1]
        first, last = 0, len(index)
        if event is not None:
            first, last = (int(np.searchsorted(index[:, 0], event, s)) for s in ("left", "right"))
        costs = part_bytes(torch.from_numpy(index[first:last, -2:]))
        for batch in batches(costs, batch_bytes):
            begin, end = edges[first + batch.start].tolist(), edges[first + batch.stop].tolist()
            fine = read_blocks(store, f"{group}/fine", begin[0], end[0], device)
            coarse = read_blocks(store, f"{group}/coarse", begin[1], end[1], device)
            yield Current(fine, coarse), batch.stop - batch.start
