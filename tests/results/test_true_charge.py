"""The truth of wires: its table, and its place in a frame."""

import numpy as np
import pytest
from scipy.special import ndtr

from tests.support import QUICK, run_in_process, segment, segments, simulation, write_segments
from tests.wire_support import PITCH, SPEED, nearest_channels, wires_tree
from tred_stages import InputError, read_frame, read_frames
from tred_stages.transport.tables import Pieces

TRUTH = {"export.truth": True}
DRIFT = 39.5 - 9.5  # cm, from x = 9.5 to the collection wires

# Two particles that cross on W, the second in two segments. Then another event, and a late one.
ROWS = [
    segment((20, 4, 4), (21, 15, 16), energy=30, event=4, pdg=13) | {"traj_id": 0},
    segment((20, 14, 16), (20.5, 10, 10), energy=40, event=4, pdg=2212) | {"traj_id": 7},
    segment((-20, 9, 9), (-23, 9, 10), energy=6, event=1, pdg=11) | {"traj_id": 2},
    segment((20.5, 10, 10), (21, 5, 4), energy=40, event=4, pdg=2212) | {"traj_id": 7},
    segment((30, 9, 9), event=6, t0=99e6, pdg=11) | {"traj_id": 0},
]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return write_segments(tmp_path_factory.mktemp("truth") / "a.h5", ROWS)


@pytest.fixture(scope="module")
def result(small, path):
    return simulation(small).run(path, TRUTH)


