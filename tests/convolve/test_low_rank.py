from copy import copy

import numpy as np
import pytest
import torch
from pytest import approx

from tests.reference import accumulated, direct_sum, signals_of, worst_deviation
from tests.support import current_of, segment, segments, simulation
from tred_stages.convolve.fft_convolver import FftConvolver
from tred_stages.response.field_response import FieldResponse
from tred_stages.sparse import Blocks
from tred_stages.sparse.ticks import NO_BIRTH

GRID = {"rasterize.method": "separable"}
TOP, BOTTOM, SIDE = -21.8236 + 62.076, -21.8236 - 62.076, 31.038

EVENTS = {
    "towards low x": [segment((-9, -10, 5), (-8.2, -9.3, 5.6), energy=2.6)],
    "towards high x": [segment((9, -10, 5), (8.2, -9.3, 5.6), energy=2.6)],
    "across the cathode": [segment((-0.5, 0, 0), (0.5, 0.2, 0.1), energy=2.0)],
    "edges and corners": [
        segment((12, TOP - 0.01, SIDE - 0.01)),
        segment((-25, BOTTOM + 0.3, -SIDE + 0.2), (-25.2, BOTTOM - 0.3, -SIDE - 0.1), energy=2.0),
        segment((20, 3, SIDE - 0.02), (20, 3.8, SIDE - 0.02), energy=1.7),
    ],
    "zero length": [segment((-3, 1, 1), energy=40.0), segment((30.431, 0.1, 0.2), energy=5.0)],
    "along the drift": [segment((-30.4, 2.2, 2.2), (-27.5, 2.2, 2.2), energy=6.0)],
    "along the anode": [segment((29.9, 0, 0), (29.9, 0.1, 2.4), energy=60.0)],
    "born near the pads at different times": [
        segment((30.3, 0.1, 0.1), (30.0, 0.3, 0.2), energy=3.0, t0=t0) for t0 in (0.0, 0.73, 3.2)
    ]
    + [segment((29, 0.2, 0.2), energy=8.0, t0=-4.01), segment((26, 0, 0.4), energy=20.0, t0=9.4)],
    "born at the response plane": [segment((14.2, 0, 0), (15.2, 0.3, 0), energy=10.0, t0=1.0)],
    "a hundred seconds late": [segment((29, 1, 1), (28.7, 1.2, 1.1), t0=1e8 + 0.33)],
}


def check_against_direct_sum(sim, rows, **options):
    response = sim.responses[0]
    pieces = sim.transport()(segments(*rows)).pieces[0]
    shapes = [plane.shape for plane in sim.setup.detector.planes]
    expected = direct_sum(pieces, response.grid, response.table, shapes)
    worst, largest = worst_deviation(signals_of(current_of(sim, rows, **options)), expected)
    assert largest > 5000
    assert worst < 20 + 2e-4 * largest


@pytest.fixture(scope="module")
def module0():
    return simulation(GRID)


@pytest.fixture(scope="module")
def table_44(data):
    response = {"tick": 0.1, "plane": 1.3, "bin_size": 0.04434}
    return simulation(GRID | {"response": response | {"file": data / "response/response_44.npy"}})


@pytest.mark.parametrize("event", EVENTS)
def test_agrees_with_the_direct_sum(module0, event):
    check_against_direct_sum(module0, EVENTS[event])


@pytest.mark.parametrize("event", EVENTS)
def test_agrees_with_the_direct_sum_for_a_table_from_a_file(table_44, event):
    check_against_direct_sum(table_44, EVENTS[event])


@pytest.fixture(scope="module")
def by_transforms(module0):
    sim, response = copy(module0), module0.responses[0]
    assert response.bands
    response = FieldResponse.of(response.grid, response.table, sim.settings.response.tolerance)
    sim.convolvers = [FftConvolver(response, sim.setup.detector.planes, sim.settings.convolve)]
    return sim


@pytest.mark.parametrize("event", EVENTS)
def test_transforms_agree_with_the_direct_sum_too(by_transforms, event):
    check_against_direct_sum(by_transforms, EVENTS[event])


def test_tiny_batches_and_other_blocks_change_nothing():
    sim = simulation(GRID | {"rasterize.block_pixels": 2, "rasterize.block_ticks": 24})
    check_against_direct_sum(sim, EVENTS["born near the pads at different times"], batch_bytes=1)


def test_the_published_accumulated_charges(table_44):
    current = current_of(table_44, [segment((-20, -10, 5), (-19.8, -9.7, 5.25), energy=0.92)])
    signals = signals_of(current)
    assert current.total().item() == approx(26487.3, abs=3)
    for pixel, expected in {
        (166, 81): [936.8, 7295.1, 13139.9, 13084.3],
        (167, 81): [877.3, 3952.1, 9654.3, 13360.2],
        (167, 82): [593.7, 981.6, 356.6, 42.3],
        (166, 80): [587.7, 579.8, 46.8, 0.4],
    }.items():
        found = accumulated(signals[0, 0, *pixel], 0, 1024)[[620, 650, 660, 670]]
        assert found == approx(expected, abs=1.5)


@pytest.mark.parametrize("x", [30.4, 29.0, 20.0, 14.8, 14.5, 14.0])
def test_nothing_is_induced_before_a_deposit_exists(module0, x):
    blocks = current_of(module0, [segment((x, 0, 0), t0=2.52)]).ticks()
    ticks = blocks.corners[:, -1:] + torch.arange(64)
    assert not blocks.flat[ticks < 50].any()
    assert blocks.flat[ticks >= 50].any()


def test_one_electron_is_within_the_stated_tolerance(module0):
    """Every sub-cell, at every tick of a run."""
    table = module0.responses[0].table.numpy()
    random = np.random.default_rng(0)
    worst = 0
    for y, z, tick in np.c_[np.indices((10, 10)).reshape(2, -1).T, random.permutation(100) % 64]:
        data = torch.zeros(1, 1, 1, 10, 10, 32, 1)
        data[0, 0, 0, y, z, tick % 32] = 1
        corner = torch.tensor([[0, 0, 50, 50, tick // 32 * 32, NO_BIRTH]])
        found = signals_of(module0.convolvers[0](Blocks(corner, data)))
        a, b = (np.abs(c - 4.5 - 10 * np.arange(-2, 3)).astype(int) for c in (y, z))
        expected = {(0, 0, 3 + i, 3 + j): [(tick, table[a[i], b[j]])] for i, j in np.ndindex(5, 5)}
        worst = max(worst, worst_deviation(found, expected)[0])
    assert worst < module0.settings.response.tolerance
