import pickle

import numpy as np
import pytest

from tests import reference
from tests.support import current_of, segment, segments
from tred_stages import InputError, Simulation
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings


def step_table(tick=0.1):
    """All charge at once, after the 6.3 µs in which it drifts 1 cm."""
    table = np.zeros((15, 15, round(8 / tick)))
    table[:5, :5, round(6.2 / tick)] = 1 / tick
    return table


def table_file(path, **changes):
    arrays = {"response": step_table(), "time_tick": 0.1, "drift_length": 1.0, "bin_size": 0.0372}
    np.savez(path, **arrays | changes)
    return path


def setup(settings):
    return resolve(load_settings(settings))


def test_each_module_can_have_its_own_table(tmp_path):
    wide = table_file(tmp_path / "44.npz", bin_size=0.04434)
    narrow = table_file(tmp_path / "38.npz", bin_size=0.038)
    sim = Simulation({"detector.name": "2x2", "response.file": [wide, wide, narrow, wide]})
    assert [group.planes for group in sim.setup.groups] == [(0, 1, 2, 3, 6, 7), (4, 5)]
    assert sim.responses[1].table[0, 0].tolist() == [0] * 62 + [1] + [0] * 17
    (notice,) = sim.setup.notices
    assert "38.npz: sub-cells of 0.038 cm are scaled" in notice


def test_bare_tables_take_a_grid_for_each_module(tmp_path):
    np.save(wide := tmp_path / "44.npy", step_table(0.1))
    np.save(narrow := tmp_path / "38.npy", step_table(0.05))
    response = {"file": [wide, wide, narrow, wide], "tick": [0.1, 0.1, 0.05, 0.1], "plane": 1}
    response["bin_size"] = [0.04434, 0.04434, 0.0387975, 0.04434]
    found = setup({"detector.name": "2x2", "response": response})
    assert [(g.grid.pitch, g.grid.tick) for g in found.groups] == [(0.4434, 0.1), (0.387975, 0.05)]
    with pytest.raises(InputError, match=r"response\.tick: gives 44\.npy more than one value"):
        setup({"detector.name": "2x2", "response": response | {"tick": [0.1, 0.2, 0.05, 0.1]}})


