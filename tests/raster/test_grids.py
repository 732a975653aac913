"""Unequal sub-cells and boundary-aware interpolation, from the solver to the current."""

import itertools

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

from tests.reference import signals_of, worst_deviation
from tests.support import QUICK, current_of, segment, segments, simulation
from tred_stages.studies.runner import run_study

PITCH = 0.4434
GRADED = [0, 0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97, 1]
GRIDS = {
    "graded": {"response.edges": GRADED},
    "2": {"response.sub_cells": 2},
    "6": {"response.sub_cells": 6},
    "14": {"response.sub_cells": 14},
}


def hat_weights(points, mean, sigma):
    """A Gaussian's share of each grid point under linear interpolation, by brute force."""
    x = mean + sigma * np.linspace(-7, 7, 20_001)
    density = norm.pdf(x, mean, sigma) * (x[1] - x[0])
    return np.array([np.interp(x, points, hat) @ density for hat in np.eye(len(points))])


@pytest.mark.parametrize("grid", GRIDS)
@pytest.mark.parametrize("quadrature", ["exact", 16])
def test_a_point_on_any_grid_agrees_with_a_direct_sum(grid, quadrature):
    sim = simulation(QUICK | GRIDS[grid] | {"rasterize.quadrature": quadrature})
    rows = [segment((-5, 0.41, 0.2))]
    piece, response = sim.transport()(segments(*rows)).pieces[0], sim.responses[0]
    (y, z, t), (sigma, _, sigma_t) = piece.start[0].tolist(), piece.sigma[0].tolist()
    sigma = max(sigma, sim.responses[0].grid.widest_cell / 2)
    points = (np.arange(32, 40)[:, None] + response.grid.centres).ravel()
    offsets = points[points > 35.5] - 35.5
    first = int(t / 0.05) - 30
    wy, wz = (hat_weights(points, mean / PITCH, sigma / PITCH) for mean in (y, z))
    wt = hat_weights(first + np.arange(60), t / 0.05, sigma_t / 0.05) * piece.electrons.item()
    table, expected = response.table.numpy(), {}
    for pad in itertools.product(range(32, 40), repeat=2):
        a, b = (np.abs(np.abs(points - i - 0.5)[:, None] - offsets).argmin(1) for i in pad)
        ya, zb = a < len(table), b < len(table)
        seen = np.einsum("i,j,ijk->k", wy[ya], wz[zb], table[np.ix_(a[ya], b[zb])])
        expected[0, 0, *pad] = [(first, np.convolve(wt, seen))]
    worst, largest = worst_deviation(signals_of(current_of(sim, rows)), expected)
    assert worst < 20 + 2e-4 * largest


def test_the_solver_follows_the_centres_of_unequal_sub_cells():
    # Both grids have a grid point at 0.625 and at 0.875 of the pitch.
    graded = simulation(QUICK | {"response.edges": [0, 0.05, 0.2, 0.25, 0.5, 0.75, 0.8, 0.95, 1]})
    uniform = simulation(QUICK | {"response.sub_cells": 4})
    same = [0, 2, 5, 7, 8, 10]
    found = graded.responses[0].table[same][:, same]
    assert found.numpy() == approx(uniform.responses[0].table.numpy(), abs=1e-9)


def split_errors(settings):
    """How far a narrow deposit's share beyond a pixel border is from the error function."""
    sim, errors = simulation(QUICK | settings), []
    for y in np.linspace(-0.06, 0.06, 25):
        pieces = sim.transport()(segments(segment((-13.4, y, 0.2)))).pieces[0]
        blocks = sim.rasterizers[0](pieces)
        beyond = blocks[blocks.corners[:, 2] >= 35 * sim.responses[0].grid.sub_cells].total()
        sigma = max(pieces.sigma[0, 0].item(), sim.responses[0].grid.widest_cell / 2)
        errors.append(beyond / blocks.total() - norm.cdf(y / sigma))
    return np.abs(errors).max()


@pytest.mark.parametrize("grid", [{}, GRIDS["graded"]])
@pytest.mark.parametrize("quadrature", [2, 4, "exact"])
def test_boundary_aware_charge_splits_as_the_error_function_says(grid, quadrature):
    settings = grid | {"rasterize.quadrature": quadrature, "rasterize.boundary_aware": True}
    assert split_errors(settings) < 0.005


def test_plain_interpolation_smears_a_border():
    assert split_errors({}) > 0.02


def test_the_study_compares_modes_and_four_kinds_of_grid(tmp_path):
    result = run_study("grid", tmp_path, QUICK, quick=True)
    errors = {row["kind"]: row["rms_e"] for row in result["grids"]}
    assert len(errors) == 5
    assert errors["modal"] < errors["uniform, boundary-aware"] / 3
    assert 0 < errors["uniform, boundary-aware"] < errors["uniform"]
    assert (tmp_path / "grid.png").exists()
