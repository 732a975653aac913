import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.readout.support import IDEAL, Loop, module, pulses, read_out
from tests.support import (
    QUICK,
    current_of,
    few_tracks,
    run_in_process,
    segment,
    segments,
    simulation,
    write_segments,
)
from tred_stages.convolve.current import Current
from tred_stages.readout.pixels.compiled_trigger import suits_trigger_kernels
from tred_stages.results.hits import read_hits
from tred_stages.sparse import Blocks

SCHEMES = ["larpix", "burst", "qpix"]


def test_a_burst_gives_increases_and_raw_readings_and_loses_one_cycle_at_its_end():
    readout, _ = module(scheme="burst", burst_samples=2, burst_cycles=10, **IDEAL)
    hits = readout(pulses([300.0] * 126))
    assert hits.t.tolist() == approx([4.2, 5.2, 6.2, 10.5, 11.5, 12.5])
    assert hits.since.tolist() == approx([-np.inf, 4.2, 5.2, 6.3, 10.5, 11.5])
    assert hits.charge.tolist() == approx([12_600, 3000, 3000] * 2)
    counts = [round((4e-3 * held + 292) * 256 / 1012) for held in (12_600, 15_600, 18_600)]
    assert hits.adc.tolist() == counts * 2


def test_a_burst_goes_on_whatever_follows_but_needs_a_first_sample_above_threshold():
    falling = read_out(pulses([8000.0, *[0] * 30, -6000]), scheme="burst", **IDEAL)
    assert falling["charge"] == approx([8000, -6000, 0, 0])
    assert len(read_out(pulses([8000.0, -6000]), scheme="burst", **IDEAL)) == 0


def test_the_reset_noise_cancels_in_a_bursts_increases():
    hits = read_out(pulses([50_000.0], pixels=3000), scheme="burst", rise_time=0)
    widths = hits["charge"].reshape(4, 3000).std(1)
    assert widths == approx([np.hypot(900, 500), *[np.hypot(500, 500)] * 3], rel=0.05)


def test_qpix_stamps_each_quantum_of_a_steady_current():
    hits = read_out(pulses([301.0] * 100), scheme="qpix", **IDEAL)
    assert hits["t"] == approx(np.ceil(np.arange(1, 5) * 6250 / 301) / 10)
    assert hits["charge"].tolist() == [6250] * 4


def test_quanta_of_one_cycle_share_its_time_and_their_interval():
    readout, _ = module(scheme="qpix", quantum=1000, **IDEAL)
    hits = readout(pulses([1100.0, 0, 3500]))
    assert hits.t.tolist() == approx([0.1, 0.3, 0.3, 0.3])
    assert hits.since.tolist() == approx([-np.inf, 0.1, 0.1, 0.1])


def test_qpix_keeps_the_stamps_of_a_bipolar_signal_and_makes_up_its_fall_before_the_next():
    hits = read_out(pulses([13_000.0, -13_000, 18_000, 1000]), scheme="qpix", **IDEAL)
    assert hits["t"] == approx([0.1, 0.1, 0.4])


def test_under_a_track_along_the_drift_qpix_loses_under_a_quantum_and_burst_less_than_larpix(
    module0,
):
    plane = module0.setup.detector.planes[0]
    y, z = (origin + 70.5 * plane.pitch for origin in plane.origin)
    current = current_of(module0, [segment((-28, y, z), (-1, y, z), energy=27 * 2.1)])
    blocks = current.ticks()
    arrived = float(blocks[(blocks.corners[:, 2:4] == 70).all(1)].total())
    lost = {}
    for scheme in SCHEMES:
        hits = read_out(current, 0.05, scheme=scheme, noise=False)
        lost[scheme] = arrived - hits["charge"][(hits["iy"] == 70) & (hits["iz"] == 70)].sum()
    assert arrived > 1e6
    assert 0 <= lost["qpix"] < 6250
    assert 0 < lost["burst"] < lost["larpix"] / 2


