import pytest
import torch

from tred_stages.sparse import Blocks
from tred_stages.sparse.scatter import scattered


@pytest.mark.parametrize("count", [0, 40])
@pytest.mark.parametrize("shift", [0, 1])
@pytest.mark.parametrize("shape", [(1, 2, 3), (1, 8, 3), (2, 4, 9), (1, 3, 4)])
def test_scattering_keeps_the_dense_sum(shape, shift, count):
    random = torch.Generator().manual_seed(0)
    corners = torch.randint(-3, 3, (count, 3), generator=random) * torch.tensor([1, 2, 3]) + shift
    blocks = Blocks(corners, torch.randint(0, 2, (count, 1, 2, 3), generator=random).double())
    found, window = scattered(blocks, shape), ([-20] * 3, [40] * 3)
    places = list(map(tuple, found.corners.tolist()))
    assert found.shape == shape
    assert places == sorted(set(places))
    assert found.flat.any(1).all()
    assert not (found.corners % torch.tensor(shape)).any()
    assert torch.equal(found.to_dense(*window), blocks.to_dense(*window))
