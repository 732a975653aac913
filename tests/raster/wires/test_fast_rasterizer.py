from dataclasses import replace

import numpy as np
import pytest
import torch
from pytest import approx
from torch.autograd.forward_ad import dual_level, make_dual, unpack_dual

from tests.reference import effective_charge
from tred_stages.detector.grid import Grid, uniform_edges
from tred_stages.raster.fast_rasterizer import Separable
from tred_stages.raster.wires.fast_rasterizer import FastWireRasterizer, wire_rasterizer
from tred_stages.settings.rasterize import RasterizeSettings
from tred_stages.sparse import Blocks
from tred_stages.studies.measure import peak_mb
from tred_stages.transport.tables import Pieces

GRID = Grid(0.5, uniform_edges(10), 0.5, 10.0, axes=1)
GRADED = replace(GRID, edges=(0, 0.05, 0.2, 0.5, 0.8, 0.95, 1))
CELL = np.array([0.05, 0.5])


def pieces_of(start, step, sigma, **columns):
    """Pieces from places in sub-cells and ticks."""
    start, step, sigma = (torch.tensor(np.array(x) * CELL) for x in (start, step, sigma))
    number, ones = torch.arange(len(start)), torch.ones(len(start), dtype=torch.float64)
    given = {name: torch.as_tensor(values) for name, values in columns.items()}
    usual = {
        "event": 0 * number,
        "plane": 0 * number,
        "electrons": 1e4 * ones,
        "birth": -1e6 * ones,
    }
    return Pieces(
        row=number, segment_id=number, start=start, end=start + step, sigma=sigma, **usual | given
    )


def crowd(count, seed=0, least=0.5, **columns):
    """Points and lines, narrow and wide, that overlap on both sides of the origin."""
    rng = np.random.default_rng(seed)
    step = rng.normal(size=(count, 2)) * rng.choice([0, 3, 25], (count, 1))
    sigma = least * np.exp(rng.uniform(0, 2.5, (count, 2)))
    start, electrons = rng.uniform(-70, 70, (count, 2)), rng.uniform(0, 1e4, count)
    return pieces_of(start, step, sigma, **{"electrons": electrons} | columns)


def banded(grid=GRID, **settings):
    module = wire_rasterizer(grid, RasterizeSettings(**settings))
    assert isinstance(module, FastWireRasterizer)
    return module


@pytest.mark.parametrize(("quadrature", "order"), [("sampling", 1), (2, 2), (3, 3)])
def test_a_crowd_of_pieces_gives_the_sum_of_their_closed_forms(quadrature, order):
    pieces, expected = crowd(60), np.zeros((600, 600))
    for start, end, sigma, electrons in zip(
        *(x.numpy() for x in (pieces.start, pieces.end, pieces.sigma, pieces.electrons)),
        strict=True,
    ):
        ends = (point / CELL - (0.5, 0) for point in (start, end))
        first, charge = effective_charge(*ends, sigma / CELL, electrons, order)
        expected[tuple(map(slice, first + 300, first + 300 + charge.shape))] += charge
    blocks = banded(quadrature=quadrature)(pieces)
    only = Blocks(blocks.corners[:, 2:4], blocks.data[:, 0, 0, ..., 0])
    found = only.to_dense([-300, -300], expected.shape).double().numpy()
    assert np.abs(found - expected).max() < 1e-3 * expected.max()
    assert np.abs((found - expected).cumsum(0).cumsum(1)).max() < 3e-4 * 1e4
    assert found.sum() == approx(expected.sum(), rel=1e-6)


@pytest.mark.parametrize(
    ("grid", "settings"),
    [
        (GRID, {"block_pixels": 3, "block_ticks": 20}),
        (GRID, {"block_ticks": 4, "precision": "float64"}),
        (GRID, {"block_ticks": 1024}),
        (GRADED, {"boundary_aware": True}),
    ],
)
def test_other_layouts_give_the_blocks_of_the_general_rasterizer(grid, settings):
    rng = np.random.default_rng(1)
    labels = {name: rng.integers(2, size=200) for name in ("event", "plane")}
    pieces = crowd(200, least=1.5, birth=rng.choice([-1e6, 3.0, 20.0], 200), **labels)
    # The two leave out different tails, so those are made negligible.
    module = banded(grid, reach=8, **settings)
    found, expected = module(pieces), Separable(grid, module.settings)(pieces)
    corners = list(map(tuple, found.corners.tolist()))
    assert corners == sorted(set(corners))
    assert found.data.dtype == expected.data.dtype
    assert (found - expected).data.abs().max() < 2e-5 * expected.data.max()


