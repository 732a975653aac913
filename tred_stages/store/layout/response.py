"""Field responses in a store."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import fields

import torch
from torch import Tensor

from tred_stages.detector.grid import Grid, Group
from tred_stages.response.field_response import FieldResponse, Shaping
from tred_stages.response.kernel import Kernel
from tred_stages.response.kernel_matrices import Amplitudes
from tred_stages.response.wires.matrices import Factors
from tred_stages.store.reader import Store
from tred_stages.store.writer import StoreWriter


def write_response(writer: StoreWriter, group: int | str, response: FieldResponse) -> None:
    """Add a group's response."""
    writer.append(f"{group}/table", response.table.cpu().numpy(), units="electrons per tick")
    for name, tensor in vars(response.kernel).items():
        writer.append(f"{group}/kernel/{name}", tensor[None].cpu().numpy())
    for name, tensor in (vars(response.amplitudes) if response.amplitudes else {}).items():
        writer.append(f"{group}/amplitudes/{name}", tensor[None].cpu().numpy())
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


def _response(store: Store, group: int | str, grid: Grid, device: torch.device) -> FieldResponse:
    def tensor(name: str) -> Tensor:
        return torch.as_tensor(store.read(f"{group}/{name}"), device=device)

    kernel = Kernel(**{f.name: tensor(f"kernel/{f.name}")[0] for f in fields(Kernel)})
    shaping = factors = amplitudes = None
    if f"{group}/amplitudes/features" in store:
        amplitudes = Amplitudes(*(tensor(f"amplitudes/{f.name}")[0] for f in fields(Amplitudes)))
    if f"{group}/factors/features" in store:
        factors = Factors(**{f.name: tensor(f"factors/{f.name}") for f in fields(Factors)})
    if f"{group}/pulse" in store:
        unshaped = _response(store, f"{group}/unshaped", grid, device)
        shaping = Shaping(unshaped, tensor("pulse"), factors)
    return FieldResponse(grid, tensor("table"), kernel, shaping, amplitudes)
