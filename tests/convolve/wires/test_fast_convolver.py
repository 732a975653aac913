from itertools import product

import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve

from tests.support import segment, segments, simulation
from tests.wire_support import PROTODUNE, amplifier_pulse
from tred_stages.calibrate.derivatives import Differentiated
from tred_stages.convolve.wires import fast_convolver
from tred_stages.convolve.wires.compiled_convolver import CompiledWireConvolver
from tred_stages.convolve.wires.fast_convolver import FastWireConvolver
from tred_stages.response.wires.matrices import run_operator
from tred_stages.sparse import Blocks
from tred_stages.sparse.ticks import NO_BIRTH


def charge_at(places, seed=0):
    """Unique blocks of random charge at (event, plane, wire, run)."""
    corners = torch.tensor([[e, p, 10 * w, 32 * r, NO_BIRTH] for e, p, w, r in sorted(set(places))])
    data = np.random.default_rng(seed).random((len(corners), 1, 1, 10, 32, 1), dtype=np.float32)
    return Blocks(corners.long().view(-1, 5), torch.tensor(data))


@pytest.fixture(scope="module")
def sim():
    sim = simulation(PROTODUNE)
    assert isinstance(sim.convolvers[0], FastWireConvolver)
    return sim


@pytest.mark.parametrize("count", [1, 12, 300])
def test_blocks_at_and_beyond_both_ends_of_a_plane_match_a_dense_convolution(sim, count):
    rng, wires = np.random.default_rng(count), sim.setup.detector.planes[0].shape[0]
    wire = rng.choice([0, wires], count) + rng.integers(-14, 14, count)
    labels = rng.choice([0, 2**50], count), rng.choice([0, 3], count)
    charge = charge_at([(0, 0, 0, 0), *zip(*labels, wire, rng.integers(-9, 9, count), strict=True)])
    found = sim.convolvers[0](charge).ticks()
    assert found.corners[:, 2].min() >= 0
    assert found.corners[:, 2].max() < wires
    half = sim.responses[0].table.numpy()
    response = np.concatenate([half[::-1], half])[::-1]
    # Only the 30 wires at either end are in reach.
    assert not ((found.corners[:, 2] >= 30) & (found.corners[:, 2] < wires - 30)).any()
    places = {tuple(row) for row in charge.corners[:, :2].tolist()}
    for (event, plane), first in product(places, (0, wires - 30)):
        dense = charge.to_dense(
            [event, plane, 10 * first - 200, -320, NO_BIRTH], [1, 1, 700, 900, 1]
        )
        # The first wire sees the sub-cells up to 109 from its own, which is row 309.
        expected = fftconvolve(dense.squeeze().double().numpy(), response)[309::10][:30, :900]
        signal = found.to_dense([event, plane, first, -320], [1, 1, 30, 900]).squeeze().numpy()
        assert np.abs(signal - expected).max() < 1e-3 * found.data.abs().max()


@pytest.mark.parametrize("count", [1, 5, 97, 400])
def test_the_kernels_give_the_current_of_torch(sim, count):
    rng, wires = np.random.default_rng(count), sim.setup.detector.planes[0].shape[0]
    wire = rng.choice([0, wires], count) + rng.integers(-9, 9, count)
    charge = charge_at(
        (0, 0, *place) for place in zip(wire, rng.integers(-40, 40, count), strict=True)
    )
    for compiled, branch in zip(sim.convolvers, sim.chain.in_torch.branches, strict=True):
        assert isinstance(compiled, CompiledWireConvolver)
        found, expected = compiled(charge).fine, branch.convolver(charge).fine
        assert torch.equal(found.corners, expected.corners)
        assert (found.data - expected.data).abs().max() < 1e-5 * expected.data.abs().max()


def test_the_factors_keep_the_tolerance_though_far_neighbours_use_fewer_features(sim):
    for response in sim.responses:
        factors = response.shaping.factors
        waveforms = factors.waveforms.flatten(1)
        found = torch.einsum("if,fnw,wt->int", factors.features, factors.amplitudes, waveforms)
        exact = run_operator(response.table, 10, waveforms.shape[1])
        assert (found - exact).cumsum(-1).abs().max() < sim.settings.response.tolerance
        used = factors.amplitudes.any(2).sum(0)
        assert max(used[0], used[-1]) < used[len(used) // 2]


@pytest.mark.parametrize("round_ticks", [2**22, 10_000])
def test_each_block_is_cut_at_its_own_birth_and_then_shaped(sim, monkeypatch, round_ticks):
    monkeypatch.setattr(fast_convolver, "_NEWBORN_TICKS", round_ticks)
    rng, response = np.random.default_rng(0), sim.responses[0]
    # Several births share a wire and a run, and some precede their block or follow its signal.
    places = {
        (rng.integers(-12, 4), rng.integers(-2, 2), rng.integers(-80, 220)) for _ in range(60)
    }
    places |= {(wire, run, NO_BIRTH) for wire, run, _ in sorted(places)[::5]}
    corners = torch.tensor([[0, 0, 10 * wire, 32 * run, t] for wire, run, t in sorted(places)])
    data = torch.tensor(rng.random((len(corners), 1, 1, 10, 32, 1), dtype=np.float32))
    half, expected = response.shaping.unshaped.table.numpy(), np.zeros((40, 400))
    kernel = np.concatenate([half[::-1], half])
    for (_, _, cell, tick, birth), block in zip(corners.tolist(), data.numpy(), strict=True):
        induced = fftconvolve(block.squeeze().astype(float), kernel)[9::10]
        induced[:, tick + np.arange(induced.shape[1]) < birth] = 0
        shaped = fftconvolve(induced, amplifier_pulse(0.5)[None, :40])
        expected[cell // 10 + 12 :][:21, tick + 64 :][:, : shaped.shape[1]] += shaped
    found = sim.convolvers[0](Blocks(corners, data)).ticks()
    signal = found.to_dense([0, 0, 0, -64], [1, 1, 18, 400]).squeeze().numpy()
    assert np.abs(signal - expected[22:]).max() < 1e-3 * np.abs(expected[22:]).max()


def test_derivatives_through_the_birth_cut_match_a_central_difference():
    sim = simulation(
        PROTODUNE | {"rasterize.precision": "float64", "convolve.precision": "float64"}
    )
    rows = segments(segment((-355, 200, 50), (-355.5, 200.4, 50.3)), segment((-100, 200, 50)))
    name, value, step = "transverse_diffusion", 12.0, 1e-6
    above, below = (sim.waveforms(rows, **{name: value * np.exp(h)}) for h in (step, -step))
    expected = Blocks(above.corners, (above.data - below.data) / (2 * step))
    forward = Blocks.cat(list(Differentiated(sim, {name: value}).derivative(rows, name)))
    assert (forward - expected).data.norm() < 1e-5 * expected.data.norm()
    leaf = torch.tensor(value, dtype=torch.float64, requires_grad=True)
    (sim.waveforms(rows, **{name: leaf}).data * expected.data).sum().backward()
    assert leaf.grad.item() * value == pytest.approx(expected.data.square().sum().item(), rel=1e-5)


@pytest.mark.parametrize("places", [[], [(0, 0, -11, 0), (0, 0, 5000, 3)]])
def test_charge_that_no_wire_sees_induces_nothing(sim, places):
    assert len(sim.convolvers[0](charge_at(places)).ticks()) == 0
