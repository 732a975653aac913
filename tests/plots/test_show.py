import os
import shutil

import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx

from tests.larnd import small_files as larnd_files
from tests.support import QUICK, cli, few_tracks, run_in_process, segment, write_segments
from tests.wire_support import small_files as wire_files
from tred_stages import InputError, read_frames, read_hits
from tred_stages.plots.event import draw_event
from tred_stages.plots.pixel import draw_pixel
from tred_stages.plots.planes import draw_planes
from tred_stages.plots.report.page import write_report
from tred_stages.plots.scene import ResultView
from tred_stages.plots.show import show_event
from tred_stages.plots.style import figure_file
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings

pytestmark = pytest.mark.xdist_group("pictures")


@pytest.mark.parametrize("x", [-20, 20])
def test_hits_are_drawn_on_their_track_in_a_late_spill(tmp_path, x):
    rows = [segment((x, 0, 0), (x / 2, 10, 0), energy=30.0, t0=1.2e6, event=1)]
    path = write_segments(tmp_path / "a.h5", rows)
    run_in_process(QUICK, {"detector.name": "module0", "inputs": [path], "output": tmp_path})
    (scene,) = ResultView(tmp_path / "a").scenes([1])
    assert len(scene.hits) > 15
    assert scene.hits[:, 0] == approx(x - x / 20 * scene.hits[:, 1], abs=0.6)
    assert len(scene.outlines) == 12
    assert np.all(scene.outlines[..., 0] * x > 0)


def test_every_axis_has_a_name_and_a_unit(pixel_run):
    figure = Figure()
    draw_event(figure, ResultView(pixel_run[1]).scenes([7])[0])
    *panels, colours = figure.axes
    assert len(panels) == 4
    assert all("(cm)" in axes.get_xlabel() and "(cm)" in axes.get_ylabel() for axes in panels)
    assert "electrons" in colours.get_ylabel()


def test_a_pixel_shows_its_charge_its_threshold_and_its_hits(pixel_run):
    hits, figure = read_hits(pixel_run[1]), Figure()
    hit = np.sort(hits[hits["event_id"] == 11], order="charge")[-1]
    draw_pixel(figure, ResultView(pixel_run[1]), 11, (0, int(hit["iy"]), int(hit["iz"])))
    charge, threshold, marks = figure.axes[1].lines
    assert np.interp(hit["t"], *charge.get_data()) == approx(hit["charge"], abs=4000)
    assert threshold.get_ydata()[0] == 6000
    assert hit["t"] in marks.get_xdata()


def test_the_command_writes_a_picture_or_names_the_mistake(pixel_run, tmp_path):
    cli("show", pixel_run[1], "--event", 7, "-o", tmp_path / "e.png")
    assert (tmp_path / "e.png").read_bytes().startswith(b"\x89PNG")
    for arguments, message in [
        ((3, tmp_path / "x.png"), "the input has 2, 7, 11"),
        ((7, tmp_path / "x.doc"), r"must end in \.png"),
        ((7, tmp_path / "x.png", (0, 1, 1)), "no signal in event 7; try 0,"),
    ]:
        with pytest.raises(InputError, match=message):
            show_event(pixel_run[1], *arguments)
    assert [path.name for path in tmp_path.iterdir()] == ["e.png"]


@pytest.mark.parametrize("fate", ["removed", "changed"])
def test_a_result_is_drawn_without_its_input_and_says_so(tmp_path, fate):
    (tmp_path / "in").mkdir()
    path = write_segments(tmp_path / "in/a.h5", few_tracks())
    run_in_process(QUICK, {"inputs": [path], "output": tmp_path})
    path.unlink()
    if fate == "changed":
        write_segments(path, [row | {"t0": 50.0} for row in few_tracks()])
    (note,) = show_event(tmp_path / "a", 7, tmp_path / "e.png")
    assert "True segments are left out" in note


def test_wires_get_their_three_planes(tmp_path):
    path = write_segments(tmp_path / "a.h5", [segment((-300, 300, 100), (-295, 303, 104), 15.0)])
    run_in_process({"detector.name": "protodune-sp", "inputs": [path], "output": tmp_path})
    figure = Figure()
    draw_planes(figure, read_frames(tmp_path / "a"), 0)
    assert [axes.get_ylabel() for axes in figure.axes[:3]] == [
        "U channel",
        "V channel",
        "W channel",
    ]
    induction, collection = (figure.axes[n].images[0].get_array() for n in (1, 2))
    assert induction.min() < -15 < 15 < induction.max()
    assert collection.max() > 3 * -collection.min()
    assert "Event 0" in write_report(tmp_path / "a").read_text(encoding="utf-8")


@pytest.mark.parametrize("kind", ["pixels", "wires"])
def test_pictures_need_no_geometry_or_response_file(kind, tmp_path):
    (files := tmp_path / "files").mkdir()
    if kind == "wires":
        settings, rows = wire_files(files), [segment((10, 5, 5), (12, 8, 9), energy=9.0)]
    else:
        settings, rows = QUICK | larnd_files(files), [segment((1, 0, 0), (2, 1, 1), energy=9.0)]
    path = write_segments(tmp_path / "a.h5", rows)
    run_in_process(settings, {"inputs": [path], "output": tmp_path})
    expected = resolve(load_settings(settings)).detector.tpcs
    shutil.rmtree(files)
    assert ResultView(tmp_path / "a").detector.tpcs == expected
    assert show_event(tmp_path / "a", None, tmp_path / "e.png") == []
    assert write_report(tmp_path / "a").stat().st_size > 10_000
    if kind == "pixels":
        pixel = read_hits(tmp_path / "a")[["tpc", "iy", "iz"]][0].tolist()
        assert show_event(tmp_path / "a", None, tmp_path / "p.png", pixel) == []


def test_a_title_or_caption_may_name_a_file_that_is_not_utf8(tmp_path):
    name = os.fsdecode(b"\xe9t\xe9.h5")
    with figure_file(tmp_path / "a.png", 2, 2) as figure:
        figure.suptitle(name)
        figure.supxlabel(name)
    assert figure.get_suptitle() == figure.get_supxlabel() == "?t?.h5"
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
