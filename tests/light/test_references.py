"""The light against larnd-sim's own results, one of its real tables, and Geant4."""

import json

import h5py
import numpy as np
import pytest
import torch
import yaml

from tests.light_support import chain_of, light_of, points, saved


@pytest.fixture(scope="module", params=["module0", "2x2"])
def larnd(request, data, tmp_path_factory):
    """A detector's group in the reference, and our chain with the same files."""
    name, folder = request.param, tmp_path_factory.mktemp("light")
    with h5py.File(data / "light/light_dev.h5") as file:
        group = file[name]
        properties = yaml.safe_load((data / f"geometry/{name}.yaml").read_text())
        properties |= json.loads(group.attrs["properties"])
        (folder / "properties.yaml").write_text(yaml.safe_dump(properties))
        tables = [saved(folder / f"{n}.npz", group[f"tables/{n}"][:]) for n in group["tables"]]
        settings = {
            "detector.name": "ndlar",
            "detector.properties": folder / "properties.yaml",
            "detector.layout": data / "geometry/multi_tile_layout-2.3.16.yaml",
            "light.table": [tables[n] for n in group.attrs["table_of_module"]],
            "light.impulse_file": saved(folder / "impulse.npy", group["impulse"][:]),
            "light.noise": False,
        }
        yield group, chain_of(settings)


def as_points(rows, event):
    at = np.stack([rows[axis] for axis in "xyz"], 1)
    return points(at, rows["dE"].copy(), rows["dEdx"].copy(), rows["t0"].copy(), event)


def test_photoelectrons_are_larnd_sims(larnd):
    group, chain = larnd
    rows, expected = group["points/segments"][:], group["points/photons"][:]
    means = chain.photoelectrons(as_points(rows, np.arange(len(rows))), {}).numpy()
    own = means.reshape(len(rows), -1, 96)[np.arange(len(rows)), rows["pixel_plane"] // 2]
    assert (np.abs(own - expected).max(1) < 1e-4 * expected.max(1)).all()
    assert means.sum() == pytest.approx(own.sum())


def test_noiseless_waveforms_are_larnd_sims(larnd):
    group, chain = larnd
    rows, step = group["segments"][:], chain.system.digitiser.step
    light = light_of(chain, as_points(rows, rows["event_id"].astype(np.int64)))
    assert list(light.triggers["event_id"]) == [0, 1]
    for record in group["records"].values():
        event, first = record.attrs["event"], 96 * record.attrs["module"]
        ours = light.waveforms[event, first : first + 96]
        if chain.system.thresholds is None:
            expected = record["digits"][0]
        else:  # larnd-sim's own record ignores its trigger's time, so its response is sampled.
            (tick,) = record["trigger_ticks"]
            trigger = record.attrs["start"] + tick / 1000
            assert light.triggers["t"][event] == pytest.approx(trigger, abs=1e-6)
            expected = record["response"][:][:, (tick - 900 + 10 * np.arange(256)) // 5]
        peaks = np.abs(expected).max(1, keepdims=True)
        assert (np.abs(ours - expected) <= 1e-3 * peaks + step).all()
        means = light.photoelectrons[event, first : first + 96]
        assert means == pytest.approx(record["expected"][:], rel=1e-4)


def visibility(chain, tpc, at):
    """The photoelectrons per photon [points, channels] of a TPC, without the efficiencies."""
    optics = chain.detectors.optics[tpc // 2]
    near, far = torch.tensor(chain.system.corners[tpc])
    return optics((torch.tensor(at) - near) / (far - near), far - near).visibility.numpy()


def test_the_built_in_visibility_is_near_a_real_table(data):
    with h5py.File(data / "light/real_table_entries.h5") as file:
        (x, y, z), table = file["position"][:].T, file["vis"][:]
    # Module 1's TPC with its anode at low x. The table's frame is upside down.
    ours = visibility(chain_of(), 2, np.stack([x + 14.552 + 3.069, -y, z - 33.5], 1))
    tiles = np.cumsum([0, *[2, 2, 2, 6] * 4])[:-1]
    by_tile = np.add.reduceat(ours, tiles, 1) / np.add.reduceat(table, tiles, 1)
    assert np.percentile(np.abs(ours.sum(1) / table.sum(1) - 1), 68) < 0.06
    assert np.percentile(np.abs(by_tile - 1), 68) < 0.10


@pytest.mark.parametrize(
    ("name", "preset", "tpc"),
    [("module0", "module0", 0), ("module123", "2x2", 2), ("FSD", "fsd", 0)],
)
def test_the_built_in_visibility_counts_geant4s_photons(data, name, preset, tpc):
    chain = chain_of({"detector.name": preset})
    box, walls = chain.system.tpcs[tpc], chain.system.modules[tpc // 2].walls
    spread = torch.quasirandom.SobolEngine(3).draw(4096).double().numpy()
    ours = visibility(chain, tpc, box.low + spread * np.subtract(box.high, box.low)).mean(0)
    with h5py.File(data / "light/geant4_photons.h5") as file:
        group = file[name]
        counts = np.bincount(group["channel"][:], minlength=len(ours))
        expected = ours * group["thrown"][()] / group["sipm_efficiency"][()]
        sipms = group["sipm_position"][:] - group["active_box"][:3]
    for kind in (walls.is_arclight, ~walls.is_arclight):
        assert expected[kind].sum() == pytest.approx(counts[kind].sum(), rel=0.1)
    assert np.mean((counts - expected) ** 2 / expected) < 3
    assert (walls.sipm_places - 0.5) * walls.size == pytest.approx(sipms, abs=0.6)
