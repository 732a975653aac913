import numpy as np
import pytest
import torch
from pytest import approx

from tests.reference import piece_charges
from tests.support import segment, segments
from tred_stages.raster.methods import rasterizer
from tred_stages.settings.rasterize import RasterizeSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.ticks import NO_BIRTH

ROWS = {
    "oblique": segment((-8, -10, 5), (-7.8, -9.7, 5.25)),
    "point at the anode": segment((30.43, 1, 1)),
    "along the drift": segment((28, 3, -2), (28.45, 3, -2)),
}


def rasterize(sim, rows, **settings):
    pieces = sim.transport()(segments(*rows)).pieces[0]
    return pieces, rasterizer(sim.responses[0].grid, RasterizeSettings(**settings))


def window(blocks, first, shape):
    only = Blocks(blocks.corners[:, 2:5], blocks.data[:, 0, 0, ..., 0])
    return only.to_dense(first.tolist(), shape).double().numpy()


@pytest.mark.parametrize("row", ROWS)
@pytest.mark.parametrize(("quadrature", "order"), [("sampling", 1), (2, 2), (3, 3), (4, 4)])
def test_effective_charge_is_the_closed_form_at_the_nodes(module0, row, quadrature, order):
    pieces, module = rasterize(module0, [ROWS[row]], quadrature=quadrature)
    ((_, first, expected),) = piece_charges(pieces, module.grid, order)
    found = window(module(pieces), first, expected.shape)
    difference = (found - expected).cumsum(0).cumsum(1).cumsum(2)
    assert np.abs(difference).max() < 1e-4 * expected.sum()
    assert np.abs(found - expected).max() < 2e-3 * expected.max()


def test_exact_is_the_integral_against_each_hat(module0):
    pieces, module = rasterize(module0, [segment((29.9, 1, 1))], quadrature="exact", reach=7)
    cell = np.array([0.04434, 0.04434, 0.05])
    centre, sigma = pieces.start[0].numpy() / cell - (0.5, 0.5, 0), pieces.sigma[0].numpy() / cell
    sigma = np.maximum(sigma, 0.5)
    first, x = centre.astype(int) - 8, np.linspace(-1, 1, 4001)
    y, z, t = (
        np.exp(-(((low + np.arange(17)[:, None] + x - mean) / width) ** 2) / 2) @ (1 - abs(x))
        for low, mean, width in zip(first, centre, sigma, strict=True)
    )
    expected = np.einsum("i,j,k->ijk", y, z, t)
    expected *= pieces.electrons.item() / expected.sum()
    assert window(module(pieces), first, expected.shape) == approx(expected, abs=0.01)


def test_streamed_blocks_are_unique_sorted_and_keep_the_charge(module0):
    rows = [segment((9, y, 0), (11, y + 2, 1), event=e) for e in (4, 1) for y in (-1.0, 0.2)]
    pieces, module = rasterize(module0, rows)
    whole, parts = module(pieces), list(module.stream(pieces, 500_000))
    streamed = Blocks.cat(parts)
    corners = list(map(tuple, streamed.corners.tolist()))
    assert len(parts) > 4
    assert corners == sorted(set(corners))
    assert torch.equal(streamed.corners, whole.corners)
    assert torch.allclose(streamed.data, whole.data, atol=1e-3)
    assert streamed.total().item() == approx(pieces.electrons.sum().item(), rel=1e-6)


def test_only_charge_born_near_the_anode_is_kept_apart_by_birth(module0):
    # Each pair crosses the response plane at the same place and time.
    late = 0.15964525 * 2
    rows = [segment((x + step * late, 0, 0), t0=2.0 * step) for x in (5, 25) for step in (0, 1)]
    pieces, module = rasterize(module0, rows)
    assert module(pieces[:2]).corners[:, -1].unique().tolist() == [NO_BIRTH]
    assert module(pieces[2:]).corners[:, -1].unique().tolist() == [0, 40]
