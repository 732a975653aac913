import pytest

from tred_stages import InputError
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings


def test_edges_become_the_grid_of_the_solved_response():
    (group,) = resolve(load_settings({"response.edges": [0, 0.125, 0.5, 0.875, 1]})).groups
    assert group.grid.centres == (0.0625, 0.3125, 0.6875, 0.9375)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"edges": [0, 0.4, 0.6, 1]}, "even number"),
        ({"edges": [0, 0.5, 0.5, 0.5, 1]}, "rise from 0 to 1"),
        ({"edges": [0.1, 0.5, 0.9]}, "rise from 0 to 1"),
        ({"edges": [0, 0.2, 0.5, 0.7, 1]}, "symmetric"),
        ({"edges": [0, 0.5, 1], "file": "table.npz"}, "its own sub-cells"),
    ],
)
def test_bad_edges_are_refused(given, cause):
    with pytest.raises(InputError, match=f"response.edges.*{cause}"):
        load_settings({"response": given})
