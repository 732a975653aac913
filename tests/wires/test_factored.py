import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve

from tests.support import simulation
from tests.wire_support import PROTODUNE
from tred_stages.convolve.factored import Factored
from tred_stages.numerics.layout import NO_BIRTH
from tred_stages.sparse import Blocks


def charge_at(places, seed=0):
    """Unique blocks of random charge at (event, plane, wire, run)."""
    corners = torch.tensor([[e, p, 10 * w, 32 * r, NO_BIRTH] for e, p, w, r in sorted(set(places))])
    data = np.random.default_rng(seed).random((len(corners), 1, 1, 10, 32, 1), dtype=np.float32)
    return Blocks(corners.long().view(-1, 5), torch.tensor(data))


@pytest.fixture(scope="module")
def sim():
    sim = simulation(PROTODUNE)
    assert isinstance(sim.convolvers[0].shaped, Factored)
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
    for event, plane in {tuple(row) for row in charge.corners[:, :2].tolist()}:
        dense = charge.to_dense(
            [event, plane, -200, -320, NO_BIRTH], [1, 1, 10 * wires + 400, 900, 1]
        )
        # Wire 0 sees the sub-cells up to 109, which is row 309.
        expected = fftconvolve(dense.squeeze().double().numpy(), response)[309::10][:wires, :900]
        signal = found.to_dense([event, plane, 0, -320], [1, 1, wires, 900]).squeeze().numpy()
        assert np.abs(signal - expected).max() < 1e-3 * found.data.abs().max()


@pytest.mark.parametrize("places", [[], [(0, 0, -11, 0), (0, 0, 5000, 3)]])
def test_charge_that_no_wire_sees_induces_nothing(sim, places):
    assert len(sim.convolvers[0](charge_at(places)).ticks()) == 0
