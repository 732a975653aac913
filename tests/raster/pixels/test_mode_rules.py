"""The default rasterizer's charge in time, against linear interpolation done by brute force."""

import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

from tests.support import QUICK, segment, segments, simulation
from tred_stages.sparse import Blocks

TICK = 0.05


def charge_per_tick(blocks):
    rows = Blocks(blocks.corners[:, 4:5], blocks.data.sum((1, 2, 3, 4, 6)))
    charge = rows.to_dense().double().numpy()
    return int(rows.corners.min()) + np.arange(len(charge)), charge


@pytest.mark.parametrize("depth", [-14.5, -12.0, 10.0])
@pytest.mark.parametrize("length", [0.0, 0.3])
def test_the_charge_in_time_has_the_mean_and_variance_of_linear_interpolation(depth, length):
    sim = simulation(QUICK)
    row = segment((depth, 1.1, 2.2), (depth + length, 1.2, 2.2))
    piece = sim.transport()(segments(row)).pieces[0]
    ticks, charge = charge_per_tick(sim.rasterizers[0](piece))

    start, end, sigma = (x[0, 2].item() / TICK for x in (piece.start, piece.end, piece.sigma))
    centres = start + (end - start) * (np.arange(400) + 0.5) / 400
    within = np.linspace(-1, 1, 201)
    density = norm.pdf((ticks[:, None] + within)[..., None], centres, sigma).mean(-1)
    expected = density @ (1 - abs(within))

    for power in (1, 2):
        found, wanted = (
            np.average((ticks - (start + end) / 2) ** power, weights=w) for w in (charge, expected)
        )
        assert found == approx(wanted, abs=0.03, rel=3e-4)
