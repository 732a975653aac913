"""The configs for larnd-sim's versions."""

import pytest
import torch

from tests.support import QUICK, ROOT, segment, segments, simulation
from tred_stages.settings.load import load_settings


@pytest.mark.parametrize("spelling", ["{}", "{}.yaml", "config/{}.yaml"])
@pytest.mark.parametrize("name", ["larnd-sim-2024", "larnd-sim-today", "paper"])
def test_a_shipped_config_is_found_from_any_folder(name, spelling, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shipped = load_settings(ROOT / "config" / f"{name}.yaml")
    assert load_settings(spelling.format(name)) == shipped != load_settings()


def test_the_users_own_file_of_that_name_comes_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "paper.yaml").write_text("seed: 3")
    assert load_settings("paper.yaml") == load_settings({"seed": 3})


def test_induction_ends_at_the_reach_and_is_unchanged_within_it():
    def peaks(settings):
        exact = {"response.pixels": 5, "response.tolerance": 0, "transport.transverse_diffusion": 0}
        point = segments(segment((-10, 0.2217, 0.2217)))
        blocks = simulation(QUICK | exact | settings).waveforms(point)
        found = torch.zeros(80, 80, dtype=blocks.data.dtype)
        for (_, _, y, z, _), data in zip(blocks.corners.tolist(), blocks.data, strict=True):
            found[y, z] += data.abs().sum()
        return found[33:38, 33:38]

    wide, narrow = peaks({}), peaks({"response.reach": 1})
    assert wide.min() > 100
    wide[[0, -1]] = wide[:, [0, -1]] = 0
    torch.testing.assert_close(narrow, wide, rtol=1e-3, atol=1)
