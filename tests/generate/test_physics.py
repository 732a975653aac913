import h5py
import numpy as np
import pytest

from tests.generate.support import points, shot
from tred_stages.generate.argon39 import beta_energies
from tred_stages.generate.directions import scattered

DENSITY = 1.38
MASS = {11: 0.511, 13: 105.658, 211: 139.570, 2212: 938.272}


def own(tables):
    return tables.trajectories[tables.trajectories["primary"]]


@pytest.mark.parametrize(("energy", "grams"), [(40, 10.58), (100, 42.50), (200, 106.3)])
def test_muons_go_as_far_as_the_particle_data_group_says(energy, grams):
    ranges = own(shot(13, energy, 200))["dist_travel"] * DENSITY
    assert ranges.mean() == pytest.approx(grams, rel=0.01)
    assert ranges.std() / ranges.mean() == pytest.approx(0.029, rel=0.2)  # Bohr: about 3%


def test_a_pion_goes_as_far_as_a_muon_of_its_speed_times_the_ratio_of_masses():
    ratio = MASS[211] / MASS[13]
    ranges = own(shot(211, 100 * ratio, 200))["dist_travel"] * DENSITY
    assert ranges.mean() == pytest.approx(42.50 * ratio, rel=0.01)


@pytest.mark.parametrize("pdg", MASS)
@pytest.mark.parametrize("energy", [0.001, 0.05, 0.8, 10])
def test_a_particle_that_stops_leaves_all_its_energy(pdg, energy):
    rows = shot(pdg, energy, 100).segments
    assert np.bincount(rows["event_id"], rows["dE"]) == pytest.approx(energy, rel=1e-9)


def test_the_loss_in_two_cm_follows_landau():
    """PDG's most probable loss at 2.2 GeV/c, ξ(ln(2mβ²γ²ξ/I²) + 0.2 − β² − δ), is 19.0 ξ.

    Landau's median lies 1.58 ξ above that, and his upper quartile 4.68 ξ; ξ = 0.191 MeV.
    """
    rows = shot(13, 2100, 8000, path=2).segments
    loss = np.bincount(rows["event_id"], rows["dE"])
    expected = 0.191 * (19.0 + np.array([1.58, 4.68]))
    assert np.quantile(loss, [0.5, 0.75]) == pytest.approx(expected, rel=0.02)


def test_delta_rays_are_as_many_as_rutherford_says_and_leave_at_the_angle_of_the_collision():
    rows = shot(13, 2100, 8000, path=2).trajectories
    rays = rows[rows["parent_id"] == 0]
    assert len(rays) == pytest.approx(8000 * 0.191 * (1 / 0.35 - 1 / 32), rel=0.05)
    # An electron that was at rest takes as much momentum along a fast parent as it takes energy.
    assert rays["pxyz_start"][:, 2] == pytest.approx(rays["E_start"] - MASS[11], rel=0.02)


@pytest.mark.parametrize(
    ("pdg", "energy", "path", "within"),
    [(13, 1000, 14, 0.04), (2212, 800, 14, 0.04), (13, 5000, 2, 0.11), (13, 20_000, 100, 0.11)],
)
def test_scattering_follows_highland(pdg, energy, path, within):
    ends = own(shot(pdg, energy, 400 if path > 50 else 2000, path))
    total = (ends["E_start"] + ends["E_end"]).mean() / 2
    momentum = np.sqrt(total**2 - MASS[pdg] ** 2)
    beta, thickness = momentum / total, path * DENSITY / 19.55
    highland = 13.6 / (beta * momentum) * thickness**0.5 * (1 + 0.038 * np.log(thickness / beta**2))
    angles = ends["pxyz_end"][:, :2] / ends["pxyz_end"][:, 2:]
    assert angles.std() == pytest.approx(highland, rel=within)
    assert ends["xyz_end"][:, :2].std() == pytest.approx(path * angles.std() / 3**0.5, rel=0.1)


def test_large_angles_add_up_as_a_walk_on_the_sphere():
    position, initial = np.tile(np.arange(50), 4000), np.tile([0.6, 0, -0.8], (200_000, 1))
    directions = scattered(initial, np.full(200_000, 0.04), position, np.random.default_rng(0))
    assert np.linalg.norm(directions, axis=1) == pytest.approx(1)
    cosines = (directions @ initial[0]).reshape(-1, 50).mean(0)
    assert cosines == pytest.approx(np.exp(-0.04 * (np.arange(50) + 0.5)), abs=0.03)


def test_a_track_is_unbroken_and_takes_its_time_of_flight():
    rows = shot(2212, 938.272, 1, path=30).segments
    rows = rows[rows["traj_id"] == 0]
    assert points(rows, "start")[1:] == pytest.approx(points(rows, "end")[:-1], abs=1e-9)
    assert rows["t0_end"][-1] == pytest.approx(30 / 29979 / 0.75**0.5, rel=0.01)


def test_argon_39_ends_at_565_kev_with_a_mean_of_219():
    energies = beta_energies(200_000, np.random.default_rng(0))
    assert energies.mean() == pytest.approx(0.219, abs=0.002)
    assert 0.555 < energies.max() <= 0.565


def tracks_of(rows, event, track):
    keys = rows[event].astype(np.int64) * 10**6 + rows[track]
    return [rows[keys == key] for key in np.unique(keys)]


def energy_left(track, residual):
    """What a track loses in its last `residual` cm."""
    lengths = np.linalg.norm(points(track, "end") - points(track, "start"), axis=1)[::-1]
    lost = np.append(0, track["dE"][::-1].cumsum())
    return np.interp(residual, np.append(0, lengths.cumsum()), lost, right=np.nan)


def test_the_bragg_peak_of_protons_is_that_of_geant4(data):
    with h5py.File(data / "segments" / "module0_mixed.h5") as file:
        rows = file["segments"][:]
    real = tracks_of(rows[rows["pdgId"] == 2212], "eventID", "trackID")
    real = [track for track in real if track["dEdx"][-1] > 30]
    ours = tracks_of(shot(2212, 200, 100).segments, "event_id", "traj_id")
    edges = np.array([0, 1, 2, 4, 8, 16])
    theirs, mine = (
        np.nanmedian([np.diff(energy_left(track, edges)) for track in tracks], axis=0)
        for tracks in (real, ours)
    )
    assert mine == pytest.approx(theirs, rel=0.05)


def most_probable(values):
    grid = np.linspace(1.4, 2.2, 401)
    return grid[np.exp(-0.5 * ((values[:, None] - grid) / 0.04) ** 2).sum(0).argmax()]


def test_the_most_probable_loss_of_muons_is_that_of_geant4(data):
    """Geant4's segments of 1 to 4 cm, and stretches of ours with the same lengths."""
    with h5py.File(data / "segments" / "muons_2025.h5") as file:
        rows = file["segments"][:]
    real = rows[(rows["pdg_id"] == 13) & (rows["dx"] > 1) & (rows["dx"] < 4)]
    lengths = np.tile(real["dx"], 5)
    energies = np.random.default_rng(0).uniform(300, 3000, len(lengths))
    ours = shot(13, energies, len(lengths), lengths).segments
    dedx = np.bincount(ours["event_id"], ours["dE"] * (ours["traj_id"] == 0)) / lengths
    assert most_probable(dedx) == pytest.approx(most_probable(real["dEdx"]), rel=0.05)
