import csv
import pickle
import shutil
from dataclasses import replace
from importlib import import_module

import h5py
import numpy as np
import pytest
import torch
from pytest import approx
from torch.utils.data import DataLoader

from tests.manual import blocks
from tests.support import QUICK, ROOT, segment, simulation, write_segments
from tests.workflow.support import run, small
from tred_stages import (
    InputError,
    Segments,
    Simulation,
    read_hits,
    read_points,
    read_segments,
    read_summary,
)
from tred_stages.chain import Chain
from tred_stages.formats.hits.reader import read_hit_file
from tred_stages.results import hits as hit_files
from tred_stages.results.points import point_slices

pytestmark = pytest.mark.filterwarnings("ignore:the far field")
SPILL = 1.2e6  # µs


def muons(centres, length=10.0):
    """One straight muon through each centre, each in a spill of its own, and their directions."""
    directions = np.random.default_rng(3).normal(size=np.shape(centres)) * (0.6, 1, 1)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    half, event = directions * length / 2, np.arange(len(centres))
    ends = centres - half, centres + half
    return Segments.of(*ends, 2.1 * length, event=event, t0=event * SPILL + 4), directions


@pytest.mark.parametrize(
    "settings",
    [
        {},
        QUICK | {"transport.field": 0.15, "response.ticks": 400},
        QUICK | {"transport.field": 1.2},
        {"transport.drift_speed": 0.18},
        {"readout.scheme": "qpix"},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:transport.drift_speed", "ignore:the drift speed")
def test_points_lie_on_their_muon(settings):
    centres = np.array([(x, 0, 0) for x in (-8, -6, 6, 8)] * 2, float)
    segments, directions = muons(centres)
    own = "transport.field" in settings
    result = simulation(settings).run(segments) if own else simulation().run(segments, settings)
    points = result.points()
    offset = np.column_stack([points[axis] for axis in "xyz"]) - centres[points["event_id"]]
    along = directions[points["event_id"]]
    assert np.median(np.linalg.norm(np.cross(offset, along), axis=1)) < 0.3
    # Where the track is in x, at the point's y and z. Both anodes count with the same sign.
    step = (offset[:, 1:] * along[:, 1:]).sum(1) / (along[:, 1:] ** 2).sum(1)
    error = (offset[:, 0] - step * along[:, 0]) * np.where(result.hits["tpc"], -1, 1)
    assert abs(error.mean()) < 0.1


@pytest.mark.parametrize(
    "settings",
    [
        {"transport.lifetime": 200},
        {"transport.recombination": "box", "readout.gain": 3.0, "readout.adc_rounding": "floor"},
        {"readout.scheme": "burst"},
        {"readout.scheme": "qpix"},
    ],
    ids=str,
)
def test_a_muons_energy_lacks_only_the_share_of_its_charge_that_the_readout_lost(settings):
    deposited = 2.1 * 20
    result = simulation(QUICK).run(Segments.of([[0, -6, -8]], [[0, 6, 8]], deposited), settings)
    electrons = result.summary["electrons"]
    recorded = electrons["in_hits"] / electrons["arrived"]
    assert 0.7 < recorded < 1.05
    assert result.points()["energy"].sum() == approx(deposited * recorded, rel=0.01)


def test_a_burst_whose_first_sample_is_before_the_window_keeps_its_charge():
    sim, burst = simulation(QUICK), {"readout.scheme": "burst"}
    deposit = Segments.of([[0, 0.2, 0.2]], [[0, 0.25, 0.25]], 1.0, 2.1)
    whole = sim.run(deposit, burst)
    cut = sim.run(deposit, burst, {"readout.window": [whole.hits["t"][0] + 1, 200]})
    assert (len(whole.hits), len(cut.hits)) == (4, 3)
    assert cut.points()["electrons"].sum() == approx(whole.points()["electrons"].sum())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The result, with truth, of a muon and a proton that cross in each of two spills."""
    place = tmp_path_factory.mktemp("points")
    rows = [segment((90, 0, 0), t0=SPILL - 50, event=4) | {"traj_id": 9, "vertex_id": 9}]
    for event in (4, 2):
        t0 = SPILL * event + 3
        for y in range(-3, 3):
            muon = segment((1, y, 0.2), (1, y + 1, 0.2), 2.1, t0=t0, event=event)
            proton = segment((1, 0.2, y), (1, 0.2, y + 1), 6, 6, t0, event, pdg=2212)
            rows += [
                muon | {"traj_id": 0, "vertex_id": 10},
                proton | {"traj_id": 0, "vertex_id": 11},
            ]
    write_segments(place / "a.h5", rows)
    with (place / "a.csv").open("w") as file:
        csv.writer(file).writerows([rows[0], *(row.values() for row in rows)])
    run(small(place), {"export.truth": True, "shards": 2, "cache.step": 0})
    return place / "out/a"


def check_labels(points):
    assert abs(np.median(points["x"]) - 1) < 0.2
    for axis, label in (("y", (0, 10, 13)), ("z", (0, 11, 2212))):
        apart = points[abs(points[axis]) > 1.5]
        assert set(apart[["traj_id", "vertex_id", "pdg"]].tolist()) == {label}
        assert apart["purity"].min() > 0.95
    assert 0.5 <= points["purity"].min() < 0.8
    assert points["purity"].max() <= 1


def test_a_folder_a_csv_and_segments_give_the_same_labelled_points(folder):
    points, source = read_points(folder), folder.parents[1] / "a.h5"
    assert len(points) == len(read_hits(folder))
    check_labels(points)
    sim, truth = simulation(QUICK), {"export.truth": True}
    result = pickle.loads(pickle.dumps(sim.run(source.with_suffix(".csv"), truth)))
    for name in points.dtype.names:
        assert result.points()[name] == approx(points[name], abs=1e-3)
    check_labels(sim.run(read_segments(source), truth).points())
    assert "purity" not in sim.run(source).points().dtype.names


def test_assumed_constants_change_points_as_their_formulas_say(folder):
    own = read_points(folder)
    assert own["electrons"] == approx(read_hits(folder)["charge"], abs=1012 / 256 / 4e-3 / 2 + 1)
    assert read_points(folder, {"readout.gain": 8})["energy"] == approx(own["energy"] / 2)
    assert read_points(folder, {"transport.birks_a": 0.4})["energy"] == approx(own["energy"] * 2)
    time = (own["x"] + 15.13) / 0.15964525
    short = read_points(folder, {"transport.lifetime": 220})
    assert short["energy"] == approx(own["energy"] * np.exp(time * 9 / 2200), rel=1e-5)
    slow = read_points(folder, {"transport.drift_speed": 0.1})
    assert slow["x"] + 15.13 == approx(time * 0.1, abs=0.05)
    with pytest.raises(InputError, match="other pixels"):
        read_points(folder, {"detector.name": "2x2"})


def test_each_pixel_is_decoded_with_its_own_gain(folder, tmp_path):
    hits = read_hits(folder)
    keys = np.arange(70 * 70)
    np.savez(tmp_path / "g.npz", keys=keys, values=3e-3 + keys % 3 * 1e-3, default=4e-3)
    source, gains = folder.parents[1] / "a.h5", {"readout.gains_file": tmp_path / "g.npz"}
    result = simulation(QUICK).run(source, gains)
    assert np.ptp(result.hits["adc"] - hits["adc"]) > 10
    assert result.points()["electrons"] == approx(result.hits["charge"], abs=660)


def test_results_record_speeds_and_starts_so_that_compare_reads_spills(folder):
    assert read_summary(folder)["drift_speeds"] == approx([0.15964525])
    with h5py.File(folder / "hits.h5") as file:
        assert file["starts"][:].tolist() == [(2, 2 * SPILL + 3), (4, 4 * SPILL + 3)]
    assert read_hit_file(folder).t == approx(16.13 / 0.15964525, abs=6)


def test_slices_of_points_hold_whole_events(folder, monkeypatch):
    monkeypatch.setattr(hit_files, "_SLICE_HITS", 3)
    parts = list(point_slices(folder))
    assert [set(part["event_id"]) for part in parts] == [{2}, {4}]
    assert np.array_equal(np.concatenate(parts)["x"], read_points(folder)["x"])


@pytest.mark.parametrize("version", ["version1", "version2"])
def test_results_of_earlier_releases_give_points(version, tmp_path):
    shutil.copytree(ROOT / "tests/store" / version, tmp_path, dirs_exist_ok=True)
    points, true = read_points(tmp_path / "results/a"), read_segments(tmp_path / "a.h5")
    assert np.median(points["x"]) == approx(float(true.start[0, 0] + true.end[0, 0]) / 2, abs=0.3)
    assert points["energy"].sum() == approx(3, rel=0.25)
    assert set(points["pdg"]) == {13}


def test_an_earlier_result_without_its_input_says_so_and_finds_its_spills(folder, tmp_path):
    shutil.copy(folder / "hits.h5", tmp_path)
    with h5py.File(tmp_path / "hits.h5", "r+") as file:
        del file["starts"], file["labels"], file.attrs["drift_delays"]
    with pytest.warns(UserWarning, match="no labels"):
        points = read_points(tmp_path)
    assert points["x"] == approx(read_points(folder)["x"] + 3 * 0.15964525)


def test_a_root_file_gives_the_labels_of_its_converted_twin(data):
    root, converted = (read_segments(data / f"segments/muons_2025.{s}") for s in ("root", "h5"))
    for name in ("traj_id", "vertex_id", "pdg"):
        assert torch.equal(getattr(root, name), getattr(converted, name))


def test_a_call_has_settings_of_its_own_and_solves_no_response(monkeypatch):
    segments = muons(np.zeros((2, 3)), 4)[0]
    own = {"seed": 5, "transport.lifetime": 300, "transport.fluctuations": True, "readout.gain": 5}
    sim, expected = simulation(QUICK), Simulation(QUICK, own, {"device": "cpu"}).run(segments)
    before = sim.run(segments)
    monkeypatch.setattr(Chain, "solved", None)
    assert sim.run(segments, own).points().tobytes() == expected.points().tobytes()
    assert sim.run(segments).hits.tobytes() == before.hits.tobytes() != expected.hits.tobytes()
    for name, value in (("transport.field", 0.4), ("response.pad", 0.6), ("detector.name", "2x2")):
        with pytest.raises(InputError, match=f"{name}: .* make another"):
            sim.run(segments, {name: value})
    with pytest.raises(InputError, match="made with the default, not 89"):
        sim.run(segments, {"transport.temperature": 89})
    with pytest.raises(InputError, match="variations: only the workflow"):
        sim.run(segments, {"variations.other.seed": 1})
    nothing = replace(segments, energy=segments.energy * 0)
    assert sim.run(nothing, {"export.truth": True}).points()["purity"].shape == (0,)


@pytest.mark.parametrize(("start", "workers"), [("fork", 2), ("spawn", 1)])
def test_the_manuals_dataset_gives_the_same_events_in_workers(
    start, workers, tmp_path, monkeypatch
):
    (example,) = (b for b in blocks(ROOT / "docs/points.md", ("python",)) if "DataLoader" in b)
    (tmp_path / f"train_{start}.py").write_text(example)
    monkeypatch.syspath_prepend(tmp_path)
    sim = simulation(QUICK | {"export.truth": True})
    events = import_module(f"train_{start}").FreshEvents(sim, 2)
    expected = [events[0], events[1]]  # So a fork comes after this process has simulated.
    assert [int(labels.mode().values) for _, labels in expected] == [13, 2212]
    loader = DataLoader(
        events, None, num_workers=workers, multiprocessing_context=start, timeout=200
    )
    for (features, labels), wanted in zip(loader, expected, strict=True):
        assert torch.allclose(features, wanted[0])
        assert torch.equal(labels, wanted[1])
