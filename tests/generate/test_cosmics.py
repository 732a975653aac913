import numpy as np
import pytest

from tred_stages.generate.box import Box
from tred_stages.generate.cosmics import cosmic_muons, cosmic_window, crossing_muons

BOX = Box(np.array([0.0, -100, 50]), np.array([60.0, 200, 550]))


def chords(muons):
    enter, leave = BOX.crossing(muons["position"], muons["direction"])
    assert (enter == 0).all()
    return leave


def test_muons_leave_the_track_length_and_the_angles_of_the_surface_flux():
    muons = cosmic_window(BOX, 0, 4e7, np.random.default_rng(0))
    # With intensity cos², the flux from all directions is 4/3 of that through a level surface.
    assert chords(muons).sum() == pytest.approx(4 / 3 / 60e6 * 4e7 * BOX.size.prod(), rel=0.02)
    # Track length samples the intensity itself, whatever the box: the mean cosine is 3/4.
    mean = np.average(muons["direction"], 0, chords(muons))
    assert mean == pytest.approx([0, -0.75, 0], abs=0.015)
    assert muons["energy"].mean() == pytest.approx(4000, rel=0.05)


def test_muons_of_one_direction_fill_the_box_evenly():
    direction = np.array([0.6, -0.8, 0])
    muons = cosmic_muons(BOX, 20_000, np.random.default_rng(0), direction)
    shadow = 0.6 * 300 * 500 + 0.8 * 60 * 500
    assert chords(muons).mean() == pytest.approx(BOX.size.prod() / shadow, rel=0.02)


def test_crossing_muons_scatter_but_pass_through_both_points_from_above():
    random = np.random.default_rng(0)
    low, high = random.uniform(-20, 0, (50, 3)), random.uniform(1, 20, (50, 3))
    columns = crossing_muons(low, high, random)
    for event in range(50):
        own = (columns["event"] == event) & (columns["traj_id"] == 0)
        assert columns["start"][own][0] == pytest.approx(high[event])
        assert columns["end"][own][-1] == pytest.approx(low[event])
        path = np.linalg.norm(columns["end"][own] - columns["start"][own], axis=1).sum()
        assert 1 + 1e-9 < path / np.linalg.norm(high[event] - low[event]) < 1.02
