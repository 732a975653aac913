import pytest
import torch

from tred_stages.sparse.products import sliding_product


@pytest.mark.parametrize("count", [3, 20_000])
@pytest.mark.parametrize("taps", [1, 3])
def test_a_sliding_product_and_its_gradient_are_those_of_the_direct_sum(count, taps):
    random = torch.Generator().manual_seed(1)
    rows = torch.randn(count, 41, generator=random, requires_grad=True)
    matrices = torch.randn(taps, 41, 33, generator=random)
    found = sliding_product(rows, matrices)
    expected = torch.einsum("ikj,jkm->im", rows.double().unfold(0, taps, 1), matrices.double())
    assert torch.allclose(found.double(), expected, atol=1e-4)
    ours, theirs = (torch.autograd.grad(x.sin().sum(), rows)[0] for x in (found, expected))
    assert torch.allclose(ours, theirs, atol=1e-3)
