"""Kinds of fault that users have met in other simulations, each from a file of segments to hits."""

import math
from copy import copy
from itertools import pairwise

import numpy as np
import pytest
import torch
from pytest import approx

from tests.support import (
    QUICK,
    current_of,
    run_in_process,
    segment,
    segments,
    simulation,
    write_segments,
)
from tred_stages.resolve import resolve
from tred_stages.results.hits import read_hits
from tred_stages.settings import Settings
from tred_stages.settings.load import load_settings

pytestmark = pytest.mark.filterwarnings("ignore:.*(a.h5|b.h5): ")

SPEED = 0.15964525  # cm/µs
PER_MEV = 1e6 / 23.6 * 0.8 / (1 + 0.0486 * 2.1 / (0.5 * 1.38))  # electrons at 2.1 MeV/cm
PITCH = 0.4434
QUIET = {"readout.noise": False}
# Module 0's first anode, and the corner of its pixel (140, 70).
ANODE, Y, Z = -30.431, -21.8236, 0.0
CENTRE = (Y + PITCH / 2, Z + PITCH / 2)


def variant(base, settings):
    """`base` with other settings of transport and readout, without solving its response again."""
    changed = copy(base)
    changed.settings = load_settings(base.settings, settings)
    changed.setup = resolve(changed.settings)
    changed.chain = base.chain.sharing(changed.setup)
    changed.transport = changed.chain.transport
    return changed


@pytest.fixture
def run(tmp_path):
    def hits(base, rows, settings=QUIET, name="a"):
        return variant(base, settings).run(write_segments(tmp_path / f"{name}.h5", rows)).hits

    return hits


def on(hits, iy, iz):
    return hits[(hits["iy"] == iy) & (hits["iz"] == iz)]


def width(drift):
    return np.sqrt(2 * 8.8e-6 * drift / SPEED)


def above(distance, sigma):
    """The share of a Gaussian that lies beyond a border which its centre has passed by so much."""
    return torch.special.ndtr(torch.tensor(distance / sigma)).numpy()


# One long burst takes in all of a pixel's charge.
LOSSLESS = QUIET | {"readout.scheme": "burst", "readout.burst_samples": 20}


def test_each_side_of_the_cathode_gets_its_share(module0, run):
    hits = run(module0, [segment((-1, *CENTRE), (3, *CENTRE), energy=8.4)], LOSSLESS)
    for tpc, length in enumerate((1, 3)):
        # The cathode's middle 0.3175 cm belong to neither side.
        inside = length - 0.15875
        arrived = inside * 2.1 * PER_MEV * math.exp(-(30.27225 - inside / 2) / SPEED / 2600)
        assert on(hits[hits["tpc"] == tpc], 140, 70)["charge"].sum() == approx(arrived, rel=2e-3)


def test_each_side_of_a_gap_between_modules_of_two_pitches_gets_its_share(run):
    sim = simulation(QUICK | {"detector.name": "2x2"})
    rows = [segment((-53.931, 0.2, -6), (-53.931, 0.2, 4), energy=210.0)]
    # The track's end leaves 4500 e on a pixel, which is below the 2x2's threshold.
    hits = run(sim, rows, LOSSLESS | {"readout.threshold": 2000})
    assert set(hits["tpc"]) == {4, 6}
    for tpc, inside in ((4, 4 - 33.5 + 80 * 0.387975), (6, 6 - 33.5 + 70 * PITCH)):
        inside -= width(10) / math.sqrt(2 * math.pi)  # which diffuses past the anode's edge
        arrived = inside * 21 * PER_MEV * math.exp(-10 / SPEED / 2200)
        assert hits["charge"][hits["tpc"] == tpc].sum() == approx(arrived, rel=3e-3)


