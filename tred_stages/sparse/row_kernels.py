"""Equal rows of integers, found by hashing. It is `Groups.of` for the arrays of kernels."""

import math
from typing import NamedTuple

import numpy as np

from tred_stages.compiled.arrays import Ints1, Ints2
from tred_stages.compiled.kernel import kernel, step

_SCATTER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio, as in Fibonacci hashing


class EqualRows(NamedTuple):
    """The distinct rows of a table, in ascending order, each with a chain of the rows like it."""

    last: Ints1  # [distinct] the last row of each kind
    earlier: Ints1  # [rows] the equal row before each, or -1
    kind: Ints1  # [rows] a place in `last`


def equal_rows(rows: Ints2) -> EqualRows:
    """Group the `rows` [n, d] that are equal."""
    last, earlier, kind = np.empty((3, len(rows)), np.int64)
    bits = (2 * len(rows) + 1).bit_length()
    count = _chain(rows, bits, np.full(2**bits, -1), EqualRows(last, earlier, kind))
    order = row_order(rows.take(last[:count], 0))
    rank = np.empty(count, np.int64)
    rank[order] = np.arange(count)
    return EqualRows(last.take(order), earlier, rank.take(kind))


def row_order(rows: Ints2) -> Ints1:
    """The order that sorts `rows` [n, d] by their first column, then by the second, and so on."""
    if len(rows) == 0:
        return np.zeros(0, np.int64)
    columns = np.ascontiguousarray(rows.T)
    lows = columns.min(1)
    widths = [
        high - low + 1 for low, high in zip(lows.tolist(), columns.max(1).tolist(), strict=True)
    ]
    if math.prod(widths) >= 2**63:
        return np.lexsort(columns[::-1])
    key = columns[0] - lows[0]  # One key for each row sorts several times faster.
    for column, low, width in zip(columns[1:], lows[1:], widths[1:], strict=True):
        key = key * width + (column - low)
    return key.argsort()


@step
def are_equal(rows: Ints2, first: int, second: int, columns: int) -> bool:
    """Whether two rows agree in their leading `columns`."""
    difference = 0
    for column in range(columns):
        difference |= rows[np.uint64(first), column] ^ rows[np.uint64(second), column]
    return difference == 0


@kernel
def _chain(rows: Ints2, bits: int, table: Ints1, found: EqualRows) -> int:
    """Fill `found`, with the kinds in the order of their first rows. Returns how many there are.

    `table` has 2**bits slots, more than there are rows, and must come as -1.
    """
    count, columns = 0, rows.shape[1]
    for row in range(len(rows)):
        scattered = np.uint64(0)
        for column in range(columns):
            scattered = (scattered + np.uint64(rows[row, column])) * _SCATTER
        slot = np.int64(scattered >> np.uint64(64 - bits))
        while table[slot] >= 0 and not are_equal(rows, row, found.last[table[slot]], columns):
            slot = (slot + 1) & (len(table) - 1)
        if table[slot] < 0:
            table[slot], found.last[count] = count, -1
            count += 1
        kind = table[slot]
        found.kind[row], found.earlier[row] = kind, found.last[kind]
        found.last[kind] = row
    return count
