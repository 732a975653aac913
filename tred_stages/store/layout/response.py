"""Field responses in a store."""

from collections.abc import Callable, Sequence
from dataclasses import fields
from itertools import count, takewhile
from typing import Any

import torch
from torch import Tensor

from tred_stages.detector.grid import Grid, Group
from tred_stages.response.field_response import FieldResponse, Modes, Shaping
from tred_stages.response.kernel import Kernel
from tred_stages.response.pixels.bands import Band
from tred_stages.response.wires.matrices import Factors
from tred_stages.store.reader import Store
from tred_stages.store.writer import StoreWriter


def write_response(writer: StoreWriter, group: int | str, response: FieldResponse) -> None:
    """Add a group's response."""
    writer.append(f"{group}/table", response.table.cpu().numpy(), units="electrons per tick")
    parts = {"kernel": response.kernel} | {f"bands/{n}": b for n, b in enumerate(response.bands)}
    for folder, part in parts.items():
        for name, tensor in (vars(part) if part else {}).items():
            writer.append(f"{group}/{folder}/{name}", tensor[None].cpu().numpy())
    if response.modes is not None:
        writer.append(f"{group}/modes/shapes", response.modes.shapes.cpu().numpy())
        writer.append(f"{group}/modes/to_cells", response.modes.to_cells.cpu().numpy())
        write_response(writer, f"{group}/modes", response.modes.response)
    if response.shaping is not None:
        writer.append(f"{group}/pulse", response.shaping.pulse.cpu().numpy())
        write_response(writer, f"{group}/unshaped", response.shaping.unshaped)
        if response.shaping.factors is not None:
            for name, tensor in vars(response.shaping.factors).items():
                writer.append(f"{group}/factors/{name}", tensor.cpu().numpy())


def stored_responses(
    store: Store, groups: Sequence[Group], device: torch.device
) -> Callable[[int], FieldResponse]:
    """A function that reads a group's response."""
    return lambda number: _response(store, number, groups[number].grid, device)


def stored_shapes(store: Store, group: int, device: torch.device) -> Tensor | None:
    """The shapes of a group's modes, if its response has any. The tables are not read."""
    name = f"{group}/modes/shapes"
    return torch.as_tensor(store.read(name), device=device) if name in store else None


def _response(store: Store, group: int | str, grid: Grid, device: torch.device) -> FieldResponse:
    def tensor(name: str) -> Tensor:
        return torch.as_tensor(store.read(f"{group}/{name}"), device=device)

    def part(kind: Any, folder: str) -> Any:
        if f"{group}/{folder}/{fields(kind)[0].name}" not in store:
            return None
        return kind(*(tensor(f"{folder}/{field.name}")[0] for field in fields(kind)))

    bands = tuple(takewhile(bool, (part(Band, f"bands/{number}") for number in count())))
    shaping = factors = modes = None
    if f"{group}/modes/shapes" in store:
        shapes = tensor("modes/shapes")
        acting = _response(store, f"{group}/modes", grid.of_modes(shapes.shape[1]), device)
        modes = Modes(shapes, tensor("modes/to_cells"), acting)
    if f"{group}/factors/features" in store:
        factors = Factors(**{f.name: tensor(f"factors/{f.name}") for f in fields(Factors)})
    if f"{group}/pulse" in store:
        unshaped = _response(store, f"{group}/unshaped", grid, device)
        shaping = Shaping(unshaped, tensor("pulse"), factors)
    return FieldResponse(grid, tensor("table"), part(Kernel, "kernel"), shaping, bands, modes)
