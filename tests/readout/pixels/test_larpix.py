import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from pytest import approx

from tests.larnd import small_files
from tests.readout.support import IDEAL, Loop, module, pulses, read_out
from tests.support import DATA, current_of, segment, simulation
from tred_stages import InputError
from tred_stages.convolve.current import Current
from tred_stages.detector.presets import preset
from tred_stages.readout.pixels.channels import ChannelLookup
from tred_stages.resolve.pixels.channels import PixelFiles


@pytest.mark.parametrize("tick", [0.1, 0.05, 0.03, 0.5])
def test_crossing_hold_and_reset_loss_on_a_steady_current(tick):
    # 300 e per cycle pass 7000 in cycle 23. The sample ends cycle 41, and cycle 42 is lost.
    hits = read_out(pulses([3000 * tick] * round(15 / tick)), tick, **IDEAL)
    assert hits["t"] == approx([4.2, 8.5, 12.8])
    assert hits["charge"] == approx([42 * 300] * 3)


def test_a_busy_adc_keeps_hits_28_cycles_apart():
    hits = read_out(pulses([8000.0] * 2000), **IDEAL)
    assert len(hits) == 72
    assert hits["t"] == approx(1.9 + 2.8 * np.arange(72))
    assert hits["charge"][:3] == approx([19 * 8000, 27 * 8000, 27 * 8000])


def test_a_sample_below_threshold_resets_without_a_hit_or_busy_time():
    charge = np.zeros(64)
    charge[[0, 5, 19, 20]] = 8000, -3000, 500, 7100
    hits = read_out(pulses(charge), **IDEAL)
    assert hits["t"] == approx([3.9])
    assert hits["charge"] == approx([7100])


def test_the_rise_time_delays_a_crossing():
    # 7200 (1 - exp(-n)) first exceeds 7000 after n = 4 cycles.
    hits = read_out(pulses([7200.0]), noise=False)
    assert hits["t"] == approx([2.2])
    assert hits["charge"] == approx([7200])


def test_charge_waits_on_a_pixel_for_as_long_as_it_takes():
    early, late = pulses([4000.0], -70), pulses([4000.0], 2_000_000_000)
    hits = read_out(Current.cat([early, late]), **IDEAL)
    assert hits["t"] == approx([2e8 + 1.9], abs=1e-6)
    assert hits["charge"] == approx([8000])


def test_the_adc_of_the_2x2():
    channels = ChannelLookup(preset("2x2"), PixelFiles())(torch.zeros(6, 4, dtype=torch.int64))
    charge = torch.tensor([0, 5e3, 1e4, 2e4, -1e6, 1e6])
    assert channels.digitise(charge).tolist() == [24, 29, 35, 45, 0, 255]


@pytest.mark.parametrize(
    ("quiet", "width"),
    [({}, math.hypot(900, 500)), ({"reset_noise": 0}, 500), ({"charge_noise": 0}, 900)],
)
def test_the_noise_on_a_sample(quiet, width):
    charge = read_out(pulses([50_000.0], pixels=4000), **quiet)["charge"]
    assert len(charge) == 4000
    assert charge.mean() == approx(50_000, abs=4 * width / 4000**0.5)
    assert charge.std() == approx(width, rel=0.04)


def test_the_noise_on_a_comparison_and_on_the_sample_that_follows():
    # One standard deviation above threshold: the first comparison and the sample each pass 84%.
    step = 7000 + math.hypot(500, 650)
    hits = read_out(pulses([step], pixels=8000), reset_noise=0, rise_time=0)
    assert np.isclose(hits["t"], 1.9).sum() / 8000 == approx(0.8413**2, abs=0.02)


def test_noise_alone_triggers_nothing():
    loud = {"charge_noise": 5000, "rise_time": 0}
    assert len(read_out(pulses([1700.0], pixels=300), **loud)) == 0
    assert len(read_out(pulses([1800.0], pixels=300), **loud)) > 0


def test_a_pixel_is_live_for_20_microseconds_after_its_charge_moved():
    hits = read_out(pulses([5000.0], pixels=6000), rise_time=0, reset_noise=0, threshold_noise=600)
    assert 19 < hits["t"].max() <= 20 + 1.8 + 1e-9


