"""Integer bookkeeping for sparse data: equal rows, ragged ranges and bounded batches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd.forward_ad import make_dual, unpack_dual
from torch.nn.functional import embedding_bag

_KEY_LIMIT = 2**62
# A CPU sorts by radix from the end of this range on. Within it, that is worth padding for.
_PADDED_SORT = range(10_000, 2**15)


def pick(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]` for an index [n], several times faster on a CPU."""
    return values.gather(0, index) if values.ndim == 1 else values.index_select(0, index)


def pick_columns(table: Tensor, index: Tensor) -> Tensor:
    """`table[:, index]` for an index [n], several times faster on a CPU."""
    return table.gather(1, index.expand(len(table), -1))


def sort(keys: Tensor) -> tuple[Tensor, Tensor]:
    """Integer `keys` [n] in ascending order, and where each was. Equal ones keep their order."""
    count, dtype = len(keys), keys.dtype
    if keys.is_cpu and count >= _PADDED_SORT.start and int(keys.abs().amax()) < 2**31:
        keys = keys.int()  # which halves the time
    if keys.is_cpu and count in _PADDED_SORT:
        keys = torch.cat([keys, keys.amax().expand(_PADDED_SORT.stop - count)])
    ordered, order = keys.sort(stable=True)
    return ordered[:count].to(dtype), order[:count]


def inverse(order: Tensor) -> Tensor:
    """The permutation that undoes `order`."""
    return torch.empty_like(order).scatter_(0, order, torch.arange(len(order), device=order.device))


def row_keys(rows: Tensor) -> Tensor:
    """One int64 per row of `rows` [n, d], which orders and compares as the rows do."""
    return column_keys(torch.stack(rows.unbind(1)).unbind())


def column_keys(columns: Sequence[Tensor]) -> Tensor:
    """`row_keys` of the rows that `columns`, each [n], would form."""
    key = torch.zeros_like(columns[0])
    if len(key) == 0:
        return key
    limits = torch.stack([torch.stack(column.aminmax()) for column in columns]).tolist()
    span = 1
    for column, (low, high) in zip(columns, limits, strict=True):
        width = high - low + 1
        if width == 1:
            continue
        # Ranks take the place of values that are too far apart to share 64 bits.
        if span * width >= _KEY_LIMIT:
            values, column = column.unique(return_inverse=True)
            low, width = 0, len(values)
        if span * width >= _KEY_LIMIT:
            values, key = key.unique(return_inverse=True)
            span = len(values)
        key = (column - low).add_(key, alpha=width)
        span *= width
    return key


@dataclass(frozen=True)
class Groups:
    """Items gathered by key. Groups are in ascending key order; items keep their order."""

    order: Tensor  # [items] item numbers, group by group
    counts: Tensor  # [groups]
    starts: Tensor  # [groups] where each group begins in `order`

    @classmethod
    def of(cls, keys: Tensor) -> Groups:
        """Group by `keys` [n], or by the rows of `keys` [n, d]."""
        return cls.of_sorted(*sort(keys if keys.ndim == 1 else row_keys(keys)))

    @classmethod
    def of_sorted(cls, keys: Tensor, order: Tensor | None = None) -> Groups:
        """Group by ascending `keys` [n]: those of the items in `order`, or of all in turn."""
        return cls.of_counts(keys.unique_consecutive(return_counts=True)[1], order)

    @classmethod
    def of_counts(cls, counts: Tensor, order: Tensor | None = None) -> Groups:
        """Groups of `counts` items each: those in `order`, or all in turn."""
        order = torch.arange(int(counts.sum()), device=counts.device) if order is None else order
        return cls(order, counts, counts.cumsum(0) - counts)

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def first(self) -> Tensor:
        """The first item of each group."""
        return pick(self.order, self.starts)

    @property
    def labels(self) -> Tensor:
        """The group of each item."""
        return torch.empty_like(self.order).scatter_(0, self.order, owners(self.counts))

    def sum(self, values: Tensor, index: Tensor | None = None) -> Tensor:
        """Sum `values` [items, ...] by group. With `index`, item i is `values[index[i]]`."""
        order = self.order if index is None else pick(index, self.order)
        if len(self) == 0:
            return values[:0]
        if not values.is_floating_point():
            total = values.new_zeros(len(self), *values.shape[1:])
            return total.index_add(0, owners(self.counts), values[order])
        primal, tangent = unpack_dual(values)
        if tangent is not None:  # embedding_bag has no forward-mode derivative
            return make_dual(self.sum(primal, index), self.sum(tangent, index))
        if values.ndim == 1:
            return torch.segment_reduce(
                pick(values, order), "sum", lengths=self.counts, unsafe=True
            )
        # Several times faster than index_add, and its order of addition is fixed on CUDA too.
        total = embedding_bag(order, values.flatten(1), self.starts, mode="sum")
        return total.view(len(self), *values.shape[1:])

    def weighted_sum(self, rows: Tensor, weights: Tensor) -> Tensor:
        """A sparse matrix times `rows` [n, m]: each entry of `order` has a weight."""
        (rows, row_tangent), (weights, tangent) = unpack_dual(rows), unpack_dual(weights)
        changes = [
            (a, b)
            for a, b in ((row_tangent, weights), (rows, tangent))
            if a is not None and b is not None
        ]
        if changes:
            change = torch.stack([self.weighted_sum(*each) for each in changes]).sum(0)
            return make_dual(self.weighted_sum(rows, weights), change)
        return embedding_bag(self.order, rows, self.starts, mode="sum", per_sample_weights=weights)


def owners(counts: Tensor) -> Tensor:
    """A tensor in which each number i stands `counts[i]` times, in ascending order."""
    return torch.repeat_interleave(counts)


def ragged_range(counts: Tensor) -> tuple[Tensor, Tensor]:
    """All pairs (i, k) with k < counts[i], as two tensors."""
    owner = owners(counts)
    starts = counts.cumsum(0) - counts
    return owner, torch.arange(len(owner), device=counts.device) - pick(starts, owner)


def ragged_product(counts: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """All tuples (i, k0, k1, ...) with each k below its `counts[axis][i]`."""
    owner, first = ragged_range(counts[0])
    places = [first]
    for count in counts[1:]:
        parent, place = ragged_range(count[owner])
        owner = owner[parent]
        places = [*(earlier[parent] for earlier in places), place]
    return owner, places


def lattice(shape: Sequence[int], device: torch.device) -> Tensor:
    """Every index of an array of `shape`, in C order, as rows [prod(shape), d]."""
    axes = [torch.arange(size, device=device) for size in shape]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(shape))


def count_before(rows: Tensor, bound: Sequence[int]) -> int:
    """How many of `rows` [n, d] sort before `bound`, which may give just the leading columns."""
    before = torch.zeros(len(rows), dtype=torch.bool, device=rows.device)
    for axis in reversed(range(len(bound))):
        before = (rows[:, axis] < bound[axis]) | ((rows[:, axis] == bound[axis]) & before)
    return int(before.sum())


def batches(costs: Tensor, budget: float) -> Iterator[slice]:
    """Consecutive slices whose `costs` stay within `budget`; a dearer item stands alone."""
    total = costs.double().cumsum(0).cpu()
    start = 0
    while start < len(total):
        spent = float(total[start - 1]) if start else 0.0
        stop = max(start + 1, int(torch.searchsorted(total, spent + budget, right=True)))
        yield slice(start, stop)
        start = stop
