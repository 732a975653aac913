"""The compiled readout against the one in torch, on the current of real tracks."""

import numpy as np
import pytest
from pytest import approx

from tests.readout.support import module, pulses
from tests.support import current_of, segment
from tred_stages.detector.pixels import hit_order
from tred_stages.readout.pixels.compiled_trigger import suits_trigger_kernels

# A track along the drift, a steep one, a dense blob, and the same places again after a silence.
TRACKS = [
    segment(start, end, energy=energy, t0=t0)
    for t0 in (0.0, 700.3, 1000.05)
    for start, end, energy in [
        ((-28, 0.2, 0.2), (-22, 0.3, 0.3), 12.0),
        ((-12, -3, 1), (-10, 3, 8), 25.0),
        ((-20, 5.1, 5.2), (-20.1, 5.2, 5.3), 25.0),
    ]
]


@pytest.fixture(scope="module")
def current(module0):
    return current_of(module0, TRACKS)


def both_ways(readout, current):
    assert suits_trigger_kernels(current)
    tables = (hits.to_numpy() for hits in (readout(current), readout.in_torch(current)))
    return [{name: each[hit_order(table)] for name, each in table.items()} for table in tables]


@pytest.mark.parametrize("leak_time", [None, 20, 2000])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme": "burst"},
        {"scheme": "qpix"},
        {"periodic_reset_cycles": 130, "threshold_spread": 1500},
        {"scheme": "burst", "periodic_reset_cycles": 2500, "rise_time": 1.2},
        {"clock": 0.13, "periodic_reset_cycles": 700},
        {"scheme": "qpix", "clock": 0.02, "live_window": 3},
        {"clock": 0.5, "rise_time": 0, "noise": False, "hold_cycles": 3},
    ],
    ids=str,
)
def test_the_kernels_give_the_hits_of_torch(current, options, leak_time):
    compiled, in_torch = both_ways(module(0.05, leak_time=leak_time, **options)[0], current)
    assert len(in_torch["t"]) > 100
    for name, expected in in_torch.items():
        assert compiled[name] == approx(expected, abs=0.2 if name == "charge" else 1e-9), name


@pytest.mark.parametrize("leak_time", [None, 50])
def test_the_kernels_take_each_pixels_own_values(tmp_path, current, leak_time):
    random, files = np.random.default_rng(0), {}
    for name, low, high in [("thresholds", 2000, 12000), ("gains", 3, 5), ("pedestals", 400, 700)]:
        files[f"{name}_file"] = path = tmp_path / f"{name}.npz"
        keys = np.arange(2 * 280 * 140)
        np.savez(path, keys=keys, values=random.uniform(low, high, len(keys)), default=[low])
    compiled, in_torch = both_ways(module(0.05, leak_time=leak_time, **files)[0], current)
    assert len(in_torch["t"]) > 100
    for name in ("iy", "iz", "t", "adc", "tipped"):
        assert compiled[name].tolist() == in_torch[name].tolist(), name


@pytest.mark.parametrize("scheme", ["larpix", "qpix"])
def test_hits_after_a_pulse_just_below_the_threshold_are_marked_as_tipped(scheme):
    readout, _ = module(scheme=scheme, quantum=7000)
    for hits in both_ways(readout, pulses([5500.0], pixels=3000)):
        crossing = hits["t"] - (1.8 if scheme == "larpix" else 0)
        assert hits["tipped"][crossing > 2].mean() > 0.95
        assert not hits["tipped"][crossing < 1].any()
        assert min((crossing > 2).sum(), (crossing < 1).sum()) > 10


def test_a_leak_takes_its_share_of_a_pulse_during_the_hold():
    readout, _ = module(leak_time=10, noise=False, rise_time=0)
    for hits in both_ways(readout, pulses([20_000.0])):
        assert hits["charge"] == approx([20_000 * np.exp(-1.8 / 10)])
