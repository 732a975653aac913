import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, batches, row_keys
from tred_stages.sparse.stream import RunningSum

SIZE = 28  # of a dense window that holds every drawn block, with its padding


@st.composite
def cases(draw):
    """Overlapping blocks, a bin shape, and the window's origin."""
    ndim = draw(st.integers(1, 3))
    shape, bins = (draw(st.tuples(*[st.integers(1, 4)] * ndim)) for _ in range(2))
    origin = draw(st.tuples(*[st.sampled_from([-12, 0, 2**61, -(2**61)])] * ndim))
    random = np.random.default_rng(draw(st.integers(0, 999)))
    count = draw(st.integers(0, 7))
    corners = random.integers(8, 15, (count, ndim)) + np.array(origin)
    data = random.integers(-9, 10, (count, *shape)).astype(float)
    return Blocks(torch.tensor(corners), torch.tensor(data)), bins, origin


def layers(blocks, origin):
    """Each block alone in the window, masked elsewhere."""
    stack = np.ma.masked_all((len(blocks) + 1, *[SIZE] * len(origin)))
    for n, corner in enumerate(blocks.corners.numpy() - origin):
        stack[(n, *map(slice, corner, corner + blocks.shape, strict=True))] = blocks.data[n].numpy()
    return stack


def dense(blocks, origin, how="sum"):
    return np.ma.filled(getattr(layers(blocks, origin), how)(0), 0)


@given(cases())
def test_to_dense_sums_overlaps(case):
    blocks, _, origin = case
    assert np.array_equal(blocks.to_dense(origin, [SIZE] * len(origin)), dense(blocks, origin))


@given(cases())
def test_align_puts_the_same_values_in_bins(case):
    blocks, bins, origin = case
    aligned = blocks.align(bins)
    assert aligned.shape == bins
    assert not (aligned.corners % torch.tensor(bins)).any()
    assert np.array_equal(dense(aligned, origin), dense(blocks, origin))


@given(cases(), st.sampled_from(["sum", "max", "min", "mean"]))
def test_rebin_reduces_each_cell_over_the_blocks_that_cover_it(case, how):
    blocks, bins, origin = case
    binned = blocks.rebin(bins, how)
    corners = list(map(tuple, binned.corners.tolist()))
    assert corners == sorted(set(corners))
    assert np.allclose(dense(binned, origin), dense(blocks, origin, how))


@given(cases(), st.sampled_from(["sum", "max", "min", "mean"]))
def test_reduce_combines_equal_corners(case, how):
    blocks, _, origin = case
    blocks = Blocks(blocks.corners - blocks.corners % 4, blocks.data)
    assert np.allclose(dense(blocks.reduce(how), origin), dense(blocks, origin, how))


@given(cases())
def test_from_dense_keeps_only_occupied_bins(case):
    blocks, bins, origin = case
    array = dense(blocks, origin)
    binned = Blocks.from_dense(torch.tensor(array), bins, origin)
    assert binned.flat.ne(0).any(1).all()
    assert np.array_equal(binned.to_dense(origin, array.shape), array)


@given(cases())
def test_crop_zeroes_what_is_outside(case):
    blocks, _, origin = case
    window = (slice(10, 14),) * len(origin)
    expected = np.zeros([SIZE] * len(origin))
    expected[window] = dense(blocks, origin)[window]
    cropped = blocks.crop([o + 10 for o in origin], [o + 14 for o in origin])
    assert np.array_equal(dense(cropped, origin), expected)


@given(st.lists(st.tuples(*[st.sampled_from([-(2**63), -5, 0, 1, 2**40, 2**63 - 1])] * 4)))
def test_rows_sort_as_tuples_however_far_apart(rows):
    keys = row_keys(torch.tensor(rows, dtype=torch.int64).reshape(-1, 4))
    assert [rows[n] for n in keys.argsort(stable=True)] == sorted(rows)
    assert len(Groups.of(keys)) == len(set(rows))


@pytest.mark.parametrize("how", ["sum", "max", "min", "mean"])
def test_gradients_pass_through(how):
    data = torch.rand(3, 2, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    corners = torch.tensor([[-1, 0], [0, 1], [0, 1]])
    assert torch.autograd.gradcheck(
        lambda values: Blocks(corners, values).rebin((3, 2), how).to_dense(), data.requires_grad_()
    )


def test_a_running_sum_gives_each_block_once():
    def batch(*corners):
        return Blocks(torch.tensor(corners)[:, None], torch.ones(len(corners), 1))

    total = RunningSum()
    parts = total.add(batch(0, 2, 5), [2]) + total.add(batch(2, 3, 9), [5])
    whole = Blocks.cat(parts + total.add(batch(5, 7), None))
    assert whole.corners.flatten().tolist() == [0, 2, 3, 5, 7, 9]
    assert whole.data.flatten().tolist() == [1, 2, 1, 2, 1, 1]


def test_batches_respect_the_budget_and_skip_nothing():
    cuts = [(b.start, b.stop) for b in batches(torch.tensor([1, 2, 9, 3, 1, 1]), 4)]
    assert cuts == [(0, 2), (2, 3), (3, 5), (5, 6)]


def test_corners_must_fit_the_data():
    with pytest.raises(ValueError, match="one column per axis"):
        Blocks(torch.zeros(2, 1, dtype=torch.int64), torch.zeros(2, 3, 3))
