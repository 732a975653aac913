import numpy as np
import pytest
import torch

from tests.support import simulation
from tests.wire_support import PROTODUNE, amplifier_pulse
from tred_stages.detector.wires.digitiser import pulse, pulse_width
from tred_stages.response.wires.shaping import resample
from tred_stages.response.wires.solver import drift_field, weighting_potentials

HEIGHTS = np.array([4, 3, 2, 1]) * 0.4765


def test_the_pulse_is_the_published_one():
    ours, theirs = pulse(2.2, 0.01), amplifier_pulse(0.01)
    assert ours == pytest.approx(theirs[: len(ours)], abs=2e-4 * theirs.max())
    assert pulse_width(2.2) == pytest.approx(0.01 / theirs.max(), rel=1e-4)


@pytest.mark.parametrize("tick", [0.05, 0.25, 0.5])
def test_resampling_keeps_each_charge_and_its_mean_time(tick):
    table = resample(torch.eye(60, dtype=torch.float64)[20:], 0.1, tick).numpy()
    assert table.sum(1) == pytest.approx(1)
    times = table @ (np.arange(table.shape[1]) + 0.5) * tick
    assert times == pytest.approx((np.arange(20, 60) + 0.5) * 0.1)


def test_the_drift_field_gives_the_wires_their_biases():
    gradient = drift_field(HEIGHTS, 0.4765)
    for height, bias in zip(HEIGHTS, (-665, -370, 0, 820), strict=True):
        # Up from the mesh between two wires, then across to the surface of one.
        path = np.interp(
            np.linspace(0, 2, 20001), [0, 1, 2], [0.2, 0.2 + 1j * height, 0.0075 + 1j * height]
        )
        volts = 500 * (gradient((path[1:] + path[:-1]) / 2).conj() * np.diff(path)).real.sum()
        assert volts == pytest.approx(bias, abs=1)


def test_a_weighting_potential_is_one_on_its_wire_and_zero_on_the_rest():
    points = np.append(1j * HEIGHTS + 0.0075, [0.1, 0.1 + 10j])
    potential = weighting_potentials(points[None], HEIGHTS, 0.47, 10.0, 2, 3)[:, 0]
    expected = np.zeros((7, 6))
    expected[3, 2] = 1
    assert potential == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("settings", [{}, {"response.edges": [0, 0.1, 0.5, 0.9, 1]}])
def test_a_solved_electron_nets_one_on_its_collection_wire_and_none_elsewhere(settings):
    for view, response in enumerate(simulation(PROTODUNE | settings).responses):
        own = np.arange(len(response.table)) < response.grid.sub_cells // 2
        assert response.table.sum(1).numpy() == pytest.approx(own * float(view == 2), abs=1e-5)


def test_the_factors_keep_the_tolerance():
    for response in simulation(PROTODUNE).responses:
        factors, half = response.shaping.factors, response.table.numpy()
        ours = torch.einsum("if,fnw,wrk->inrk", *vars(factors).values()).flatten(2).numpy()
        cells = np.concatenate([half[::-1], half]).reshape(21, 10, -1)[::-1]
        for cell, tick in np.ndindex(10, 32):
            ours[32 * cell + tick, :, tick : tick + half.shape[1]] -= cells[:, cell]
        assert np.abs(ours.cumsum(-1)).max() < 1e-4
