"""Tables and blocks of tensors, to and from the arrays of a store."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields

import torch
from torch import Tensor

from tred_stages.sparse import Blocks
from tred_stages.sparse.columns import Columns
from tred_stages.store.reader import Store
from tred_stages.store.writer import StoreWriter


def write_columns(writer: StoreWriter, name: str, table: Columns, units: Mapping[str, str]) -> None:
    """Append a table, one array per column."""
    for column, values in table.to_numpy().items():
        writer.append(f"{name}/{column}", values, ["entry"], units=units.get(column, ""))


def read_columns[Table: Columns](
    store: Store, name: str, kind: type[Table], start: int, stop: int, device: torch.device
) -> Table:
    """Rows of a table. An older store may lack the columns that have a default."""
    held = [f.name for f in fields(kind) if f.default is MISSING or f"{name}/{f.name}" in store]
    arrays = {column: store.read(f"{name}/{column}", start, stop) for column in held}
    return kind(**{column: torch.as_tensor(each, device=device) for column, each in arrays.items()})


def write_blocks(
    writer: StoreWriter, name: str, blocks: Blocks, axes: Sequence[str], step: float
) -> None:
    """Append blocks of electrons, rounded in place. Axes of length 1 are left out of the data."""
    extended = [size for size in blocks.shape if size > 1]
    data = round_in_place(blocks.data, step).reshape(len(blocks), *extended)
    writer.append(
        f"{name}/corners", blocks.corners.cpu().numpy(), ["block", "axis"], axes=list(axes)
    )
    dimensions = [
        "block",
        *(axis for axis, size in zip(axes, blocks.shape, strict=False) if size > 1),
    ]
    attributes = {"units": "electrons", "block": list(blocks.shape), "step": step}
    writer.append(f"{name}/data", data.cpu().numpy(), dimensions, **attributes)


def read_blocks(store: Store, name: str, start: int, stop: int, device: torch.device) -> Blocks:
    """The blocks `name` from row `start` to row `stop`."""
    corners, data = (
        torch.as_tensor(store.read(f"{name}/{part}", start, stop), device=device)
        for part in ("corners", "data")
    )
    return Blocks(corners, data.view(len(data), *store.array_attributes(f"{name}/data")["block"]))


def as_stored(blocks: Blocks, step: float) -> Blocks:
    """Blocks as they would come back from a store. They are rounded in place."""
    return Blocks(blocks.corners.contiguous(), round_in_place(blocks.data, step).contiguous())


def round_in_place(values: Tensor, step: float) -> Tensor:
    """Round to the power of 2 at or below `step`, so that low bits are zero and compress away."""
    if step == 0:
        return values
    # Next to this number, floats are one step apart. It leaves no negative zeros either.
    large = 1.5 * 2.0 ** math.floor(math.log2(step)) / torch.finfo(values.dtype).eps
    return values.add_(large).sub_(large)


def electrode_axes(axes: int) -> list[str]:
    """The names of the transverse axes."""
    return ["iy", "iz"] if axes == 2 else ["wire"]
