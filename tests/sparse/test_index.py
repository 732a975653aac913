import numpy as np
import pytest
import torch

from tred_stages.sparse.index import inverse, sort


@pytest.mark.parametrize("count", [0, 9_999, 10_000, 32_767, 32_768])
def test_sorting_is_stable_at_sizes_that_are_padded_and_that_are_not(count):
    keys = np.random.default_rng(count).integers(-50, 50, count)
    ordered, order = sort(torch.tensor(keys))
    assert np.array_equal(order, keys.argsort(kind="stable"))
    assert np.array_equal(ordered, np.sort(keys))
    assert np.array_equal(ordered[inverse(order)], keys)
