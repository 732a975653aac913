"""The Python interface: `Segments` in, and many readouts of one current."""

import pickle
import subprocess
import sys
from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest

from tests.support import QUICK, few_tracks, segment, segments, simulation, write_segments
from tred_stages import InputError, Segments, read_segments

TRUTH = QUICK | {"export.truth": True}


@pytest.fixture
def path(tmp_path):
    return write_segments(tmp_path / "a.h5", few_tracks())


def assert_same(found, expected):
    assert found.summary == expected.summary
    for name in ("hits", "truth", "regions"):
        assert np.array_equal(getattr(found, name), getattr(expected, name)), name


def test_segments_give_what_their_file_gives(path):
    sim = simulation(TRUTH | {"readout.noise": False})
    assert len(sim.run(path=path).hits) > 20
    assert_same(sim.run(read_segments(path)), sim.run(path))


def test_truth_tells_joined_segments_apart():
    parts = [Segments.of([[-10, y, 0]], [[-9, y, 1]], 5.0, event=n) for n, y in enumerate((0, 5))]
    result = simulation(TRUTH).run(Segments.cat(parts))
    assert np.array_equal(result.truth["row"], result.hits["event_id"][result.truth["hit"]])
    assert set(result.truth["row"]) == {0, 1}


def test_segments_that_give_nothing_are_no_error():
    assert simulation(QUICK).run(segments()).summary["events"] == 0
    with pytest.warns(UserWarning, match="misses the detector"):
        assert len(simulation(QUICK).run(segments(segment((900, 0, 0)))).hits) == 0


def test_each_readout_of_one_current_is_that_of_a_whole_run(path):
    sim = simulation(QUICK)
    current = sim.current(path)
    changes = [{"readout.threshold": 3000}, {"seed": 5}, {"readout.scheme": "qpix"}, TRUTH, {}]
    for change in changes:
        assert_same(sim.read_out(current, change), simulation(QUICK | change).run(path))


def test_a_current_on_wires_is_read_out_too(small):
    rows = segments(segment((10, 5, 5), (12, 8, 9), energy=9.0))
    sim, change = simulation(small), {"continuous.gain": 7.8}
    found = sim.read_out(sim.current(rows), change)
    assert len(found.regions) > 0
    assert_same(found, simulation(small | change).run(rows))


@pytest.mark.parametrize(
    "change",
    [
        {"transport.lifetime": 500},
        {"detector.name": "2x2"},
        {"response.pad": 0.7},
        {"rasterize.reach": 5},
        {"convolve.precision": "float64"},
        {"continuous.period": 1},
    ],
)
def test_a_readout_cannot_change_an_earlier_stage(change, path):
    sim = simulation(QUICK)
    with pytest.raises(InputError, match=f"{next(iter(change))}: the current was made with"):
        sim.read_out(sim.current(path), change)


def test_a_readout_refuses_a_seed_that_made_the_current_and_another_detectors_current(path):
    sim = simulation(QUICK | {"transport.fluctuations": True})
    with pytest.raises(InputError, match="seed: the current was made with 0"):
        sim.read_out(sim.current(path), {"seed": 1})
    with pytest.raises(InputError, match=r"transport\.fluctuations"):
        simulation(QUICK).read_out(sim.current(path))
    with pytest.raises(InputError, match=r"Simulation\.current"):
        sim.read_out(path)


def test_sending_a_simulation_to_a_worker_moves_none_of_its_tensors(path):
    sim = simulation(TRUTH)
    expected = sim.run(path)
    sim.waveforms(read_segments(path))
    # The compiled kernels hold NumPy views of such tensors, which a move would leave dangling.
    tensors = [*sim.rasterizers[0].buffers(), sim.responses[0].table]
    addresses = [tensor.data_ptr() for tensor in tensors]
    received = pickle.loads(ForkingPickler.dumps(sim))
    assert len(tensors) > 2
    assert [tensor.data_ptr() for tensor in tensors] == addresses
    assert_same(received.run(path), expected)
    assert_same(sim.run(path), expected)


def test_importing_the_physics_loads_no_reader():
    code = """
import importlib, pkgutil, sys
for name in ("response", "transport", "raster", "convolve", "readout"):
    package = importlib.import_module(f"tred_stages.{name}")
    for found in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        importlib.import_module(found.name)
print(*sys.modules)
"""
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "tred_stages.readout.pixels.truth.matcher" in loaded
    ours = ("formats", "resolve", "store", "files.reading", "files.yaml_text")
    banned = {"h5py", "zarr", "uproot", *(f"tred_stages.{name}" for name in ours)}
    assert banned.isdisjoint(loaded)