def test_each_pixel_at_a_corner_gets_its_share(module0, run):
    ends = np.array([[-0.1, -0.15], [0.3, 0.25]])
    rows = [segment(*[(ANODE + 25, Y + y, Z + z) for y, z in ends], energy=40.0)]
    hits = run(module0, rows, LOSSLESS)
    y, z = above(np.linspace(*ends, 4001).T, width(25))
    arrived = 40 * PER_MEV * math.exp(-25 / SPEED / 2600)
    for iy, along_y in ((139, 1 - y), (140, y)):
        for iz, along_z in ((69, 1 - z), (70, z)):
            share = on(hits, iy, iz)["charge"].sum() / arrived
            assert share == approx((along_y * along_z).mean(), abs=4e-3)


def test_a_long_segment_along_the_drift_gives_all_its_hits_and_fades(module0, run):
    rows = [segment((ANODE + 0.5, *CENTRE), (ANODE + 29.5, *CENTRE), energy=29 * 2.1)]
    hits = on(run(module0, rows, QUIET | {"transport.lifetime": 400}), 140, 70)

    def per_cycle(t):
        return 2.1 * PER_MEV * SPEED * 0.1 * np.exp(-t / 400)

    # From one hit to the next: a reset, the cycles up to the threshold, and the hold.
    lag = 1 / (math.e - 1)  # cycles' worth of a steady current that the rise time holds back
    t = np.arange(0.5 / SPEED, 29.5 / SPEED, 0.1)
    expected = (1 / (1 + np.ceil(7000 / per_cycle(t) + lag) + 18)).sum()
    assert expected > 50
    assert len(hits) == approx(expected, abs=1.5)
    cycles, middle = np.diff(hits["t"]) / 0.1 - 1 - lag, (hits["t"][1:] + hits["t"][:-1]) / 2
    # In the last 2 cm the pad misses what more distant charge would induce: 0.5% of it and more.
    steady = (middle > middle[1]) & (middle < 27.5 / SPEED)
    assert (hits["charge"][1:] / cycles)[steady] == approx(per_cycle(middle)[steady], rel=0.01)


def test_diffusion_grows_along_a_long_segment():
    sim, offset = simulation(QUICK | {"rasterize.quadrature": "exact"}), 0.06
    rows = [segment((-14.63, PITCH / 2, offset), (14.37, PITCH / 2, offset), energy=60.0)]
    waves = sim.waveforms(segments(*rows)).to_dense([0, 0, 35, 34, 0], [1, 1, 1, 2, 4000])
    shares = []
    for drift in (10, 26):
        tick = round(drift / SPEED / 0.05)
        beside, under = waves.view(2, -1)[:, tick - 200 : tick + 200].sum(1).tolist()
        shares.append(beside / (beside + under))
        # Spreading onto the sub-cells blurs a border by one of them.
        blur = np.linspace(-0.5, 0.5, 101) * PITCH / 10
        assert shares[-1] == approx(above(blur - offset, width(drift)).mean(), rel=0.01)
    assert shares[1] > 2.5 * shares[0]


def by_pixel(hits):
    return np.sort(hits, order=["event_id", "tpc", "iy", "iz", "t"])


def assert_same(hits, expected, shift=0.0):
    hits, expected = by_pixel(hits), by_pixel(expected)
    assert len(expected) > 10
    assert np.array_equal(hits[["tpc", "iy", "iz"]], expected[["tpc", "iy", "iz"]])
    assert hits["t"] - shift == approx(expected["t"], abs=0.1001)
    same_cycle = abs(hits["t"] - shift - expected["t"]) < 0.01
    assert same_cycle.mean() > 0.9
    # One ADC count is 988 electrons.
    assert hits["charge"][same_cycle] == approx(expected["charge"][same_cycle], abs=100)


def test_one_segment_gives_the_hits_of_a_thousand(module0, run):
    points = np.linspace((-22, -20, 3), (-19, -17, 7), 1001)
    many = [segment(a, b, energy=0.0125) for a, b in pairwise(points)]
    assert_same(run(module0, many), run(module0, [segment(points[0], points[-1], energy=12.5)]))


