from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx

from tests.support import QUICK, run_in_process, segment, write_segments
from tred_stages import read_hits
from tred_stages.plots.event import draw_event
from tred_stages.plots.particles import particle_colours
from tred_stages.plots.report.dqdx import dqdx
from tred_stages.plots.report.histograms import HitHistograms
from tred_stages.plots.scene import ResultView
from tred_stages.results.pixels.calibration import POINT

pytestmark = pytest.mark.xdist_group("pictures")

# A muon, a proton that is half outside the SingleCube, and an event that misses it.
ROWS = [
    segment((-5, 0, -4), (-5, 0, 4), energy=17.0) | {"pdg_id": 13, "traj_id": 0},
    segment((-5, 13.519, 0), (-5, 17.519, 0), energy=40.0) | {"pdg_id": 2212, "traj_id": 1},
    segment((90, 0, 0), event=1) | {"pdg_id": 13, "traj_id": 0},
]


def view_of(folder, settings=()):
    path = write_segments(folder / "a.h5", ROWS)
    run_in_process(QUICK, dict(settings), {"inputs": [path], "output": folder})
    return ResultView(folder / "a")


@pytest.fixture(scope="module")
def view(tmp_path_factory):
    return view_of(tmp_path_factory.mktemp("two"))


def test_the_picture_frames_the_hits_and_draws_them_over_the_truth(view):
    figure, (scene,) = Figure((13, 7.5)), view.scenes([0])
    draw_event(figure, scene)
    side = figure.axes[2]
    side.apply_aspect()
    assert side.get_ylim() == approx((-2, 17.5), abs=1.5)  # The TPC reaches down to -15.5.
    _, truth, hits = side.collections
    assert hits.get_zorder() > truth.get_zorder()


def test_the_label_of_the_colour_scale_is_within_the_picture(view):
    figure, (scene,) = Figure((13, 7.5)), view.scenes([0])
    draw_event(figure, replace(scene, charge=np.linspace(9000, 28_000, len(scene.charge))))
    figure.draw_without_rendering()
    assert figure.axes[-1].get_yticklabels()[1].get_text() == "10.0"
    assert figure.axes[-1].get_tightbbox().x1 < figure.bbox.x1


@pytest.mark.parametrize("truth", [False, True])
def test_hits_have_the_colour_of_their_particle(view, tmp_path, truth):
    scene, empty = (view_of(tmp_path, {"export.truth": True}) if truth else view).scenes([0, 1])
    assert (scene.particles[:, 2] == np.where(scene.hits[:, 1] > 7, 2212, 13)).all()
    draw_event(figure := Figure(), scene, by_particle=True)
    names = {text.get_text() for text in figure.legends[0].texts}
    assert names >= {"μ⁻, track 0", "proton, track 1"}
    assert len(np.unique(figure.axes[1].collections[-1].get_facecolors(), axis=0)) == 2
    draw_event(Figure(), empty, by_particle=True)


def test_electrons_share_a_colour_and_so_do_the_smallest_of_many_particles():
    protons = [(0, track, 2212) for track in range(8) for _ in range(track + 1)]
    legend, entry = particle_colours(np.array([*protons, (0, 8, 11), (0, 9, -11)]))
    names = [legend[number][0] for number in entry]
    assert names[:4] == ["others"] * 3 + ["proton, track 2"]
    assert names[-2:] == ["electrons and photons"] * 2
    assert len({colour for _, colour in legend}) == 8


def test_qpix_hits_show_the_charge_near_them(tmp_path):
    view = view_of(tmp_path, {"readout.scheme": "qpix"})
    (scene,) = view.scenes([0])
    hits = read_hits(tmp_path / "a")
    near = np.abs(hits["t"][:, None] - hits["t"]) <= 1.5
    near &= (hits["iy"][:, None] == hits["iy"]) & (hits["iz"][:, None] == hits["iz"])
    assert scene.charge == approx(6250 * near.sum(1))
    assert len(set(scene.charge)) > 3
    spectrum = HitHistograms(view).charge.counts  # with one bin for each number of quanta
    assert spectrum.tolist() == np.bincount(near.sum(1), minlength=len(spectrum)).tolist()


def test_a_result_that_moved_together_with_its_input_keeps_its_true_segments(tmp_path):
    (tmp_path / "first").mkdir()
    view_of(tmp_path / "first")
    view = ResultView((tmp_path / "first").rename(tmp_path / "second") / "a")
    assert (len(view.scenes([0])[0].segments), view.notes) == (2, [])


def test_true_energy_is_what_lies_within_the_tpcs(view):
    assert view.true_energies() == approx({0: 17 + 40 / 2, 1: 0})


@pytest.mark.parametrize("direction", [(0, 0, 1), (0.6, 0, 0.8), (2 / 3, 1 / 3, 2 / 3)])
def test_dqdx_is_that_of_a_line_whatever_its_ends_and_its_neighbours(direction):
    line = np.arange(0, 40, 0.44)[:, None] * direction
    blob = np.random.default_rng(0).normal(100, 2, (500, 3))
    points = np.zeros(2 * len(line) + len(blob), POINT)
    points["x"], points["y"], points["z"] = np.concatenate([line, blob, line]).T
    points["event_id"][-len(line) :], points["electrons"] = 5, 0.44 * 50_000
    found = dqdx(points)
    assert len(found) >= 2 * 6  # The 36 cm away from the ends cross a cube at least every 5.2 cm.
    assert np.median(found) == approx(50_000, rel=0.01)
    assert found == approx(50_000, rel=0.1)
