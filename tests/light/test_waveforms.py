"""Pulses, statistics, noise and triggers, with a test for each known fault of larnd-sim's."""

import numpy as np
import pytest
import torch
from pytest import approx

from tests.light_support import chain_of, light_of, points, saved, table
from tred_stages.light import arrivals, module_light
from tred_stages.light.arrivals import Arrivals
from tred_stages.light.draws import poisson
from tred_stages.light.sampling import Sampler
from tred_stages.sparse import noise

MEAN = {"light.noise": False}
MODULE_0 = {"detector.name": "module0"}
IN_MODULE_0, IN_THE_2X2 = [[-15, -20, 0]], [[15, 0, 33]]
MIP_PHOTONS = 1 / 19.5e-6 - 6201.379 / 0.21  # per MeV


@pytest.fixture(scope="module")
def flat(tmp_path_factory):
    """A table in which every channel sees 10⁻³ of the photons, within 4 ns."""
    return {"light.table": saved(tmp_path_factory.mktemp("light") / "flat.npz", table())}


@pytest.fixture(scope="module")
def silent(tmp_path_factory):
    """Photon statistics without electronic noise."""
    return {"light.noise_file": saved(tmp_path_factory.mktemp("light") / "0.npy", np.zeros((1, 9)))}


@pytest.mark.parametrize(("period", "start", "ticks"), [(16, -40, 70), (10, 333, 900), (1, 100, 9)])
def test_sampling_is_a_dense_convolution(period, start, ticks):
    rng = np.random.default_rng(period)
    dense, pulse = rng.poisson(0.3, (3, 600)).astype("f4"), rng.normal(size=ticks)
    part = Arrivals(torch.arange(3)[:, None], torch.arange(600) + 7, torch.tensor(dense))
    sampled = Sampler(torch.tensor(pulse), period)([part], 3, 7, start, 25)
    full = np.pad([np.convolve(row, pulse) for row in dense], ((0, 0), (107, 0)))
    assert sampled == approx(full[:, 100 + start + period * np.arange(25)], abs=1e-4)


@pytest.mark.parametrize("t0", [0.0, 0.5, 0.5003, 1.2e6 + 0.5])
def test_light_on_a_ticks_edge_keeps_its_area(flat, t0):
    light = light_of(chain_of(flat, MEAN), points(IN_THE_2X2, energy=120.0, t0=t0))
    area = light.waveforms[0, :48].sum(1) * 0.016
    assert area == approx(np.full(48, -7 * 120 * MIP_PHOTONS * 1e-3), rel=0.015)
    assert not light.waveforms[0, :, light.sample_times < t0 % 1.2e6].any()


def test_the_tail_falls_with_the_triplet_time_and_holds_its_share(flat):
    decays = {"light.triplet_time": 2.0, "light.singlet_fraction": 0.4}
    light = light_of(chain_of(flat, MEAN, decays), points(IN_THE_2X2, energy=500.0))
    tail = (light.sample_times > 1) & (light.sample_times < 4)
    # The damped sine delays a pulse by 2τT²/(T² + τ²) = 0.0824 µs on average.
    rate = 500 * MIP_PHOTONS * 1e-3 * 0.6 / 2 * np.exp(-(light.sample_times[tail] - 0.0824) / 2)
    assert light.waveforms[0, 0, tail] == approx(-7 * rate, rel=3e-3)


@pytest.mark.parametrize("mean", [0.0, 0.02, 3.0, 31.0, 1e6])
def test_counts_are_poisson_at_any_mean(mean):
    draws = 20_000
    counts = poisson(torch.full((draws,), mean).double(), noise.derive(1, torch.arange(draws)))
    assert counts.double().mean() == approx(mean, abs=4 * (mean / draws) ** 0.5)
    assert counts.double().var() == approx(mean, abs=4 * ((mean + 2 * mean**2) / draws) ** 0.5)
    assert (counts == 0).double().mean() == approx(np.exp(-mean), abs=0.005)


@pytest.mark.parametrize("lookup", [False, True])
def test_drawn_waveforms_scatter_around_the_mean(flat, silent, lookup):
    settings = {"light.window": [0.1, 2.0], "light.gain": -4, **(flat if lookup else {})}
    rows = points([[15, 40, 6]] * 20, energy=100.0, t0=0.1, event=np.arange(20))
    drawn = light_of(chain_of(settings, silent), rows).waveforms[:, :48]
    mean = light_of(chain_of(settings, MEAN), rows[:1]).waveforms[0, :48]
    assert drawn.mean(0).sum(0) == approx(mean.sum(0), abs=0.01 * -float(mean.sum(0).min()))
    areas, expected = drawn.sum(2) * -0.004, mean.sum(1) * -0.004  # in photoelectrons
    bright = expected > 100
    assert np.mean((areas - expected)[:, bright] ** 2 / expected[bright]) == approx(1, abs=0.2)