def test_noise_resets_a_slow_current_before_it_can_give_a_hit():
    slow = pulses([1.0] * 50_000, pixels=5)  # seven thresholds in 5 ms
    assert len(read_out(slow, noise=False)) == 5 * (50_000 // 7020)
    assert len(read_out(slow)) < 3


def test_noise_depends_on_seed_stem_and_event_but_not_on_other_pixels():
    def charges(pixels=50, event=0, **options):
        return read_out(pulses([50_000.0], 0, pixels, event), rise_time=0, **options)["charge"]

    assert np.array_equal(charges(), charges(pixels=90)[:50])
    for other in (charges(seed=1), charges(stem="b"), charges(event=1)):
        assert abs(np.corrcoef(charges(), other)[0, 1]) < 0.5


def test_agrees_with_a_loop_over_every_cycle_of_a_real_signal(module0):
    rows = [segment((12, 0, 0), (5, 0.5, 0.3), energy=200.0), segment((29, 0.5, 0), t0=400.0)]
    current = current_of(module0, rows)
    blocks, (readout, _) = current.ticks(), module(0.05, noise=False)
    expected = []
    for pixel in blocks.corners[:, :4].unique(dim=0).tolist():
        per_tick = blocks.to_dense([*pixel, 0], [1, 1, 1, 1, 10_000]).flatten().tolist()
        expected += [
            (t, *pixel[2:], q) for t, _, q, _ in Loop(readout, pixel, per_tick, 0.05).hits()
        ]
    hits = read_out(current, 0.05, noise=False)
    assert len(expected) > 50
    assert np.array(hits[["t", "iy", "iz", "charge"]].tolist()) == approx(
        np.array(sorted(expected)), rel=1e-5
    )


def test_noisy_hits_do_not_depend_on_how_blocks_are_laid_out(module0):
    current = current_of(module0, [segment((12, 0, 0), (9, 3, 2), energy=12.0)])
    coarse, fine = read_out(current, 0.05), read_out(Current.from_fine(current.ticks()), 0.05)
    assert len(coarse) > 10
    assert np.array_equal(coarse[["t", "iy", "iz"]], fine[["t", "iy", "iz"]])
    assert coarse["charge"] == approx(fine["charge"], abs=0.05)


def test_no_current_gives_no_hits():
    current = pulses([1.0])
    assert len(read_out(replace(current, fine=current.fine[:0]))) == 0


def test_the_adc_rounds_or_floors():
    # 10,000 e give (40 + 580 - 288) * 256 / 1012 = 83.98 counts.
    assert read_out(pulses([1e4]), **IDEAL)["adc"].tolist() == [84]
    assert read_out(pulses([1e4]), adc_rounding="floor", **IDEAL)["adc"].tolist() == [83]


def test_a_ten_bit_adc_with_a_scale_and_an_offset():
    v3 = {"adc_counts": 1024, "adc_scale_factor": 2, "adc_offset": 128, "adc_rounding": "floor"}
    readout, setup = module(**v3)
    charge = torch.tensor([-1e6, 1e4, 2e5, 1e6])
    adc = readout.channels(torch.zeros(4, 4, dtype=torch.int64)).digitise(charge, "floor")
    # 10,000 e give (40 + 580 - 288) * 1024 / (2 * 1012) + 128 = 295.97 counts, of 494 e each.
    assert adc.tolist() == [128, 295, 680, 1023]
    decoded = setup.detector.tpcs[0].electronics.decoded(adc[1:3] + 0.5)
    assert decoded.tolist() == approx([1e4, 2e5], abs=494 / 2)


@pytest.mark.parametrize("mistake", [{"adc_offset": 512}, {"pedestal": 1400}])
def test_an_adc_that_is_always_full_gets_a_notice(mistake):
    assert any("ADC is full" in notice for notice in module(**mistake)[1].notices)
    assert module(adc_counts=1024, adc_offset=512)[1].notices == ()


def test_a_properties_file_gives_each_module_its_adc(tmp_path):
    files = small_files(tmp_path, {"adc_counts": [256, 1024], "adc_offset": 3})
    current = pulses([1e4], pixels=[(0, 0, 0), (2, 0, 0)])
    ranges = {"v_cm": 288, "v_ref": 1300}
    assert read_out(current, detector=files, **ranges, **IDEAL)["adc"].tolist() == [87, 339]


def test_a_periodic_reset_clears_charge_that_would_have_waited():
    apart = Current.cat([pulses([4000.0]), pulses([4000.0], 6400)])
    assert len(read_out(apart, periodic_reset_cycles=6400, **IDEAL)) == 0
    assert len(read_out(apart, periodic_reset_cycles=10**9, **IDEAL)) == 1
    apart = Current.cat([pulses([4000.0]), pulses([8000.0], 6400)])
    assert read_out(apart, periodic_reset_cycles=3000, **IDEAL)["charge"] == approx([8000])


def test_periodic_resets_are_out_of_step_and_spare_a_hit_from_its_crossing_on():
    # Only a reset in the 30 cycles before the crossing takes the first half away.
    current = pulses([4000.0, *[0] * 29, 4000], pixels=5000)
    hits = read_out(current, periodic_reset_cycles=100, **IDEAL)
    assert len(hits) / 5000 == approx(0.7, abs=0.02)
    assert hits["charge"] == approx(8000)


@pytest.mark.parametrize("scheme", ["larpix", "burst"])
@pytest.mark.parametrize("cycles", [1, 3, 12])
def test_no_deposit_of_25_ke_is_lost_to_a_periodic_reset(scheme, cycles):
    current = pulses([25e3 / cycles] * cycles, pixels=400)
    hits = read_out(current, scheme=scheme, periodic_reset_cycles=128)
    assert len(np.unique(hits[["iy", "iz"]])) == 400


def test_a_reset_also_loses_what_the_rise_time_held_back():
    # The second pulse comes in the cycle of the sample, the third in that of the reset.
    current = pulses([20e3, *[0] * 17, 30e3, 50e3, *[0] * 40, 9e3])
    assert read_out(current, noise=False)["charge"] == approx([50e3 - 30e3 / math.e, 9e3], abs=0.01)


def test_a_dense_track_along_the_drift_gives_the_hits_that_larnd_sim_gives():
    if not (table := DATA / "response/response_44.npy").exists():
        pytest.skip("needs larnd-sim's response table in ../shared/data")
    response = {"file": table, "tick": 0.1, "plane": 1.356985, "bin_size": 0.04434}
    sim = simulation({"response": response, "rasterize.method": "separable"})
    ends = (-20.431, -21.6019, 0.2217), (-18.431, -21.6019, 0.2227)
    hits = read_out(current_of(sim, [segment(*ends, energy=20.0, dedx=10.0)]), noise=False)
    expected = [35274, 81777, 81594, 80194, 72585, 13192]
    assert hits["charge"][(hits["iy"] == 140) & (hits["iz"] == 70)] == approx(expected, rel=1e-3)


def test_each_pixel_keeps_its_threshold_offset_which_grows_with_the_spread():
    def thresholds(spread, event=0, **options):
        # A pixel's first hit has its threshold, to within a cycle's 10 e.
        options |= {"threshold_spread": spread, "hold_cycles": 0, "rise_time": 0}
        hits = read_out(pulses([10.0] * 1100, 0, 600, event), **options)
        return hits["charge"][np.unique(hits[["iy", "iz"]], return_index=True)[1]] - 7005

    offsets = thresholds(400, noise=False)
    assert (len(offsets), offsets.mean(), offsets.std()) == (
        600,
        approx(0, abs=50),
        approx(400, abs=35),
    )
    assert thresholds(800, noise=False) == approx(2 * offsets, abs=15)
    quiet = {"reset_noise": 0, "charge_noise": 0, "threshold_noise": 0}
    assert np.array_equal(thresholds(400, 5, seed=1, stem="b", batch_bytes=2**22, **quiet), offsets)


def test_no_spread_takes_a_threshold_below_a_tenth():
    assert len(read_out(pulses([690.0], pixels=100), threshold_spread=1e5, **IDEAL)) == 0
    assert len(read_out(pulses([710.0], pixels=100), threshold_spread=1e5, **IDEAL)) > 30


@pytest.mark.parametrize(
    ("window", "period", "times"),
    [((4.2, 12.8), None, [4.2, 8.5]), ((-1, 5), None, [4.2]), ((0, 0.3), 4.2, [4.2, 8.5, 12.8])],
)
def test_a_window_keeps_the_hits_within_it_and_counts_the_rest(window, period, times):
    readout, _ = module(window=window, window_period=period, **IDEAL)
    hits, ledger = readout.read(pulses([300.0] * 200))
    assert hits.t.tolist() == approx(times)
    assert (ledger["hits"], ledger["lost_outside_window"]) == (len(times), 5 - len(times))
    assert ledger["in_hits"] == approx(len(times) * 42 * 300)


def test_a_window_must_be_in_order_and_fit_its_period():
    with pytest.raises(InputError, match=r"readout\.window: must begin before"):
        module(window=(200, 0))
    with pytest.raises(InputError, match=r"readout\.window_period: must be at least"):
        module(window=(0, 200), window_period=1.2)
