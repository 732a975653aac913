import numba
import numpy as np
import pytest
import torch
from pytest import approx

from tred_stages.compiled import noise, vector
from tred_stages.compiled.arrays import Doubles2, Floats2, Ints1
from tred_stages.compiled.bell import bell
from tred_stages.compiled.kernel import kernel
from tred_stages.compiled.threads import in_threads
from tred_stages.sparse import noise as torch_noise


def uncached(function):
    """A test's kernel. Its source is in no digest, so it must stay out of the cache."""
    return kernel(function)._compile(keep=False)


def test_vectors_compute_as_numpy_does():
    @uncached
    def compute(rows: Floats2) -> float:
        x, y = vector.load(rows, (0, 0)), vector.load(rows[1], 0)
        vector.store(rows, (2, 0), vector.maximum(x * y - 2, 0.5 * vector.load_one(rows, (0, 3))))
        vector.store(rows, (3, 0), bell(x, 1.7))
        return vector.lane_sum(vector.absolute(x)) + vector.lane_max(y)

    rows = np.random.default_rng(0).normal(0, 3, (4, 16)).astype(np.float32)
    x, y = rows[:2].astype(float)
    assert compute(rows) == approx(np.abs(x).sum() + y.max())
    assert rows[2] == approx(np.maximum(x * y - 2, x[3] / 2), rel=1e-5)
    assert rows[3] == approx(np.exp(-(x**2) / 3.4), rel=1e-5, abs=2e-11)
    with pytest.raises(TypeError):
        compute(rows.astype(float))


@pytest.mark.skipif(not numba.config.BOUNDSCHECK, reason="only `make test-bounds` checks bounds")
def test_a_vector_that_ends_beyond_its_array_is_caught():
    @uncached
    def total(rows: Floats2, first: int) -> float:
        return vector.lane_sum(vector.load(rows, (0, first)))

    assert total(np.ones((2, 20), np.float32), 4) == 16
    with pytest.raises(IndexError):
        total(np.ones((2, 20), np.float32), 5)


def test_kernels_draw_the_numbers_that_torch_draws():
    @uncached
    def draw(counters: Ints1, found: Doubles2) -> None:
        for n, counter in enumerate(counters):
            key = noise.derive(-12345, counter)
            found[0, n] = noise.normal(key)
            found[1, n] = noise.reaches(key, 2.0, n % 7 - 3.0)

    counters, found = np.arange(-50_000, 50_000), np.zeros((2, 100_000))
    draw(counters, found)
    expected = torch_noise.normal(torch_noise.derive(-12345, torch.tensor(counters))).numpy()
    assert np.abs(found[0] - expected).max() < 1e-9
    assert np.array_equal(found[1], 2 * expected >= np.arange(100_000) % 7 - 3)


@pytest.mark.parametrize("threads", [1, 3])
def test_threads_keep_the_order(threads):
    assert list(in_threads(str, range(20), threads)) == list(map(str, range(20)))