def with_value(index, value):
    table = step_table()
    table[index] = value
    return table


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bin_size": 0.04}, "do not divide"),
        ({"response": step_table() * 2}, "integrates to 2 above its own pixel"),
        ({"response": step_table() * -1}, "integrates to -1 above its own pixel"),
        ({"response": with_value(np.s_[5:, :5, 0], 10)}, "integrates to 1 above another pixel"),
        ({"response": with_value((3, 4, 5), np.nan)}, r"not a finite number at \[3, 4, 5\]"),
        ({"response": step_table()[:12, :12]}, "do not end at a pixel's edge"),
        ({"response": step_table()[0]}, r"shape \(n, n, ticks\)"),
        ({"response": np.zeros((135, 135, 1))}, "is 27 pixels wide"),
        ({"response": np.zeros((1, 1, 20_001))}, "past the limit of 20,000"),
        ({"response": np.array([[[{}]]])}, "pickles are never loaded"),
        ({"response": step_table() + 0j}, "not real numbers"),
        ({"time_tick": 0}, "'time_tick' must be from"),
        ({"drift_length": np.nan}, "'drift_length' must be from"),
        ({"bin_size": [0.03, 0.04]}, "'bin_size' has the shape"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(tmp_path, changes, message):
    with pytest.raises(InputError, match=rf"r\.npz: .*{message}"):
        setup({"response.file": table_file(tmp_path / "r.npz", **changes)})


def test_size_is_refused_from_the_header_and_a_pickle_from_its_mark(tmp_path):
    with (tmp_path / "r.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6, 100)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="past the limit of 100,000,000 numbers"):
        setup({"response.file": tmp_path / "r.npy"})
    (tmp_path / "r.npy").write_bytes(pickle.dumps(step_table()))
    with pytest.raises(InputError, match="is a pickle"):
        setup({"response.file": tmp_path / "r.npy"})


def test_a_bare_table_needs_its_grid(tmp_path):
    np.save(tmp_path / "r.npy", step_table())
    with pytest.raises(InputError, match=r"set response\.tick"):
        setup({"response.file": tmp_path / "r.npy"})


def test_a_setting_beside_a_file_agrees_with_it_or_is_remarked_on(tmp_path):
    file = {"response.file": table_file(tmp_path / "r.npz", time_tick=np.float32(0.1))}
    agreeing = setup(file | {"response.tick": 0.1})
    assert (agreeing.notices, agreeing.groups[0].grid.tick) == ((), 0.1)
    for name in ("tick", "plane", "bin_size"):
        with pytest.raises(InputError, match=rf"response\.{name}: 0\.05 contradicts .*r\.npz"):
            setup(file | {f"response.{name}": 0.05})
    (notice,) = setup(file | {"response.pixels": 9, "response.pad": 0.6}).notices
    assert notice.startswith("response.pixels, response.pad: ignored")
    (notice,) = setup({"response.bin_size": 0.04}).notices
    assert notice.startswith("response.bin_size: ignored")
    (notice,) = setup({"response.file": table_file(tmp_path / "r.npz", drift_length=10)}).notices
    assert "1.01 cm of drift, but its plane is given as 10 cm" in notice


def test_a_table_that_may_outgrow_the_memory_setting_is_remarked_on(tmp_path):
    table = np.pad(step_table().astype("f2"), [(0, 30), (0, 30), (0, 6400)])
    file = {"response.file": table_file(tmp_path / "r.npz", response=table)}
    (notice,) = setup(file | {"memory_gb": 1}).notices
    assert "more than memory_gb" in notice
    assert setup(file).notices == ()


def ramo_table(pixels, ticks, noise, pitch=0.4434, tick=0.05, speed=0.1596):
    """Straight paths that stop on the anode, past a pad that fills its pixel; and their plane."""
    centres = (np.arange(5 * pixels) + 0.5) * pitch / 10
    y, z, plane = centres[:, None, None], centres[None, :, None], (ticks - 8) * tick * speed
    height = np.maximum(plane - np.arange(ticks + 1) * tick * speed, 1e-9)
    potential = sum(
        np.arctan(a * b / (height * np.sqrt(a**2 + b**2 + height**2))) / (2 * np.pi)
        for a in (pitch / 2 - y, pitch / 2 + y)
        for b in (pitch / 2 - z, pitch / 2 + z)
    )
    current = np.diff(potential) / tick
    return current + np.random.default_rng(0).normal(0, noise, current.shape), plane


@pytest.mark.parametrize(
    ("pixels", "ticks", "noise", "has_bands"),
    [
        (3, 85, 0, True),
        (3, 6400, 0, True),
        (9, 500, 0, True),
        (7, 177, 1e-3, True),
        (5, 600, 1e-6, True),
        (5, 600, 4e-5, True),  # smooth enough for coarse ticks, but not of low rank
        (3, 1200, 1e-2, False),  # rough all along
    ],
)
def test_any_real_shape_matches_the_direct_sum(tmp_path, pixels, ticks, noise, has_bands):
    current, plane = ramo_table(pixels, ticks, noise)
    grid = {"time_tick": 0.05, "drift_length": plane, "bin_size": 0.04434}
    path = table_file(tmp_path / "r.npz", response=current, **grid)
    chosen = {"response.file": path, "rasterize.method": "separable"}
    sim = Simulation({"detector.name": "module0", "device": "cpu"}, chosen)
    assert bool(sim.responses[0].bands) == has_bands
    rows = [
        segment((-20, -10, 5), (-19.9, -9.8, 5.2)),
        segment((-30.2, 40.1, 5), energy=0.5, t0=3.3),  # near the anode and its edge
    ]
    (pieces,) = sim.transport()(segments(*rows)).pieces
    shapes = [plane.shape for plane in sim.setup.detector.planes]
    expected = reference.direct_sum(pieces, sim.setup.groups[0].grid, current * 0.05, shapes)
    worst, _ = reference.worst_deviation(reference.signals_of(current_of(sim, rows)), expected)
    assert worst < sim.settings.response.tolerance * pieces.electrons.max()
