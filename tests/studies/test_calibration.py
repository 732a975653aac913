import numpy as np
from pytest import approx

from tests.support import QUICK
from tred_stages.studies.runner import run_study


def test_the_lifetime_is_found_from_both_sides(tmp_path):
    histories = run_study("lifetime", tmp_path, QUICK, quick=True)["histories"]
    assert [history[0] for history in histories] == [640, 960]
    assert [history[-1] for history in histories] == approx([800, 800], rel=0.005)


def test_four_constants_are_recovered_and_their_pulls_measured(tmp_path):
    result = run_study("calibration", tmp_path, QUICK, quick=True)
    for name, true in result["true"].items():
        fitted = result["recovery"]["parameters"][name]
        assert abs(fitted["start"] / true - 1) == approx(0.2)
        assert fitted["value"] == approx(true, rel=1e-3)
    for kind in result["noisy"].values():
        pulls = np.array([each["pulls"] for each in kind["parameters"].values()])
        assert pulls.shape == (4, 2)
        assert 0.3 < np.abs(pulls).max() < 5
