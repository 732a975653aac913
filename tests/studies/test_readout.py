import numpy as np
from pytest import approx

from tests.support import QUICK, segment, write_segments
from tred_stages.studies.runner import run_study


def test_the_study_on_deposits_of_known_size(tmp_path):
    # Pixel centres get about 4400 and 23,300 electrons.
    rows = [segment((-10, 0.2217, 0.2217), energy=0.15), segment((-10, 4.6557, 0.2217), energy=0.8)]
    path = write_segments(tmp_path / "a.h5", rows)
    settings = QUICK | {"readout.noise": False}
    result = run_study("readout", tmp_path, settings, input=path, quick=True)
    assert result["thresholds"] == [2000, 6250, 15_000]
    for scheme in result["schemes"].values():
        assert scheme["efficiency"] == [1, 0.5, 0.5]
    assert result["schemes"]["burst"]["bias"] == approx([0, 0, 0], abs=2e-3)
    assert result["schemes"]["burst"]["total_bias"][2] == approx(-0.15 / 0.95, abs=2e-3)
    assert result["schemes"]["qpix"]["bias"][2] == approx(15 / 23.3 - 1, abs=5e-3)

    cycle = result["cycle"]

    def held(times, later=0.0):
        return np.interp(np.add(times, later), cycle["t"], cycle["integrated"])

    assert len(cycle["samples"]) == 2
    assert held(cycle["samples"]) == approx(cycle["charges"])
    assert held(cycle["reset_ends"]) == approx(0, abs=1e-6)
    assert max(held(cycle["crossings"], -0.1)) < 7000 <= min(held(cycle["crossings"]))
    assert (tmp_path / "readout.png").exists()
