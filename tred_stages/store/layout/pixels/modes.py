"""Charge in a response's modes, packed: its weights are smooth in time, and many are zero."""

from __future__ import annotations

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.sparse import Blocks
from tred_stages.sparse.index import pick
from tred_stages.store.layout.tensors import round_in_place
from tred_stages.store.reader import Store
from tred_stages.store.writer import StoreWriter

# Second differences of numbers with so many bits, and their sign, fill an int32.
_MOST_BITS = 28


def write_packed(
    writer: StoreWriter, name: str, blocks: Blocks, axes: list[str], step: float
) -> None:
    """Append blocks, rounded in place. Each pair of modes that holds anything is a row of ticks."""
    unit = 2.0 ** math.floor(math.log2(step))
    rows = round_in_place(blocks.data, step).reshape(-1, blocks.shape[-2])
    largest = rows.abs().amax(1)
    # 0 marks an empty row, and 1 one in steps. Each unit more doubles the step, for huge charges.
    scales = ((largest / unit).frexp().exponent - _MOST_BITS).clamp_(min=0).add_(1) * (largest > 0)
    used = scales.nonzero()[:, 0]
    steps = pick(rows, used).div_(_steps(pick(scales, used), unit))
    bends = pad(steps.int(), (2, 0)).diff(2)
    bends = (bends << 1).bitwise_xor_(bends >> 31)  # The sign goes to the lowest bit.
    corners, totals = blocks.corners.cpu().numpy(), blocks.flat.sum(1).cpu().numpy()
    writer.append(f"{name}/corners", corners, ["block", "axis"], axes=axes)
    writer.append(f"{name}/data", totals, ["block"], units="electrons", block=list(blocks.shape))
    writer.append(
        f"{name}/scales", scales.byte().view(len(blocks), -1).cpu().numpy(), ["block", "pair"]
    )
    writer.append(f"{name}/bends", bends.cpu().numpy(), ["row", "tick"], step=unit)


def read_packed(store: Store, name: str, device: torch.device) -> Iterator[Blocks]:
    """The packed blocks `name`, in the parts in which they were written."""
    done = 0
    for start, stop in store.chunks(f"{name}/data"):
        corners, totals, scales = (
            torch.as_tensor(store.read(f"{name}/{array}", start, stop), device=device)
            for array in ("corners", "data", "scales")
        )
        used = scales.flatten() > 0
        scales, unit = scales.flatten()[used], store.array_attributes(f"{name}/bends")["step"]
        bends = torch.as_tensor(
            store.read(f"{name}/bends", done, done + len(scales)), device=device
        )
        done += len(scales)
        steps = (bends >> 1).bitwise_xor_(-(bends & 1)).cumsum_(1).cumsum_(1)
        rows = totals.new_zeros(1 + len(steps), steps.shape[1])
        rows[1:].copy_(steps).mul_(_steps(scales, unit))
        shape = store.array_attributes(f"{name}/data")["block"]
        yield Blocks(corners, pick(rows, used.cumsum(0) * used).view(-1, *shape))


def _steps(scales: Tensor, unit: float) -> Tensor:
    return (scales.float() - 1).exp2()[:, None] * unit
