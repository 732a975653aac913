"""Dense blocks with integer corners."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from tred_stages.sparse.index import Groups, lattice

Reduction = Literal["sum", "max", "min", "mean"]


@dataclass(frozen=True)
class Blocks:
    """A sparse tensor on the unbounded integer lattice, as dense blocks of one shape.

    Blocks may lie anywhere and overlap. They are *binned* when each corner is a multiple of the
    shape, and *unique* when no corner repeats. An axis on which blocks are one cell long serves
    as a label. Gradients pass through every method.
    """

    corners: Tensor  # [n, d] int64, the lowest cell of each block
    data: Tensor  # [n, *shape]

    def __post_init__(self) -> None:
        if self.corners.dtype != torch.int64:
            raise TypeError(f"corners must be int64, not {self.corners.dtype}")
        if self.corners.shape != (len(self.data), self.data.ndim - 1):
            raise ValueError(
                f"corners {tuple(self.corners.shape)} do not fit data {tuple(self.data.shape)}: "
                "give one row per block and one column per axis"
            )

    def __len__(self) -> int:
        return len(self.corners)

    def __getitem__(self, which: slice | Tensor) -> Blocks:
        """Some of the blocks, by slice, mask or index."""
        if isinstance(which, slice):
            return Blocks(self.corners[which], self.data[which])
        index = which.nonzero()[:, 0] if which.dtype == torch.bool else which
        return Blocks(self.corners.index_select(0, index), self.data.index_select(0, index))

    def __sub__(self, other: Blocks) -> Blocks:
        """The difference of two tensors, as unique, sorted bins of this one's shape."""
        aligned = other.align(self.shape)
        return Blocks.cat([self.align(self.shape), Blocks(aligned.corners, -aligned.data)]).reduce()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one block."""
        return tuple(self.data.shape[1:])

    @property
    def flat(self) -> Tensor:
        """The data as [n, cells]."""
        return self.data.reshape(len(self), math.prod(self.shape))

    @classmethod
    def from_rows(cls, corners: Tensor, rows: Tensor) -> Blocks:
        """Blocks that extend along the last axis only, from `rows` [n, length]."""
        return cls(corners, rows.reshape(len(rows), *[1] * (corners.shape[1] - 1), rows.shape[1]))

    @classmethod
    def cat(cls, parts: Sequence[Blocks]) -> Blocks:
        """All the blocks of `parts`, which share a shape."""
        return cls(torch.cat([p.corners for p in parts]), torch.cat([p.data for p in parts]))

    @classmethod
    def from_dense(
        cls, dense: Tensor, shape: Sequence[int], origin: Sequence[int] | None = None
    ) -> Blocks:
        """The bins of `shape` in which `dense`, with its first cell at `origin`, is not zero."""
        corner = torch.tensor([origin or [0] * dense.ndim], device=dense.device)
        return cls(corner, dense[None]).rebin(shape).prune()

    def to_dense(
        self, origin: Sequence[int] | None = None, size: Sequence[int] | None = None
    ) -> Tensor:
        """The sum of the blocks in the window of `size` cells at `origin`.

        By default the window starts at the lowest corner and ends with the last block.
        """
        if len(self) == 0:
            return self.data.new_zeros([0] * len(self.shape) if size is None else list(size))
        low = self.corners.amin(0) if origin is None else self._vector(origin)
        if size is None:
            size = (self.corners.amax(0) - low + self._vector(self.shape)).clamp(min=0).tolist()
        cells = (self.corners - low)[:, None] + lattice(self.shape, low.device)
        inside = ((cells >= 0) & (cells < self._vector(size))).all(-1)
        dense = self.data.new_zeros(list(size))
        return dense.index_put(tuple(cells[inside].T), self.flat[inside], accumulate=True)

    def total(self) -> Tensor:
        """The sum of all cells, in float64."""
        return self.flat.sum(1).double().sum()

    def prune(self) -> Blocks:
        """These blocks, without the ones that are all zero."""
        return self[self.flat.detach().abs().amax(1) != 0]

    def crop(self, low: Sequence[int], high: Sequence[int]) -> Blocks:
        """These blocks with zeros outside the box [low, high), without the ones that miss it."""
        begin, end = self._vector(low), self._vector(high)
        kept = self[
            ((self.corners < end) & (self.corners + self._vector(self.shape) > begin)).all(1)
        ]
        cells = kept.corners[:, None] + lattice(self.shape, begin.device)
        inside = ((cells >= begin) & (cells < end)).all(-1).view_as(kept.data)
        return Blocks(kept.corners, kept.data.masked_fill(~inside, 0))

    def align(self, shape: Sequence[int]) -> Blocks:
        """Cut each block along the edges of bins of `shape`, padding with zeros.

        The result is binned, but not unique. It holds only bins that a block reaches.
        """
        if len(shape) != len(self.shape) or min(shape) < 1:
            raise ValueError(f"bins {tuple(shape)} do not fit blocks of {len(self.shape)} axes")
        blocks = self
        for axis, size in enumerate(shape):
            blocks = blocks._align_axis(axis, size)
        return blocks

    def reduce(self, how: Reduction = "sum") -> Blocks:
        """Combine the blocks that share a corner, and sort by corner."""
        groups = Groups.of(self.corners)
        if how in ("sum", "mean"):
            data = groups.sum(self.data)
            if how == "mean":
                data = data / groups.counts.view(-1, *[1] * len(self.shape))
        elif how in ("max", "min"):
            index = groups.labels.view(-1, *[1] * len(self.shape)).expand_as(self.data)
            data = self.data.new_zeros(len(groups), *self.shape)
            data = data.scatter_reduce(0, index, self.data, f"a{how}", include_self=False)
        else:
            raise ValueError(f"unknown reduction '{how}': choose sum, max, min or mean")
        return Blocks(self.corners[groups.first], data)

    def rebin(self, shape: Sequence[int], how: Reduction = "sum") -> Blocks:
        """Unique, sorted bins of `shape`.

        Each cell is reduced over the blocks that cover it, and is zero where none does.
        """
        aligned = self.align(shape)
        if how == "sum":
            return aligned.reduce()
        cover = Blocks(self.corners, torch.ones_like(self.data)).align(shape)
        count = cover.reduce().data
        if how == "mean":
            total = aligned.reduce()
            return Blocks(total.corners, total.data / count.clamp(min=1))
        info = torch.finfo if self.data.is_floating_point() else torch.iinfo
        limits = info(self.data.dtype)
        padded = aligned.data.masked_fill(
            cover.data == 0, limits.min if how == "max" else limits.max
        )
        best = Blocks(aligned.corners, padded).reduce(how)
        return Blocks(best.corners, best.data.masked_fill(count == 0, 0))

    def _vector(self, values: Sequence[int]) -> Tensor:
        return torch.tensor(list(values), dtype=torch.int64, device=self.corners.device)

    def _align_axis(self, axis: int, size: int) -> Blocks:
        length, dim, device = self.shape[axis], axis + 1, self.corners.device
        if length == size == 1:
            return self
        shift = self.corners[:, axis] % size
        widest = int(shift.max()) if len(self) else 0
        if length == size and widest == 0:
            return self
        bins = -(-(length + widest) // size)
        data = self.data
        if widest or length % size:
            view = [len(self)] + [1] * len(self.shape)
            view[dim] = length
            index = (shift[:, None] + torch.arange(length, device=device)).view(view)
            padded = data.new_zeros(*data.shape[:dim], bins * size, *data.shape[dim + 1 :])
            data = padded.scatter_(dim, index.expand_as(data), data)
        data = data.unflatten(dim, (bins, size)).movedim(dim, 1).flatten(0, 1)
        steps = torch.arange(bins, device=device) * size - shift[:, None]
        corners = self.corners[:, None].repeat(1, bins, 1)
        corners[:, :, axis] += steps
        aligned = Blocks(corners.flatten(0, 1), data)
        return aligned[(steps < length).flatten()] if widest else aligned