@settings(max_examples=100)
@given(
    seed=st.integers(0, 10**6),
    tick=st.sampled_from([0.05, 0.1, 0.03, 0.025, 0.4]),
    options=st.fixed_dictionaries(
        {
            "scheme": st.sampled_from(SCHEMES),
            "noise": st.booleans(),
            "rise_time": st.sampled_from([0.1, 0, 0.008, 1.5]),
            "hold_cycles": st.sampled_from([18, 0, 70]),
            "reset_cycles": st.sampled_from([1, 0, 40]),
            "periodic_reset_cycles": st.sampled_from([0, 0, 23, 300, 1500]),
            "leak_time": st.sampled_from([None, None, 15, 200]),
            "live_window": st.sampled_from([20, 0.7]),
            "threshold_spread": st.sampled_from([0, 2000]),
            "live_fraction": st.sampled_from([0.25, 0.9]),
        }
    ),
)
def test_every_scheme_agrees_with_a_loop_over_every_cycle_compiled_and_in_torch(
    seed, tick, options
):
    random, ticks = np.random.default_rng(seed), round(300 / tick / 512) * 512
    fine, coarse = np.zeros((2, ticks)), np.zeros((2, ticks // 16))
    for row in (*fine, *coarse):
        for _ in range(random.integers(5)):
            length = int(random.integers(1, len(row) // 12))
            start, charge = random.integers(len(row) * 0.7), random.choice([3e3, 2e4, -9e3, 6e4])
            row[start : start + length] += charge * random.uniform(0.5, 1) / length
    shape = (1, 1, 1, 2, -1)
    current = Current(
        *(
            Blocks.from_dense(torch.tensor(part).float().view(shape), (1, 1, 1, 1, length))
            for part, length in ((fine, 64), (coarse, 32))
        )
    )
    readout, _ = module(tick, seed, **options)
    assert suits_trigger_kernels(current)
    both = readout(current), readout.in_torch(current)
    dense = current.ticks().to_dense([0] * 5, [1, 1, 1, 2, ticks])
    for iz, per_tick in enumerate(dense.view(2, -1).tolist()):
        loop = Loop(readout, [0, 0, 0, iz], per_tick + [0] * round(80 / tick), tick)
        expected = np.reshape(loop.hits(), (-1, 4))
        for own in (hits[hits.iz == iz] for hits in both):
            assert own.t.numpy() == approx(expected[:, 0], abs=1e-9)
            assert own.since.numpy() == approx(expected[:, 1], abs=1e-9)
            assert own.charge.numpy() == approx(expected[:, 2], abs=0.05)
            assert own.tipped.tolist() == expected[:, 3].tolist()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_dense_batch_is_read_in_bounded_parts_with_the_same_hits(scheme):
    current = pulses([2000.0] * 640, pixels=200)
    parted, _ = module(scheme=scheme)
    sizes = [signal.level.nbytes for signal in parted.front_end(current, parted.floor, 2**20)]
    assert sum(sizes) > 2**20 > 4 * max(sizes)
    first, second = (read_out(current, scheme=scheme, batch_bytes=size) for size in (2**27, 2**20))
    assert len(first) > 4000
    assert np.array_equal(first, second)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_no_scheme_makes_a_tensor_on_the_default_device(scheme):
    current = pulses([500.0] * 200, pixels=3)
    options = {"scheme": scheme, "periodic_reset_cycles": 90, "window": (0, 15)}
    with torch.device("meta"):
        hits = read_out(current, 0.03, **options)
    assert len(hits) > 2
    assert np.array_equal(hits, read_out(current, 0.03, **options))


def test_switching_scheme_reruns_only_the_readout_and_naming_the_default_nothing(tmp_path):
    path = write_segments(tmp_path / "a.h5", few_tracks())
    base = QUICK | {"inputs": [path], "output": tmp_path}
    run_in_process(base)
    assert {job.stage for job in run_in_process(base, {"readout.scheme": "larpix"})} <= {"collect"}
    for scheme in ("burst", "qpix"):
        jobs = run_in_process(base, {"readout.scheme": scheme})
        assert [job.stage for job in jobs] == ["readout", "collect"]
    hits = read_hits(tmp_path / "a")
    assert len(hits) > 20
    assert set(hits["charge"]) == {6250}


def test_the_summary_counts_the_hits_that_depend_on_the_live_window():
    """Each blip leaves about 0.7 quanta on one pad, which only noise can turn into a timestamp."""
    blips = [segment((-10, 0.2217, 0.2217), energy=0.15, event=n) for n in range(200)]
    sim = simulation(QUICK)
    current = sim.current(segments(*blips))

    def summary(**readout):
        return sim.read_out(current, {"readout": {"scheme": "qpix"} | readout}).summary

    short, quiet = summary(live_window=1), summary(noise=False)
    with pytest.warns(UserWarning, match="readout.live_window"):
        long = summary(live_window=200)
    assert long["tipped_hits"] == long["hits"] - short["hits"] > 20
    assert quiet["hits"] == quiet["tipped_hits"] == short["tipped_hits"] == 0
    assert not short["notices"]


def test_a_setting_that_the_scheme_does_not_use_gets_a_notice():
    (notice,) = module(scheme="qpix", threshold=3000)[1].notices
    assert "readout.threshold has no effect" in notice
    assert "readout.quantum" in notice
    assert module(scheme="burst", threshold=3000, burst_samples=1)[1].notices == ()


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "burst"},
        {"periodic_reset_cycles": 70},
        {"scheme": "qpix"},
        {"scheme": "burst", "rise_time": 2, "reset_cycles": 0},
        {"rise_time": 2, "periodic_reset_cycles": 70},
    ],
    ids=["burst", "periodic", "qpix", "slow burst", "slow periodic"],
)
def test_truth_matching_finds_each_hits_charge_in_its_interval(tmp_path, options):
    path = write_segments(tmp_path / "a.h5", [segment((-10, 0.2, 0.2), (-6, 0.3, 0.5), energy=9.0)])
    result = simulation(QUICK | {"export.truth": True, "readout": options | {"noise": False}}).run(
        path
    )
    found = np.bincount(result.truth["hit"], result.truth["electrons"], len(result.hits))
    assert len(found) > 4
    # A quantum is stamped at the end of its cycle, in which up to 1000 electrons arrive.
    assert found == approx(result.hits["charge"], abs=1000 if "qpix" in options.values() else 30)
