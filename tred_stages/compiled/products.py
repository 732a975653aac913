"""The innermost loop of the kernels: some chosen rows times one narrow matrix."""

from tred_stages.compiled.arrays import Floats1, Ints1
from tred_stages.compiled.kernel import step
from tred_stages.compiled.vector import LANES, load, load_one, store

# Rows that share each load of the matrix. Their sums fill the registers of AVX2.
TOGETHER = 6


@step
def pad_list(chosen: Ints1, count: int, spare: int) -> None:
    """Fill a list up to a multiple of TOGETHER, with a `spare` row whose result nobody reads."""
    for place in range(count, count + TOGETHER - 1):
        chosen[place] = spare


@step
def add_products(
    chosen: Ints1,
    count: int,
    rows: Floats1,
    row_length: int,
    matrix: Floats1,
    terms: int,
    sums: Floats1,
    sum_length: int,
) -> None:
    """sums[n · sum_length + w] += Σ_k rows[n · row_length + k] · matrix[k · LANES + w].

    That is over so many `terms`, for one vector of w, and for each n among
    the first `count` of the padded list `chosen`.
    """
    for first in range(0, count, TOGETHER):
        n0, n1, n2 = chosen[first], chosen[first + 1], chosen[first + 2]
        n3, n4, n5 = chosen[first + 3], chosen[first + 4], chosen[first + 5]
        sum0, sum1 = load(sums, n0 * sum_length), load(sums, n1 * sum_length)
        sum2, sum3 = load(sums, n2 * sum_length), load(sums, n3 * sum_length)
        sum4, sum5 = load(sums, n4 * sum_length), load(sums, n5 * sum_length)
        for k in range(terms):
            factors = load(matrix, k * LANES)
            sum0 += load_one(rows, n0 * row_length + k) * factors
            sum1 += load_one(rows, n1 * row_length + k) * factors
            sum2 += load_one(rows, n2 * row_length + k) * factors
            sum3 += load_one(rows, n3 * row_length + k) * factors
            sum4 += load_one(rows, n4 * row_length + k) * factors
            sum5 += load_one(rows, n5 * row_length + k) * factors
        store(sums, n0 * sum_length, sum0)
        store(sums, n1 * sum_length, sum1)
        store(sums, n2 * sum_length, sum2)
        store(sums, n3 * sum_length, sum3)
        store(sums, n4 * sum_length, sum4)
        store(sums, n5 * sum_length, sum5)
