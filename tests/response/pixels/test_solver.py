import numpy as np
import pytest
import torch
from pytest import approx
from scipy.integrate import dblquad

from tests.support import simulation
from tred_stages.response.pixels import solver
from tred_stages.response.pixels.solver import drift_field, weighting_potential


def test_an_electron_induces_one_on_its_pixel_and_nothing_elsewhere(module0):
    table = module0.responses[0].table
    expected = np.zeros((25, 25))
    expected[:5, :5] = 1
    assert table.shape == (25, 25, 2000)
    assert table.sum(-1).numpy() == approx(expected, abs=1e-9)


def test_the_response_is_symmetric_about_the_diagonal(module0):
    """The quadrant implies the two other mirrors; nothing imposes this one."""
    accumulated = module0.responses[0].table.cumsum(-1)
    assert (accumulated - accumulated.transpose(0, 1)).abs().max() < 1e-6


@pytest.mark.parametrize("point", [(0, 0, 0.3), (0.7, 0.2, 0.1), (2, 1, 3)])
def test_the_weighting_potential_is_the_poisson_integral_over_the_pad(point):
    y, z, h = point
    total = dblquad(
        lambda u, v: h / ((u - y) ** 2 + (v - z) ** 2 + h**2) ** 1.5, -0.4, 0.4, -0.4, 0.4
    )
    found = weighting_potential(*torch.tensor(point, dtype=torch.float64), 0.8)
    assert found.item() == approx(total[0] / (2 * np.pi), rel=1e-6)


def test_all_field_lines_end_on_the_pads():
    normal = drift_field(0.8, torch.device("cpu"))[0, 2]
    weights = torch.ones(61, dtype=torch.float64)
    weights[[0, -1]] = 0.5
    assert normal[0, 50:].abs().max() < 1e-5
    assert (weights @ normal[0] @ weights).item() / 60**2 == approx(1)
    assert (normal[-1] - 1).abs().max() < 1e-4


def test_the_drift_field_has_no_divergence():
    """Gauss's law, by finite differences at half a pitch from the pads and below."""
    along_y, along_z, normal = drift_field(0.8, torch.device("cpu"))[0].numpy()
    heights = solver._TOP * np.linspace(0, 1, len(normal)) ** 2
    step = 0.5 / (normal.shape[1] - 1)
    sideways = np.gradient(along_y, step, axis=1) + np.gradient(along_z, step, axis=2)
    divergence = sideways + np.gradient(normal, heights, axis=0)
    inner = (heights > 0.1) & (heights < 0.5), slice(1, -1), slice(1, -1)
    assert np.abs(divergence[inner]).max() < 0.03 * np.abs(sideways[inner]).max()


def test_the_default_pad_is_the_best_match_to_larnd_sims_table(data):
    theirs = np.load(data / "response/response_44.npy").cumsum(-1) * 0.1

    def deviation(**pad):
        response = {"tick": 0.1, "plane": 1.3, "pixels": 3, "tolerance": 0, **pad}
        ours = simulation({"response": response}).responses[0].table.cumsum(-1).numpy()
        return np.sqrt(np.mean((ours[..., :85] - theirs) ** 2))

    assert deviation() < min(0.01, deviation(pad=0.75), deviation(pad=0.85))
