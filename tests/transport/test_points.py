"""Rows that have no length."""

import numpy as np
import pytest

from tests.support import QUICK, simulation
from tred_stages.transport.tables import Segments

pytestmark = pytest.mark.filterwarnings("ignore:the far field is off")
POINTS = "event_id,x_start,y_start,z_start,x_end,y_end,z_end,dE\n" + "".join(
    f"0,-5,{y},0.2,-5,{y},0.2,1.0\n" for y in (-5.1, 0.2, 5.1)
)


@pytest.mark.parametrize(
    ("model", "converter", "escaping"),
    [
        ("box", False, np.log(0.93 + 0.63) / 0.63),
        ("birks", False, 0.8 / (1 + 0.0486 * 2.1 / 0.69)),
        ("box", True, 0),
        ("birks", True, 0.8),
    ],
)
def test_a_point_recombines_like_a_minimum_ionising_track(tmp_path, model, converter, escaping):
    (path := tmp_path / "points.csv").write_text(POINTS)
    settings = {"transport.recombination": model, "transport.dune_converter": converter}
    points = np.array([(-5, y, 0.2) for y in (-5.1, 0.2, 5.1)])
    for source in (path, Segments.of(points, points, 1.0)):
        with pytest.warns(UserWarning, match="3 of 3 rows have no length and no dE/dx"):
            result = simulation(QUICK | settings).run(source)
        electrons = result.summary["electrons"]
        free = electrons["ionized"] - electrons["recombined"]
        assert free == pytest.approx(3 / 23.6e-6 * escaping, abs=0.01)
        assert (len(result.hits) > 0) == (escaping > 0)


def test_a_point_keeps_a_dedx_that_is_given():
    result = simulation(QUICK).run(Segments.of([(-5, 0, 0)], [(-5, 0, 0)], 1.0, dedx=10.0))
    electrons = result.summary["electrons"]
    escaping = 1 - electrons["recombined"] / electrons["ionized"]
    assert escaping == pytest.approx(0.8 / (1 + 0.0486 * 10 / 0.69))
