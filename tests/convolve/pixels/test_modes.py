"""The method modal, against closed forms and against a direct sum over a fine table."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.stats import norm

from tests.reference import accumulated, signals_of, worst_deviation
from tests.support import QUICK, current_of, segment, segments, simulation, write_segments
from tred_stages import Simulation
from tred_stages.detector.grid import graded_edges
from tred_stages.response.pixels.solver import solve_pixels
from tred_stages.sparse import Blocks

SHORT = {"response.plane": 1.5, "response.pixels": 3}
PITCH, TICK, ANODE, SIDE, BOTTOM = 0.4434, 0.05, -30.431, -31.038, -21.8236 - 62.076


@cache
def fine_table():
    """Points, their cells' edges, and the accumulated charge of each [y, z, ticks] on a pad."""
    setup = simulation(SHORT).setup
    grid = replace(setup.groups[0].grid, edges=graded_edges(60, 0.8))
    (samples,) = solve_pixels([grid], setup.sources[0], torch.device("cpu"))
    return grid.edges, samples.table().numpy()


def point_signals(piece, edges, table):
    """A point's charge in each cell, by the error function, times the table's rows."""
    (y, z, t), (sigma, _, sigma_t) = piece.start[0].tolist(), piece.sigma[0].tolist()
    upper = np.array(edges[len(edges) // 2 :]) - 0.5
    outward = np.concatenate([upper, np.array(edges[1:]) + 0.5])

    def shares(place, pixel):
        offset = place / PITCH - pixel - 0.5
        return sum(np.diff(norm.cdf(outward, side * offset, sigma / PITCH)) for side in (1, -1))

    first, within = int(t / TICK) - 30, np.linspace(-1, 1, 201)
    ticks = norm.pdf(first + np.arange(60)[:, None] + within, t / TICK, sigma_t / TICK) @ (
        1 - abs(within)
    )
    ticks *= piece.electrons.item() / ticks.sum()
    signals = {}
    for i, j in np.ndindex(5, 5):
        iy, iz = int(y / PITCH) + i - 2, int(z / PITCH) + j - 2
        values = np.convolve(ticks, shares(z, iz) @ np.tensordot(shares(y, iy), table, 1))
        values[first + np.arange(len(values)) < 0] = 0
        signals[0, 0, iy, iz] = [(first, values)]
    return signals


def worst_share(sim, drift, edges, table):
    """The largest errors over some places in a pixel, as shares of the deposit."""
    errors = []
    for y, z in np.random.default_rng(1).random((6, 2)):
        row = segment((ANODE + drift, BOTTOM + (70 + y) * PITCH, SIDE + (70 + z) * PITCH))
        piece = sim.transport()(segments(row)).pieces[0]
        found = signals_of(current_of(sim, [row]))
        errors.append(worst_deviation(found, point_signals(piece, edges, table))[0])
    return max(errors) / piece.electrons.item()


@pytest.mark.parametrize(("drift", "share"), [(1, 0.03), (3, 0.012), (10, 0.005), (25, 0.002)])
def test_a_point_agrees_with_a_direct_sum_over_a_fine_table(drift, share):
    assert worst_share(simulation(SHORT), drift, *fine_table()) < share


def test_the_grid_is_ten_times_further_from_that_sum():
    on_grid = simulation(SHORT | {"rasterize.method": "separable"})
    assert worst_share(on_grid, 3, *fine_table()) > 10 * worst_share(
        simulation(SHORT), 3, *fine_table()
    )


@pytest.mark.parametrize("drift", [0.05, 0.3, 2, 5, 15])
@pytest.mark.parametrize("gap", [0.003, 0.02])
def test_charge_crosses_a_border_as_the_error_function_says(drift, gap):
    sim = simulation(SHORT)
    row = segment((ANODE + drift, -21.6519, gap), (ANODE + drift, -21.5519, gap))
    pieces = sim.transport()(segments(row)).pieces[0]
    blocks = sim.rasterizers[0](pieces)
    beyond = blocks[blocks.corners[:, 3] < 70 * blocks.shape[3]].total() / pieces.electrons.sum()
    assert blocks.total().item() == approx(pieces.electrons.sum().item(), rel=1e-6)
    assert beyond.item() == approx(
        norm.cdf(-gap / np.sqrt(2 * 8.8e-6 * drift / 0.15964525)), abs=1e-4
    )


TRACKS = [
    segment((-9, -10, 5), (-8.2, -9.3, 5.6), energy=2.6),
    segment((-30.3, 0.1, 0.1), (-29.5, 0.3, 0.2), energy=3.0, t0=0.73),
    segment((-26, 0, 30.9), energy=2.0, t0=9.4),
]


@pytest.mark.parametrize(
    "other",
    [
        {"response.tolerance": 0},
        {"convolve.method": "full_fft", "rasterize.method": "modal"},
        {"rasterize.block_pixels": 2, "rasterize.block_ticks": 24, "convolve.precision": "float64"},
    ],
)
def test_other_routes_give_the_same_current(other):
    base = {"response.ticks": 400, "response.pixels": 3}
    found, expected = (signals_of(current_of(simulation(s), TRACKS)) for s in (base, base | other))
    worst, largest = worst_deviation(found, expected)
    assert worst < 2e-4 * largest


@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_rough_file_is_read_as_the_boundary_aware_grid_reads_it(tmp_path, noise):
    response = simulation({"response.ticks": 300}).responses[0]
    table, grid = response.table.numpy() / TICK, response.grid
    table = table * (1 + noise * np.random.default_rng(0).standard_normal(table.shape))
    stated = {"time_tick": TICK, "drift_length": grid.plane, "bin_size": grid.widest_cell}
    np.savez(tmp_path / "r.npz", response=table, **stated)
    given = {"detector.name": "module0", "device": "cpu", "response.file": tmp_path / "r.npz"}
    exact = {"rasterize": {"boundary_aware": True, "quadrature": "exact"}}
    modal, on_grid = Simulation(given), Simulation(given, exact)
    assert modal.responses[0].acting.bands
    worst, largest = worst_deviation(
        *(signals_of(current_of(s, TRACKS[:1])) for s in (modal, on_grid))
    )
    assert worst < 1e-3 * largest


def test_no_charge_gives_no_blocks():
    assert len(simulation(SHORT).waveforms(segments(segment((500, 0, 0))))) == 0


def test_truth_gives_each_segment_what_it_induces_alone(tmp_path):
    sim = simulation(QUICK | {"export.truth": True, "readout.rise_time": 0})
    rows = [segment((-12, 0.1, 0.2), energy=0.5), segment((-12.1, 0.4, 0.3), (-12, 0.6, 0.3), 0.8)]
    result = sim.run(write_segments(tmp_path / "a.h5", rows))
    assert len(result.truth) > len(result.hits) >= 2
    for source in result.truth:
        hit = result.hits[source["hit"]]
        alone = signals_of(current_of(sim, [rows[source["row"]]]))[0, 0, hit["iy"], hit["iz"]]
        expected = accumulated(alone, 0, 1024)[round(hit["t"] / TICK) - 1]
        assert source["electrons"] == approx(expected, abs=10)


def test_blocks_are_unique_and_sorted_in_any_batches():
    sim = simulation({"response.ticks": 400, "response.pixels": 3})
    whole, parts = current_of(sim, TRACKS), current_of(sim, TRACKS, batch_bytes=1)
    for found, expected in ((parts.fine, whole.fine), (parts.coarse, whole.coarse)):
        assert isinstance(found, Blocks) and torch.equal(found.corners, found.reduce().corners)
        assert (found - expected).data.abs().max() < 0.02