def by_plane(truth):
    """The small detector's channels count from 0, 100 and 200 on U, V and W."""
    return np.bincount(truth["channel"] % 1000 // 100, truth["electrons"])


def test_a_point_gives_its_gaussian_at_the_time_that_it_reaches_w(small):
    point = (9.5, 8.3, 11.1)
    result = simulation(small).run(segments(segment(point, t0=7.3)), TRUTH)
    truth, arrived, time = result.truth, result.summary["electrons"]["arrived"], DRIFT / SPEED
    sigma_z, sigma_t = np.sqrt(2e-6 * time * np.array([12, 7.2])) / [1, SPEED]
    on_w = truth[truth["channel"] % 1000 >= 200]
    # On this face, W's channels descend with z, and the last begins at 0.
    z, t = (1289 - on_w["channel"]) * PITCH - point[2], on_w["sample"] * 0.5 - 7.3 - time
    across = ndtr((z + PITCH) / sigma_z) - ndtr(z / sigma_z)
    expected = arrived * across * (ndtr((t + 0.5) / sigma_t) - ndtr(t / sigma_t))
    assert on_w["electrons"] == pytest.approx(expected, rel=1e-3)
    for view, channel in enumerate(nearest_channels(wires_tree(), point)):
        own = truth[truth["channel"] % 1000 // 100 == view]
        assert np.bincount(own["channel"], own["electrons"]).argmax() == channel
        mean = np.average((own["sample"] + 0.5) * 0.5, weights=own["electrons"])
        assert mean == pytest.approx(7.3 + time, abs=0.005)


def test_a_line_gives_the_sum_of_many_points_along_it(small):
    ends = np.array([(9.5, 8.3, 11.1), (9.8, 8.2, 11.4)])
    places = ends[0] + np.outer((np.arange(200) + 0.5) / 200, ends[1] - ends[0])
    line, points = (
        read_frame(simulation(small).run(segments(*rows), TRUTH), 0, 180, 220).true_charge
        for rows in ([segment(*ends)], [segment(place, energy=1 / 200) for place in places])
    )
    assert np.abs(line - points).max() < 3e-3 * points.max()


def test_each_plane_sums_to_what_arrives_less_what_passes_its_edge(small, result):
    assert by_plane(result.truth) == pytest.approx([result.summary["electrons"]["arrived"]] * 3)
    edge = simulation(small).run(segments(segment((9.5, 10, 0.05))), TRUTH)
    inside = ndtr(0.05 / np.sqrt(2 * 12e-6 * DRIFT / SPEED))
    expected = edge.summary["electrons"]["arrived"] * np.array([1, 1, inside])
    assert by_plane(edge.truth) == pytest.approx(expected, rel=1e-3)


def test_a_cell_has_one_row_for_each_segment_however_the_pieces_are_batched(small, result):
    cells = result.truth[["event_id", "channel", "sample", "row"]]
    assert len(np.unique(cells)) == len(cells)
    assert {*result.truth[["event_id", "row"]].tolist()} == {(4, 0), (4, 1), (1, 2), (4, 3), (6, 4)}
    sim = simulation(small)
    module, pieces = sim.chain._arrivals[0], sim.transport()(segments(*ROWS)).pieces[0]
    (whole,), parts = module.stream(pieces, 2**30), list(module.stream(pieces, 1))
    assert len(parts) == len(ROWS)
    for name, column in type(whole).cat(parts).to_numpy().items():
        assert column == pytest.approx(whole.to_numpy()[name], rel=1e-6, abs=0)
    assert list(module.stream(Pieces.cat([pieces[:0]]), 1)) == []


def test_a_frame_holds_the_table_and_the_particle_with_the_most_charge(result):
    frame, truth = read_frame(result, 4, 125.5, 133), result.truth[result.truth["event_id"] == 4]
    row, column = np.searchsorted(frame.channel, truth["channel"]), truth["sample"] - frame.sample0
    inside = (column >= 0) & (column < 15)
    assert 0.2 < inside.mean() < 0.99
    of_particle = np.zeros((2, *frame.adc.shape))
    place = (truth["row"] > 0).astype(int)[inside], row[inside], column[inside]
    np.add.at(of_particle, place, truth["electrons"][inside])
    assert (of_particle.min(0) > 0).sum() > 50
    assert frame.true_charge == pytest.approx(of_particle.sum(0), rel=1e-6)
    expected = np.where(of_particle.any(0), np.array([13, 2212])[of_particle.argmax(0)], 0)
    assert np.array_equal(frame.particles["pdg"][frame.true_particle], expected)
    assert frame.particles["traj_id"].tolist() == [-1, 0, 7]
    assert [plane.true_charge.shape == plane.adc.shape for plane in frame.planes()] == [True] * 3


@pytest.mark.parametrize(("smear", "time", "pitches"), [(True, 1.35, 0.14), ((4, 1.5), 4, 1.5)])
def test_smearing_adds_its_variances_and_keeps_the_charge(small, smear, time, pitches):
    result = simulation(small).run(segments(segment((9.5, 8.3, 11.1), pdg=11)), TRUTH)
    sharp, blurred = (read_frame(result, 0, 170, 230, 1, each) for each in (False, smear))

    def variances(frame):
        w = frame.planes()[2]
        given = (w.times, w.true_charge.sum(0)), (w.channel, w.true_charge.sum(1))
        return np.array([np.cov(x, aweights=weights, ddof=0) for x, weights in given])

    assert variances(blurred) - variances(sharp) == pytest.approx([time**2, pitches**2], rel=0.02)
    for before, after in zip(sharp.planes(), blurred.planes(), strict=True):
        assert after.true_charge.sum() == pytest.approx(before.true_charge.sum(), rel=1e-5)
    assert np.array_equal(blurred.true_particle > 0, blurred.true_charge > 0)
    late = read_frame(result, 0, 201.5, 230, 1, smear)
    assert late.true_charge == pytest.approx(blurred.true_charge[:, 63:], rel=1e-5, abs=1e-4)


def test_smearing_follows_the_wires_where_their_channels_wrap(small):
    # This point is over U's channel 1023, whose neighbouring wire has the channel 1000.
    point = (38, 5.83, 14.163)
    assert nearest_channels(wires_tree(), point)[0] == 1023
    result = simulation(small).run(segments(segment(point)), TRUTH)
    u = read_frame(result, 0, anode=1, smear=True).planes()[0].true_charge.sum(1)
    assert u[0] == pytest.approx(u[22], rel=0.01)
    assert u[0] > 0.1 * u.sum()


def test_the_workflow_writes_the_truth_and_the_frames_of_the_python_interface(
    small, path, result, tmp_path
):
    given = small | {"inputs": [path], "output": tmp_path, "cache.step": 0, "shards": 2}
    run_in_process(given)
    assert read_frame(tmp_path / "a", 4).true_charge is None
    with pytest.raises(InputError, match="holds no truth"):
        read_frame(tmp_path / "a", 4, smear=True)
    assert {job.stage for job in run_in_process(given, TRUTH)} == {"truth", "collect"}
    assert np.array_equal(read_frames(tmp_path / "a").whole("truth"), result.truth)
    for event in (1, 4, 6):
        stored, held = (vars(read_frame(each, event)) for each in (tmp_path / "a", result))
        assert held["true_charge"].any()
        assert all(np.array_equal(stored[name], held[name]) for name in held)


def test_an_input_that_misses_the_detector_has_an_empty_truth(small, tmp_path):
    path = write_segments(tmp_path / "a.h5", [segment((500, 0, 0))])
    run_in_process(small, TRUTH, {"inputs": [path], "output": tmp_path})
    assert len(read_frames(tmp_path / "a").whole("truth")) == 0
    with pytest.warns(UserWarning, match="misses the detector"):
        assert len(simulation(small).run(path, TRUTH).truth) == 0


@pytest.mark.parametrize("smear", [2.0, "12", (1, -1), (1e9, 1), (1, 2, 3), (float("nan"), 1)])
def test_a_wrong_smearing_is_refused(result, smear):
    with pytest.raises(InputError, match="smear: give True, or two standard deviations"):
        read_frame(result, 4, smear=smear)


def test_only_a_result_of_wires_has_frames(result):
    with pytest.raises(InputError, match="hits of a pixel detector"):
        read_frame(simulation(QUICK).run(segments(segment((-10, 0, 0)))), 0)
    with pytest.raises(InputError, match="not a ndarray"):
        read_frame(result.regions, 4)