def test_batches_change_no_photoelectron(monkeypatch):
    rng = np.random.default_rng(0)
    rows = points(rng.uniform((5, -50, 5), (60, 50, 60), (90, 3)), t0=rng.uniform(0, 9, 90))
    whole = light_of(chain_of(), rows)
    monkeypatch.setattr(module_light, "_BATCH_EMITTERS", 7)
    monkeypatch.setattr(arrivals, "_AT_ONCE", 333)
    assert np.array_equal(light_of(chain_of(), rows).waveforms, whole.waveforms)
    assert not np.array_equal(light_of(chain_of({"seed": 1}), rows).waveforms, whole.waveforms)


def test_the_adc_saturates_and_counts_in_steps(flat):
    light = light_of(chain_of(flat), points(IN_THE_2X2, energy=1000.0))
    assert light.waveforms.min() == -60_764  # which ndlar_flow stores as 32,764
    assert not (light.waveforms % 4).any()


def test_a_record_of_the_fsd_has_600_samples():
    assert chain_of({"detector.name": "fsd"}).system.digitiser.samples == 600


def dark(settings, events=4):
    rows = points([[500, 0, 0]] * events, event=np.arange(events))
    return light_of(chain_of(settings, {"light.trigger": "beam"}), rows).waveforms


def test_built_in_noise_is_white_and_new_for_each_channel_and_event():
    waveforms = dark({})
    assert waveforms.std() == approx(np.hypot(12.4, 4 / 12**0.5), rel=0.01)
    for axis in range(3):
        assert abs(np.mean(waveforms * np.roll(waveforms, 1, axis))) < 0.01 * waveforms.var()


def test_noise_keeps_a_files_spectrum_and_rms_in_a_record_of_another_length(tmp_path):
    spectra = np.zeros((2, 101))  # of 200 samples
    spectra[0, 20:30], spectra[1, 60:70] = 500, 1500
    waveforms = dark({"light.noise_file": saved(tmp_path / "noise.npy", spectra)}, 1)[0]
    rms = 4 * np.sqrt(2 * (spectra**2).sum(1)) / 200
    assert waveforms[:4].std(1) == approx([*rms, *rms], rel=0.01)
    power = np.abs(np.fft.rfft(waveforms[1])) ** 2
    assert power[295:351].sum() > 0.999 * power.sum()


def test_module_0s_noise_file_is_taken_as_counts(data):
    waveforms = dark(MODULE_0 | {"light.noise_file": data / "light/light_noise-module0.npy"})
    assert 30 < np.median(waveforms[:, :6].std(2)) < 50


@pytest.mark.parametrize("noisy", [False, True])
def test_each_threshold_record_is_timed_by_its_own_flash(flat, noisy):
    times, energies = [0.0, 7.0, 16.38, 40.0, 5e6], np.array([2.0, 3.0, 4.0, 5.0, 6.0])
    bright = {"light.efficiency": 38, "light.gain": -0.6}
    chain = chain_of(MODULE_0, flat, bright, {"light.noise": noisy, "export.events": "separate"})
    light = light_of(chain, points(IN_MODULE_0 * 5, energy=energies, t0=times))
    assert light.triggers["t"] == approx(np.add(times, 0.01), abs=0.011)
    sums = light.waveforms[:, 6:12].sum(1) + light.waveforms[:, 18:24].sum(1)
    assert light.sample_times[sums.argmin(1)] == approx([0.045] * 5, abs=0.02)
    assert sums.min(1) / energies == approx([sums.min() / 6] * 5, rel=0.1)


def test_a_module_is_dead_for_a_record_and_then_triggers_on_the_tail(flat):
    light = light_of(chain_of(MODULE_0, flat, MEAN), points(IN_MODULE_0, energy=1000.0))
    assert np.diff(light.triggers["t"]) == approx([2.56])
    assert light.waveforms[1, 0, 0] == approx(light.waveforms[0, 0, -1], rel=0.03)


def test_only_modules_past_their_own_threshold_trigger(flat):
    settings = flat | MEAN | {"light.trigger": "threshold", "light.gain": [-7] * 288 + [-14] * 96}
    at = [[15, 0, 33], [15, 0, -33], [-15, 0, 33], [-15, 0, -33]]
    thresholds = {"light.threshold": [-1e9] * 16 + [-2000] * 48}
    light = light_of(chain_of(settings, thresholds), points(at, energy=[9.0, 9.0, 0.01, 9.0]))
    assert light.triggers[["module", "first_channel"]].tolist() == [(1, 96), (3, 288)]
    assert light.waveforms.shape == (2, 96, 1000)
    assert light.waveforms[1].min() == approx(2 * light.waveforms[0].min(), rel=0.01)


def test_every_segment_of_a_large_event_reaches_the_record(flat):
    chain = chain_of(flat, MEAN)
    many = light_of(chain, points(IN_THE_2X2 * 12_000, energy=0.01))
    one = light_of(chain, points(IN_THE_2X2, energy=120.0))
    assert np.abs(many.waveforms - one.waveforms).max() <= 4 < -one.waveforms.min()
