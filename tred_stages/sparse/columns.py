"""Tables whose columns are tensors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self, TypeGuard

import torch
from numpy.typing import NDArray
from torch import Tensor

from tred_stages.sparse.index import pick


@dataclass(frozen=True)
class Columns:
    """Base of the dataclasses whose fields are tensors with one row per item."""

    def __len__(self) -> int:
        return next(iter(vars(self).values())).shape[0]

    def __getitem__(self, rows: slice | Tensor) -> Self:
        columns = vars(self).items()
        if not _suits_pick(rows, len(self)):
            return type(self)(**{name: column[rows] for name, column in columns})
        index = rows.nonzero()[:, 0] if rows.dtype == torch.bool else rows
        return type(self)(
            **{name: pick(column, index.to(column.device)) for name, column in columns}
        )

    def where(self, mask: Tensor) -> Self:
        """The rows of a `mask`. If that is all of them, they are not copied."""
        return self if bool(mask.all()) else self[mask]

    @classmethod
    def cat(cls, parts: Sequence[Self]) -> Self:
        """The rows of all `parts`, in order."""
        return cls(**{f.name: torch.cat([getattr(p, f.name) for p in parts]) for f in fields(cls)})

    @classmethod
    def from_numpy(cls, arrays: Mapping[str, NDArray[Any]], device: torch.device | str) -> Self:
        """The columns of this table among `arrays`, on `device`."""
        return cls(**{f.name: torch.as_tensor(arrays[f.name], device=device) for f in fields(cls)})

    def to_numpy(self) -> dict[str, NDArray[Any]]:
        """The columns by name, on the host."""
        return {name: column.detach().cpu().numpy() for name, column in vars(self).items()}


def _suits_pick(rows: slice | Tensor, length: int) -> TypeGuard[Tensor]:
    """Whether `rows` is a mask or a list of row numbers, for which `pick` is quicker on a CPU."""
    if not (isinstance(rows, Tensor) and rows.is_cpu and rows.ndim == 1):
        return False
    if rows.dtype == torch.bool:
        return len(rows) == length
    return rows.dtype == torch.int64 and bool((rows >= 0).all())
