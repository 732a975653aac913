import numpy as np
import pytest
import torch
from scipy.stats import norm

from tred_stages.raster.line import LineRule


@pytest.mark.parametrize(("modal", "allowed"), [(True, 4e-4), (False, 4e-5)])
def test_the_points_along_a_line_give_its_charge_on_either_side_of_any_cut(modal, allowed):
    rule = LineRule(2, modal)
    lengths = torch.linspace(0.02, 25, 400, dtype=torch.float64)[:, None]
    panels, orders = rule(0 * lengths, lengths, torch.ones_like(lengths))
    for length, count, order in zip(lengths[:, 0].tolist(), panels, orders, strict=True):
        nodes, weights = (table[order - 1].numpy() for table in (rule.nodes, rule.weights))
        points = (np.arange(int(count))[:, None] + nodes) * length / int(count)
        cut = np.linspace(-3, length + 3, 80)
        found = (norm.cdf(cut[:, None, None] - points) * weights).sum((1, 2)) / int(count)
        below, above = (x * norm.cdf(x) + norm.pdf(x) for x in (cut, cut - length))
        assert np.abs(found - (below - above) / length).max() < allowed
