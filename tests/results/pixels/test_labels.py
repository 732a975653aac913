import numpy as np
from pytest import approx

from tred_stages.results.hits import SOURCE
from tred_stages.results.pixels.labels import hit_labels


def test_a_label_is_the_particle_with_the_largest_sum_and_not_the_largest_segment():
    # Rows 5 and 9 are one muon. Rows 2 and 7 share a traj_id, in two interactions.
    columns = {"row": [9, 2, 5, 7], "traj_id": [1, 4, 1, 4], "vertex_id": [8, 8, 8, 3]}
    rows = {name: np.array(values) for name, values in columns.items()}
    rows["pdg"] = np.array([13, 11, 13, 11])
    slices = [{name: column[n : n + 2] for name, column in rows.items()} for n in (0, 2)]
    sources = [(0, 2, 500), (0, 5, 300), (0, 9, 300), (0, 7, 400)]
    sources += [(1, 7, 900), (1, 5, 100), (1, 9, -400), (1, -1, 5000)]
    sources += [(3, 2, -10)]
    truth = np.array([(hit, row, 0, electrons, 0) for hit, row, electrons in sources], SOURCE)
    labels = hit_labels(truth, 4, slices)
    nobody = (-1, -1, 0)
    assert labels[["traj_id", "vertex_id", "pdg"]].tolist() == [
        (1, 8, 13),
        (4, 3, 11),
        *[nobody] * 2,
    ]
    assert labels["purity"] == approx([600 / 1500, 1, 0, 0])
