import numpy as np
import pytest
import torch
from pytest import approx

from tests.raster.test_fast_rasterizer import ROWS, rasterize, window
from tests.reference import piece_charges
from tests.support import segment
from tred_stages import InputError
from tred_stages.detector.grid import Grid
from tred_stages.raster.methods import rasterizer
from tred_stages.raster.paper_rasterizer import blurred_line
from tred_stages.settings.load import load_settings
from tred_stages.settings.rasterize import RasterizeSettings
from tred_stages.sparse import Blocks
from tred_stages.transport.tables import Pieces

CLOSED = {"method": "closed_form", "precision": "float64"}
TRACKS = [segment((9, y, 0), (11, y + 2, 1), event=e) for e in (4, 1) for y in (-1.0, 0.2)]


@pytest.mark.parametrize("axes", [2, 3])
def test_the_formula_is_the_integral_of_gaussians_along_the_line(axes):
    random = np.random.default_rng(axes)
    line, offsets = random.normal(0, 3, (4, axes)), random.normal(0, 2, (axes, 4, 5))
    no_points = torch.zeros(4, dtype=torch.bool)
    found = blurred_line(list(torch.tensor(offsets)), torch.tensor(line), no_points)
    roots, weights = np.polynomial.legendre.leggauss(60)
    for n in range(4):
        nodes = np.stack(np.meshgrid(*offsets[:, n], indexing="ij"), -1)[..., None, :]
        squares = ((nodes - roots[:, None] / 2 * line[n]) ** 2).sum(-1)
        expected = np.exp(-squares / 2) @ weights / 2 / (2 * np.pi) ** (axes / 2)
        assert found[n].numpy() == approx(expected, abs=1e-12)


@pytest.mark.parametrize("row", ROWS)
@pytest.mark.parametrize(("quadrature", "order"), [("sampling", 1), (2, 2), (3, 3), (4, 4)])
@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-7), ("float32", 3e-5)])
def test_effective_charge_is_that_of_the_dense_sum(
    module0, row, quadrature, order, precision, error
):
    settings = CLOSED | {"quadrature": quadrature, "precision": precision, "reach": 6}
    pieces, module = rasterize(module0, [ROWS[row]], **settings)
    ((_, first, expected),) = piece_charges(pieces, module.grid, order)
    blocks = module(pieces)
    assert blocks.data.dtype == getattr(torch, precision)
    assert window(blocks, first, expected.shape) == approx(expected, abs=error * expected.max())


@pytest.mark.parametrize(("length", "is_point"), [(0.45, True), (0.55, False)])
def test_a_short_piece_is_a_point_at_its_middle(module0, length, is_point):
    pieces, module = rasterize(module0, [segment((5, 1, 1))], point_length=0.5, reach=8, **CLOSED)
    half = pieces.sigma * pieces.sigma.new_tensor([length / 2, 0.1, 0])
    line = Pieces(**vars(pieces) | {"start": pieces.start - half, "end": pieces.end + half})
    ((_, first, expected),) = piece_charges(pieces if is_point else line, module.grid)
    found = window(module(line), first, expected.shape)
    assert found == approx(expected, abs=1e-7 * expected.max())


@pytest.mark.parametrize("change", [{"batch_pieces": 3}, {"chunk_cells": 2}, {"chunk_cells": 7}])
def test_batches_and_chunks_change_nothing(module0, change):
    pieces, module = rasterize(module0, TRACKS, block_pixels=2, **CLOSED)
    whole = module(pieces)
    changed = rasterize(module0, TRACKS, block_pixels=2, **CLOSED, **change)[1]
    done = []
    streamed = Blocks.cat(list(changed.stream(pieces, 2**30, done.append)))
    assert max(done) == change.get("batch_pieces", len(pieces))
    assert torch.equal(streamed.corners, whole.corners)
    assert torch.allclose(streamed.data, whole.data, rtol=0, atol=1e-9)
    assert streamed.total().item() == approx(pieces.electrons.sum().item(), rel=1e-12)


@pytest.mark.parametrize("boundary_aware", [False, True])
@pytest.mark.parametrize("axes", [1, 2])
def test_both_rasterizers_agree_on_unequal_cells(axes, boundary_aware):
    grid = Grid(0.5, (0, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 1), 0.1, 10.0, axes)
    random = torch.Generator().manual_seed(1)
    start, step = torch.rand(2, 6, axes + 1, generator=random, dtype=torch.float64) * 2 - 1
    number, ones = torch.arange(6), torch.ones(6, dtype=torch.float64)
    sigma = 0.06 + step.abs().flip(0) / 10
    ids = (number, number * 0, number, number)
    pieces = Pieces(*ids, start, start + step / 2, sigma, ones, -99 * ones)
    found, expected = (
        rasterizer(grid, RasterizeSettings(method=name, boundary_aware=boundary_aware))(pieces)
        for name in ("closed_form", "separable")
    )
    difference = Blocks.cat([found, Blocks(expected.corners, -expected.data)]).to_dense()
    for axis in range(2, axes + 3):
        difference = difference.cumsum(axis)
    assert found.total().item() == approx(6)
    assert difference.abs().max() < 2e-4


def test_no_pieces_give_no_blocks(module0):
    pieces, module = rasterize(module0, TRACKS, batch_pieces=5, **CLOSED)
    assert len(module(pieces[:0])) == 0
    assert list(module.stream(pieces[:0], 2**20)) == []


def test_the_exact_rule_is_refused():
    with pytest.raises(InputError, match=r"rasterize.*closed_form.*exact has none"):
        load_settings({"rasterize": {"method": "closed_form", "quadrature": "exact"}})