@pytest.mark.parametrize("reach", [3, 4, 8])
def test_a_piece_stays_in_its_range_and_keeps_its_charge_whatever_shares_its_bundles(reach):
    pieces, module = crowd(80, seed=reach), banded(reach=reach, precision="float64")
    alone = [module(pieces[n : n + 1]) for n in range(len(pieces))]
    first, count = module.block_range(*module.in_grid_units(pieces))
    for n, blocks in enumerate(alone):
        place = blocks.corners[:, 2:4] // torch.tensor([10, 32]) - first[n]
        assert ((place >= 0) & (place < count[n])).all()
        assert blocks.total().item() == approx(pieces.electrons[n].item(), rel=1e-12)
    together, apart = module(pieces), Blocks.cat(alone).reduce()
    assert torch.equal(together.corners, apart.corners)
    assert (together.data - apart.data).abs().max() < 1e-8 * apart.data.max()


def test_no_pieces_give_no_blocks():
    assert banded()(crowd(5)[:0]).data.shape == (0, 1, 1, 10, 32, 1)


def test_the_exact_rule_agrees_with_many_points():
    pieces = crowd(30)
    exact = wire_rasterizer(GRID, RasterizeSettings(quadrature="exact"))(pieces)
    assert (banded(quadrature=16)(pieces) - exact).data.abs().max() < 2e-3 * exact.data.max()


@pytest.mark.parametrize("name", ["start", "end", "sigma", "electrons"])
def test_derivatives_in_both_modes_match_a_central_difference(name):
    pieces, module = crowd(40), banded(precision="float64")
    rng, value = np.random.default_rng(2), getattr(pieces, name)
    direction = torch.tensor(rng.normal(size=value.shape))
    probe = torch.tensor(rng.normal(size=module(pieces).data.shape))

    def loss(column):
        return (module(replace(pieces, **{name: column})).data * probe).sum()

    expected = (loss(value + 1e-7 * direction) - loss(value - 1e-7 * direction)).item() / 2e-7
    leaf = value.clone().requires_grad_()
    loss(leaf).backward()
    with dual_level():
        forward = unpack_dual(loss(make_dual(value, direction))).tangent
    assert (leaf.grad * direction).sum().item() == approx(expected, rel=1e-3)
    assert forward.item() == approx(expected, rel=1e-3)


@pytest.mark.parametrize("spacing", [0.0, 3.0, 25.0, 500.0])
@pytest.mark.parametrize("sigma", [0.5, 4.0, 40.0])
def test_the_cost_covers_the_memory_of_dense_and_of_lone_pieces(spacing, sigma):
    start = np.arange(400)[:, None] * spacing * np.array([1, 0.01]) + 12
    pieces, module = pieces_of(start, np.ones_like(start) * sigma, start * 0 + sigma), banded()
    used = peak_mb(lambda: module(pieces), torch.device("cpu"))
    assert used < 2.2 + 1.3 * module.cost(pieces).sum().item() / 1e6  # 2.2 MB for one round


def test_a_few_wide_deposits_do_not_widen_the_bundles_of_narrow_ones():
    start, sigma = np.random.default_rng(0).uniform(8, 24, (1600, 2)), np.ones((1600, 2))
    sigma[::16, 0] = 200
    start[:, 0] = np.arange(1600) * 0.5 + 4 * sigma[:, 0]  # By first wire, the two kinds alternate.
    pieces, module = pieces_of(start, 0 * start, sigma), banded()
    used = peak_mb(lambda: module(pieces), torch.device("cpu"))
    assert used < 2.2 + 1.3 * module.cost(pieces).sum().item() / 1e6
