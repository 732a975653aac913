import numpy as np
import pytest

from tred_stages.generate.muons import muon_segments


@pytest.fixture(scope="module")
def muons():
    start = np.zeros((8000, 3))
    return muon_segments(start, np.add(start, (0, -2, 0)), np.random.default_rng(0)).to_numpy()


def test_the_loss_in_two_cm_follows_landau(muons):
    """PDG's most probable loss at 2.2 GeV, ξ(ln(2mβ²γ²ξ/I²) + 0.2 − β² − δ), is 19.0 ξ.

    Landau's median lies 1.58 ξ above that, and his upper quartile 4.68 ξ; ξ = 0.191 MeV.
    """
    loss = np.bincount(muons["event"], muons["energy"])
    expected = 0.191 * (19.0 + np.array([1.58, 4.68]))
    assert np.quantile(loss, [0.5, 0.75]) == pytest.approx(expected, rel=0.02)


def test_delta_rays_are_as_many_as_rutherford_says_and_go_forward(muons):
    rays = muons["end"][:, 0] != 0
    first = rays & (muons["start"][:, 0] == 0)
    assert first.sum() == pytest.approx(8000 * 0.191 * (1 / 0.35 - 1 / 30), rel=0.05)
    assert (muons["end"][first, 1] < muons["start"][first, 1]).all()
    assert 2.0 < np.median(muons["dedx"][rays]) < 3.0
