import json

import h5py
import numpy as np
import pytest
from typer.testing import CliRunner

from tests.generate.support import points
from tests.larnd import small_files
from tests.support import QUICK, run_in_process, simulation
from tred_stages import InputError, read_points, read_segments
from tred_stages.cli.main import app
from tred_stages.generate.gun import KINDS

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def generated(path, kind, *options, detector="2x2"):
    words = ["generate", kind, "-o", path, "--detector", detector, *options]
    done = CliRunner().invoke(app, list(map(str, words)))
    if done.exception:
        raise done.exception
    with h5py.File(path) as file:
        return {name: file[name][:] for name in file} | {"said": done.output}


@pytest.mark.parametrize("kind", KINDS)
def test_the_three_tables_agree_with_each_other(kind, tmp_path):
    file = generated(tmp_path / "gun.h5", kind, "--events", 120)  # two batches of muons
    segments, tracks, vertices = file["segments"], file["trajectories"], file["vertices"]
    first = tracks[tracks["primary"]]
    assert first["event_id"].tolist() == vertices["vertex_id"].tolist() == list(range(120))
    assert not first["traj_id"].any()
    assert (first["xyz_start"][:, 1] == vertices["y_vert"]).all()
    assert (segments["segment_id"] == np.arange(len(segments))).all()
    assert (tracks["file_traj_id"] == np.arange(len(tracks))).all()
    for name in ("event_id", "vertex_id", "traj_id", "pdg_id"):
        assert (segments[name] == tracks[name][segments["file_traj_id"]]).all()

    # What a particle has lost is on its own segments, or went to its delta rays.
    rays = tracks[~tracks["primary"]]
    parent = rays["file_traj_id"] - rays["traj_id"] + rays["parent_id"]
    given = np.bincount(parent, rays["E_start"] - 0.510999, len(tracks))
    left = np.bincount(segments["file_traj_id"], segments["dE"], len(tracks))
    assert tracks["E_start"] - tracks["E_end"] == pytest.approx(given + left, abs=0.01)
    assert (np.abs(points(segments, "end")) < np.add([63.931, 62.08, 64.54], 1e-3)).all()


@pytest.mark.filterwarnings("ignore:the far field is off")
def test_python_gives_what_the_command_writes_and_a_seed_repeats_it(tmp_path):
    settings = [f"--set={name}={value}" for name, value in QUICK.items()]
    name, path = simulation(QUICK).setup.detector.name, tmp_path / "gun.h5"
    options = ["--events", 3, "--energy", "20,40", "--set", "seed=-7", *settings]
    generated(path, "muon", *options, detector=name)
    same, other = (simulation(QUICK).generate("muon", 3, (20, 40), seed=seed) for seed in (-7, 8))
    for column, values in read_segments(path).to_numpy().items():
        np.testing.assert_array_equal(values, same.to_numpy()[column], column)
    assert not np.isin(other.energy, same.energy).any()
    assert set(simulation(QUICK).run(same).hits["event_id"]) == {0, 1, 2}


def test_place_direction_and_energy_are_those_given(tmp_path):
    options = ["--energy", 60, "--at", "-20,5,30", "--direction", "0,-3,4", "--events", 4]
    file = generated(tmp_path / "gun.h5", "proton", *options)
    first = file["trajectories"][file["trajectories"]["primary"]]
    assert (first["xyz_start"] == (-20, 5, 30)).all()
    assert first["pxyz_start"] == pytest.approx(np.tile([0, -0.6, 0.8], (4, 1)) * 340.87, rel=1e-4)
    assert file["segments"]["dE"].sum() == pytest.approx(240)


def test_random_places_fill_the_tpcs_and_random_directions_the_sphere(tmp_path):
    tracks = generated(tmp_path / "gun.h5", "ar39", "--events", 8000)["trajectories"]
    places, momenta = np.abs(tracks["xyz_start"]), tracks["pxyz_start"]
    assert places[:, 0].min() > 3.06  # Modules have a gap between them.
    assert places.mean(0) == pytest.approx([33.5, 31.04, 33.5], rel=0.02)
    directions = momenta / np.linalg.norm(momenta, axis=1, keepdims=True)
    assert np.abs(directions).mean(0) == pytest.approx(0.5, abs=0.015)
    assert directions.mean(0) == pytest.approx(0, abs=0.03)


def test_a_beam_from_outside_begins_at_the_wall_and_those_that_miss_are_counted(tmp_path):
    path = tmp_path / "gun.h5"
    beam = generated(path, "muon", "--at", "20,0,-500", "--direction", "0,0,1")["segments"]
    assert beam["z_start"][0] == pytest.approx(-64.54, abs=0.01)
    assert beam["t0_start"][0] > 435 / 29980
    file = generated(path, "muon", "--at", "20,0,-70", "--events", 30)
    missing = 30 - len(set(file["segments"]["event_id"]))
    assert f"{missing} of 30 events have no segments" in file["said"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("photon", "not 'photon'.*edep-sim"),
        ("electron --energy 5,11", "up to 10 MeV.*shower.*edep-sim"),
        ("muon --energy 1e6", "edep-sim"),
        ("muon --energy 0", "energy: must be at least"),
        ("muon --energy 200,100", "LOW"),
        ("muon --energy 1GeV", "energy: must be .* MeV"),
        ("muon --energy nan", "energy: must be"),
        ("ar39 --energy 1", "own spectrum"),
        ("muon --at 1,2", "at: must be three numbers"),
        ("muon --direction 0,0,0", "direction"),
        ("muon --events 0", "events"),
        ("muon --at 0,0,500 --direction 0,0,1", "no particle reaches .* z from -64.5"),
    ],
)
def test_what_the_gun_cannot_do_is_refused_and_an_older_file_stays(words, message, tmp_path):
    (path := tmp_path / "gun.h5").write_text("older")
    with pytest.raises(InputError, match=message):
        generated(path, *words.split())
    assert [each.read_text() for each in tmp_path.iterdir()] == ["older"]


def test_a_generated_file_gives_labels_and_packets(tmp_path):
    settings = QUICK | small_files(tmp_path) | {"export.truth": True, "export.packets": True}
    (config := tmp_path / "config.yaml").write_text(json.dumps(settings, default=str))
    words = ["generate", "proton", "-o", tmp_path / "gun.h5", "-c", config, "--events", 3]
    assert CliRunner().invoke(app, list(map(str, words))).exit_code == 0
    run_in_process(settings, {"inputs": [tmp_path / "gun.h5"], "output": tmp_path})
    found = read_points(tmp_path / "gun")
    labelled = found[found["traj_id"] == 0]
    assert len(labelled) > 0.9 * len(found) > 0
    assert (labelled["pdg"] == 2212).all()
    assert (labelled["vertex_id"] == labelled["event_id"]).all()
    with h5py.File(tmp_path / "gun/packets.h5") as file:
        assert len(file["packets"]) > len(found)
        assert len(file["vertices"]) == file["trajectories"]["primary"].sum() == 3
