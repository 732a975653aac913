import numpy as np
import pytest

from tred_stages import InputError, Simulation


def table_file(path, bin_size, scale=1.0):
    table = np.zeros((15, 15, 8))
    table[:5, :5, 3] = 10 * scale
    np.savez(path, response=table, time_tick=0.1, drift_length=1.0, bin_size=bin_size)
    return path


def test_each_module_can_have_its_own_table(tmp_path):
    wide, narrow = table_file(tmp_path / "44.npz", 0.04434), table_file(tmp_path / "38.npz", 0.038)
    sim = Simulation({"detector.name": "2x2", "response.file": [wide, wide, narrow, wide]})
    assert [group.planes for group in sim.setup.groups] == [(0, 1, 2, 3, 6, 7), (4, 5)]
    assert sim.responses[1].table[0, 0].tolist() == [0, 0, 0, 1, 0, 0, 0, 0]
    (notice,) = sim.setup.notices
    assert "38.npz" in notice


@pytest.mark.parametrize(
    ("bin_size", "scale", "message"), [(0.04, 1, "do not divide"), (0.0372, 2, "integrates to 2")]
)
def test_a_table_that_does_not_fit_is_refused(tmp_path, bin_size, scale, message):
    with pytest.raises(InputError, match=message):
        Simulation({"response.file": table_file(tmp_path / "r.npz", bin_size, scale)})


def test_a_bare_table_needs_its_grid(tmp_path):
    np.save(tmp_path / "r.npy", np.zeros((15, 15, 8)))
    with pytest.raises(InputError, match=r"set response\.tick"):
        Simulation({"response.file": tmp_path / "r.npy"})
