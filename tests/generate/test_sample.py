import numpy as np
import pytest

from tred_stages.detector.presets import preset
from tred_stages.generate.sample import sample_segments


@pytest.mark.parametrize("name", ["ndlar", "2x2", "module0", "singlecube"])
def test_the_sample_has_muons_a_shower_stopping_protons_and_pile_up(name):
    rows = sample_segments(preset(name))
    muons, protons = (rows[rows["pdg_id"] == pdg] for pdg in (13, 2212))
    assert muons["dEdx"].mean() == pytest.approx(2.1, rel=0.05)
    assert protons["dEdx"].max() > 30
    assert rows["dE"][rows["pdg_id"] == 11].sum() == pytest.approx(600, rel=0.1)
    assert np.ptp(rows["t0"][rows["event_id"] == 3]) > 1
