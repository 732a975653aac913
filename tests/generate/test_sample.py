import numpy as np
import pytest

from tred_stages.detector.presets import preset
from tred_stages.generate.benchmarks import contained_shower, supernova_electrons
from tred_stages.generate.sample import sample


@pytest.mark.parametrize("name", ["ndlar", "2x2", "module0", "singlecube"])
def test_the_sample_has_muons_a_shower_stopping_protons_and_pile_up(name):
    tables = sample(preset(name))
    rows = tables.segments
    cosmic = rows[rows["event_id"] == 2]
    assert np.median(cosmic["dEdx"][cosmic["pdg_id"] == 13]) == pytest.approx(1.8, rel=0.1)
    assert rows["dEdx"][rows["pdg_id"] == 2212].max() > 30
    electrons = rows[(rows["event_id"] == 1) & (rows["pdg_id"] == 11)]
    assert (590 if name == "ndlar" else 30) < electrons["dE"].sum() < 601
    assert np.ptp(rows["t0"][rows["event_id"] == 3]) > 1
    assert tables.vertices["event_id"].tolist() == [0, 1, 2, 3, 3, 3, 3]


def test_a_shower_keeps_most_of_its_energy_in_a_tall_tpc():
    assert 800 < contained_shower(preset("ndlar"), 1000)["dE"].sum() <= 1000.001


def test_supernova_electrons_differ_between_windows_in_their_times_alone():
    short, long = (supernova_electrons(preset("ndlar"), 50, window) for window in (3e3, 1e8))
    assert (short[["x", "y", "z", "dE"]] == long[["x", "y", "z", "dE"]]).all()
    assert short["t0"].max() < 3001 < 5e7 < long["t0"].max()
