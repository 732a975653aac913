import numpy as np
import pytest
import torch

from tests.support import segment, segments

MASK = [True, False, True]


@pytest.mark.parametrize(
    "rows",
    [[0, 2], np.array(MASK), torch.tensor(MASK), torch.tensor([0, -1]), torch.tensor([0, 2]).int()],
)
def test_segments_take_any_index_that_a_tensor_takes(rows):
    three = segments(*(segment((0, 0, 0), event=event) for event in (5, 6, 7)))
    assert three[rows].event.tolist() == [5, 7]
