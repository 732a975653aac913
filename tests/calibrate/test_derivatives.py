import math

import pytest

from tests.calibrate.test_gradients import COLUMNS, EXACT, VALUES
from tests.support import simulation
from tred_stages import Blocks, Segments
from tred_stages.calibrate.derivatives import Differentiated


@pytest.mark.parametrize("name", VALUES)
def test_every_samples_derivative_matches_a_central_difference(name):
    sim = simulation(EXACT | ({"transport.recombination": "box"} if "box" in name else {}))
    rows, value, step = Segments.of(**COLUMNS), VALUES[name], 1e-7
    above, below = (sim.waveforms(rows, **{name: value * math.exp(h)}) for h in (step, -step))
    change = above - below
    expected = Blocks(change.corners, change.data / (2 * step))
    found = Blocks.cat(list(Differentiated(sim, {name: value}).derivative(rows, name)))
    assert expected.data.norm() > 10
    assert (found - expected).data.norm() < 1e-5 * expected.data.norm()
