from dataclasses import replace

import numpy as np
import pytest
import torch
from pytest import approx
from torch.autograd.forward_ad import dual_level, make_dual, unpack_dual

from tests.reference import effective_charge
from tred_stages import InputError
from tred_stages.detector.grid import Grid, uniform_edges
from tred_stages.raster.fast_rasterizer import Separable
from tred_stages.raster.wires.compiled_rasterizer import CompiledWireRasterizer, wire_rasterizer
from tred_stages.settings.rasterize import RasterizeSettings
from tred_stages.sparse import Blocks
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


def streamed(pieces, grid=GRID, batch_bytes=2**27, **settings):
    module = wire_rasterizer(grid, RasterizeSettings(**settings))
    assert isinstance(module, CompiledWireRasterizer)
    return Blocks.cat(list(module.stream(pieces, batch_bytes)))


@pytest.mark.parametrize(("quadrature", "order"), [("sampling", 1), (2, 2), (3, 3)])
def test_a_crowd_of_pieces_gives_the_sum_of_their_closed_forms(quadrature, order):
    pieces, expected = crowd(60), np.zeros((600, 600))
    for start, end, sigma, electrons in zip(
        *(x.numpy() for x in (pieces.start, pieces.end, pieces.sigma, pieces.electrons)),
        strict=True,
    ):
        ends = (point / CELL - (0.5, 0) for point in (start, end))
        first, charge = effective_charge(*ends, sigma / CELL, electrons, order)
        expected[tuple(map(slice, first + 300, first + 300 + charge.shape, strict=True))] += charge
    blocks = streamed(pieces, quadrature=quadrature)
    only = Blocks(blocks.corners[:, 2:4], blocks.data[:, 0, 0, ..., 0])
    found = only.to_dense([-300, -300], expected.shape).double().numpy()
    assert np.abs(found - expected).max() < 1e-3 * expected.max()
    assert np.abs((found - expected).cumsum(0).cumsum(1)).max() < 3e-4 * 1e4
    assert found.sum() == approx(expected.sum(), rel=1e-6)


@pytest.mark.parametrize(
    ("grid", "settings"),
    [
        (GRID, {}),
        (GRID, {"reach": 8, "quadrature": 5}),
        (GRADED, {"boundary_aware": True}),
        (replace(GRID, edges=uniform_edges(16)), {}),
    ],
)
def test_the_kernel_gives_the_blocks_of_torch(grid, settings):
    rng = np.random.default_rng(1)
    labels = {name: rng.integers(2, size=200) for name in ("event", "plane")}
    pieces = crowd(200, birth=rng.choice([-1e6, 3.0, 20.0], 200), **labels)
    found = streamed(pieces, grid, **settings)
    expected = Separable(grid, RasterizeSettings(**settings))(pieces)
    assert torch.equal(found.corners, expected.corners)
    assert (found.data - expected.data).abs().max() < 2e-5 * expected.data.max()


def test_no_block_depends_on_the_memory_that_a_batch_may_use():
    pieces, done = crowd(300, event=np.arange(300) % 9), []
    module = wire_rasterizer(GRID, RasterizeSettings())
    parts, whole = list(module.stream(pieces, 1, done.append)), streamed(pieces)
    assert (len(parts) > 3, sum(done)) == (True, 300)
    assert torch.equal(Blocks.cat(parts).corners, whole.corners)
    assert torch.equal(Blocks.cat(parts).data, whole.data)


def test_a_wide_and_a_late_piece_keep_their_charge():
    pieces = pieces_of([(0, 0), (5, 2e10)], [(4000, 3), (0, 0)], [(200.0, 100.0), (0.5, 0.5)])
    assert streamed(pieces, batch_bytes=1).total().item() == approx(2e4, rel=1e-5)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e300])
def test_a_piece_that_is_nowhere_is_refused(value):
    with pytest.raises(InputError, match="too large, or is not a number"):
        streamed(pieces_of([(0.0, value)], [(0, 0)], [(1, 1)]))


def test_no_pieces_give_no_blocks():
    assert list(wire_rasterizer(GRID, RasterizeSettings()).stream(crowd(5)[:0], 2**27)) == []


def test_the_exact_rule_agrees_with_many_points():
    pieces = crowd(30)
    exact = wire_rasterizer(GRID, RasterizeSettings(quadrature="exact"))(pieces)
    assert (streamed(pieces, quadrature=16) - exact).data.abs().max() < 2e-3 * exact.data.max()


@pytest.mark.parametrize("name", ["start", "end", "sigma", "electrons"])
def test_derivatives_in_both_modes_match_a_central_difference(name):
    pieces, module = crowd(40), wire_rasterizer(GRID, RasterizeSettings(precision="float64"))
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


def test_a_stream_that_needs_derivatives_is_left_to_torch():
    pieces = crowd(5)
    electrons = pieces.electrons.requires_grad_()
    streamed(pieces).total().backward()
    assert electrons.grad.numpy() == approx(1, rel=1e-5)