def test_a_pixel_fed_by_several_batches_is_digitised_once(tmp_path, monkeypatch):
    # Each of 40 deposits is far below the threshold. Others lie between them in the file.
    rows = []
    for n in range(40):
        rows += [segment((-10, PITCH / 2, PITCH / 2), energy=0.02), segment((-9, n / 3 - 7, 5))]
    settings = QUICK | QUIET | {"inputs": [write_segments(tmp_path / "a.h5", rows)]}
    monkeypatch.setattr(Settings, "batch_bytes", 30_000)
    run_in_process(settings, {"output": tmp_path})
    (hit,) = on(read_hits(tmp_path / "a"), 35, 35)
    arrived = 0.8 * PER_MEV * math.exp(-5.13 / SPEED / 2200)
    assert hit["charge"] == approx(arrived, rel=2e-3)


def track(t0, event=0):
    return segment((-22, -20, 3), (-19, -17, 7), energy=12.5, t0=t0, event=event)


@pytest.mark.parametrize("t0", [5000.0, 999 * 1.2e6, 999 * 1.2e6 + 1.7])
def test_a_late_deposit_gives_the_same_hits_shifted(module0, run, t0):
    assert_same(run(module0, [track(t0)]), run(module0, [track(0.0)]), t0)


def test_the_wait_for_a_late_deposit_takes_no_memory(module0):
    module = module0.chain.readout(0, "")

    def sizes(t0):
        current = current_of(module0, [track(0.0), track(t0)])
        signals = module.front_end(current, module.floor, 2**27)
        return len(current.fine), len(current.coarse), sum(len(s.level) for s in signals)

    # These times lie alike within their blocks.
    assert sizes(999 * 1.2e6 + 5120) == approx(sizes(5120.0), rel=0.01)


def test_charge_that_is_still_drifting_is_cut_off_only_by_a_window_that_is_asked_for(module0, run):
    rows = [segment((ANODE + 30, *CENTRE), energy=0.5, t0=t0) for t0 in (0.0, 199.0, 9990.0)]
    hits = run(module0, rows)
    assert hits["t"] == approx(np.array([0, 199, 9990]) + 30 / SPEED + 1.8, abs=0.7)
    assert hits["charge"] == approx(0.5 * PER_MEV * math.exp(-30 / SPEED / 2600), rel=2e-3)
    with pytest.warns(UserWarning, match=r"hits lost outside readout\.window: 2"):
        assert np.array_equal(run(module0, rows, QUIET | {"readout.window": [0, 200]}), hits[:1])


def test_neighbours_of_a_dense_deposit_trigger_on_induction_alone(module0, run):
    rows = [segment((ANODE + 17, *CENTRE), energy=30.0)]
    hits, waves = run(module0, rows), module0.waveforms(segments(*rows))
    for iy, iz in ((139, 70), (141, 70), (140, 69), (140, 71), (139, 69), (141, 71)):
        charge = waves.to_dense([0, 0, iy, iz, 0], [1, 1, 1, 1, 3000]).flatten().cumsum(0)
        assert abs(charge[-1]) < 100
        first = on(hits, iy, iz)[0]
        crossing = int((charge > 7000).nonzero()[0]) * 0.05
        assert crossing < 17 / SPEED
        assert first["t"] == approx(crossing + 1.8, abs=0.25)


def test_noise_follows_the_seed_and_is_independent_between_events_files_and_pixels(run):
    sim, places = simulation(QUICK), (np.arange(20) * 3 - 29.5) * PITCH
    rows = [
        segment((-10, y, z), energy=1.0, event=event)
        for event in (0, 1)
        for y in places
        for z in places
    ]

    def noise(seed=0, name="a"):
        # The long hold takes in all the charge, however early the noise makes the crossing.
        settings = {"seed": seed, "readout.hold_cycles": 100, "readout.threshold": 12_000}
        charge = by_pixel(run(sim, rows, settings, name))["charge"].reshape(2, 400)
        return charge - PER_MEV * math.exp(-5.13 / SPEED / 2200)

    first = noise()
    assert np.array_equal(noise(), first)
    assert first.std() == approx(math.hypot(900, 500), rel=0.08)
    for other in (first[1], noise(seed=1)[0], noise(name="b")[0], np.roll(first[0], 1)):
        assert abs(np.corrcoef(first[0], other)[0, 1]) < 3 / 400**0.5
