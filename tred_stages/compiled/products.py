"""The innermost loop of the convolution's kernels: some listed rows times one narrow matrix."""

from tred_stages.compiled.arrays import Floats1, Ints1
from tred_stages.compiled.kernel import step
from tred_stages.compiled.vector import LANES, add_to, filled, load, load_one

# Rows that share each load of the matrix. Their sums fill the registers of AVX2.
TOGETHER = 6


@step
def pad_lists(sources: Ints1, targets: Ints1, count: int, spare: int) -> None:
    """Fill lists up to a multiple of TOGETHER, with products that go to an unread `spare` sum."""
    for place in range(count, count + TOGETHER - 1):
        sources[place], targets[place] = sources[0], spare


@step
def add_products(
    sources: Ints1,
    targets: Ints1,
    count: int,
    rows: Floats1,
    matrix: Floats1,
    terms: int,
    sums: Floats1,
) -> None:
    """sums[targets[n] + w] += Σ_k rows[sources[n] + k] · matrix[k · LANES + w].

    The sum is over so many `terms`. It is done for one vector of w, and for the first `count`
    entries n of two lists that `pad_lists` has filled up.
    """
    for first in range(0, count, TOGETHER):
        row0, row1, row2 = sources[first], sources[first + 1], sources[first + 2]
        row3, row4, row5 = sources[first + 3], sources[first + 4], sources[first + 5]
        sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = filled(0.0)
        for k in range(terms):
            factors = load(matrix, k * LANES)
            sum0 += load_one(rows, row0 + k) * factors
            sum1 += load_one(rows, row1 + k) * factors
            sum2 += load_one(rows, row2 + k) * factors
            sum3 += load_one(rows, row3 + k) * factors
            sum4 += load_one(rows, row4 + k) * factors
            sum5 += load_one(rows, row5 + k) * factors
        add_to(sums, targets[first], sum0)
        add_to(sums, targets[first + 1], sum1)
        add_to(sums, targets[first + 2], sum2)
        add_to(sums, targets[first + 3], sum3)
        add_to(sums, targets[first + 4], sum4)
        add_to(sums, targets[first + 5], sum5)
