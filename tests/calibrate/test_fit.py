import weakref
from dataclasses import replace

import numpy as np
import pytest
import torch
from pytest import approx

from tests.support import QUICK, simulation
from tred_stages import Blocks, InputError, Segments, read_segments
from tred_stages.calibrate.compare import Reference, blurred, compare
from tred_stages.calibrate.derivatives import Differentiated
from tred_stages.calibrate.estimate import Estimate
from tred_stages.calibrate.events import Event
from tred_stages.calibrate.fit import fit
from tred_stages.calibrate.summary import summarize
from tred_stages.studies.catalog.calibration import with_noise

TRUE = {
    "lifetime": 800.0,
    "birks_k": 0.0486,
    "longitudinal_diffusion": 4.0,
    "transverse_diffusion": 8.8,
}
START = {name: TRUE[name] * f for name, f in zip(TRUE, (0.8, 1.2, 1.2, 0.8), strict=True)}
# In SingleCube: near the anode, half way, and near the cathode.
TRACKS = {
    "start": [[-12, -3, -2], [0, 4, 5], [13, -8, 9]],
    "end": [[-11, -1, -1], [1.5, 5, 7], [12, -6, 10]],
    "energy": [5.0, 14.0, 8.0],
}


def event_of(sim, rows, noise=0.0, **true):
    signal = with_noise(sim.waveforms(rows, **true), noise, 1, np.random.default_rng(5))
    return Event("a.npz", rows, Reference.of(signal, 64))


def fitted(start, true, rows=None, noise=0.0, settings=(), **options):
    sim = simulation(QUICK | dict(settings))
    event = event_of(sim, Segments.of(**TRACKS) if rows is None else rows, noise, **true)
    return summarize(fit(sim, [event], start, **options))


def values(summary):
    return {name: each["value"] for name, each in summary["parameters"].items()}


def warned(summary, text):
    return any(text in warning for warning in summary["warnings"])


def test_four_constants_are_recovered_together_on_real_tracks(data):
    sim = simulation({"response.ticks": 400, "response.pixels": 3})
    rows = read_segments(data / "segments" / "module0_corsika.h5")
    events = [event_of(sim, rows[rows.event == number], 2.0, **TRUE) for number in (1602, 4491)]
    summary = summarize(fit(sim, events, START))
    assert summary["converged"]
    assert summary["warnings"] == []
    assert values(summary) == approx(TRUE, rel=0.02)
    assert summary["residual_rms"] == approx(2.0, rel=0.01)
    for name, each in summary["parameters"].items():
        assert abs(each["value"] - TRUE[name]) < 4 * each["error"] < 0.04 * TRUE[name]


def test_the_box_model_is_fitted_with_meta_as_the_default_device():
    true = {"box_alpha": 0.93, "box_beta": 0.207}
    rows, settings = Segments.of(**TRACKS), {"transport.recombination": "box"}
    with torch.device("meta"):
        summary = fitted({"box_alpha": 0.75, "box_beta": 0.25}, true, rows, settings=settings)
    assert values(summary) == approx(true, rel=1e-4)


@pytest.mark.parametrize("factor", [0.8, 1.2])
def test_a_drift_speed_is_found_though_no_pulse_overlaps_at_first(factor):
    true = {"drift_speed": 0.16, "lifetime": 800.0}
    # Half of the tracks lie inside this response's plane, where a wrong speed cuts pulses off.
    start, settings = {"drift_speed": 0.16 * factor, "lifetime": 960.0}, {"response.plane": 15}
    rows = Segments.of(**TRACKS | {"start": [[-14.9, -3, -2], *TRACKS["start"][1:]]})
    summary = fitted(start, true, rows, noise=5.0, settings=settings)
    assert summary["converged"]
    assert values(summary)["drift_speed"] == approx(0.16, rel=1e-5)
    assert values(summary)["lifetime"] == approx(800, rel=0.01)


@pytest.mark.parametrize("noise", ["white", "correlated", "uneven"])
def test_the_errors_match_the_scatter_over_repeated_noise(noise):
    # At this noise the fit is linear, so one step from the true values is the whole fit.
    sim, random = simulation(QUICK), np.random.default_rng(1)
    starts = random.uniform(-13, 13, (12, 3))
    rows = Segments.of(starts, starts + random.normal(0, 1, (12, 3)), random.uniform(4, 8, 12))
    model = Differentiated(sim, TRUE)
    signal = Blocks.cat(list(model.signal(rows)))
    derivatives = [list(model.derivative(rows, name)) for name in TRUE]
    # Uneven noise is strongest on the pixels that carry the signal.
    scale = 1 + 3 * (signal.flat.amax(1, keepdim=True) > 50) * (noise == "uneven")
    recorded, pulls = torch.ones_like(signal.flat, dtype=torch.bool), []
    for _ in range(150):
        added = with_noise(signal, 10.0, 8 if noise == "correlated" else 1, random).flat
        noisy = Blocks.from_rows(signal.corners, signal.flat + (added - signal.flat) * scale)
        estimate = Estimate(compare(Reference(noisy, recorded), [signal], derivatives))
        pulls.append(estimate.step(-np.ones(4), np.ones(4)) / np.diag(estimate.covariance) ** 0.5)
    # 150 trials know a width to 6%.
    assert np.sqrt(np.mean(np.square(pulls), 0)).tolist() == approx([1] * 4, abs=0.2)
    assert np.sqrt(np.mean(np.square(pulls))) == approx(1, abs=0.1)


def test_a_single_pixel_does_not_pass_for_a_perfect_measurement():
    sim, rows = simulation(QUICK), Segments.of([[0, 0.2, 0.2]], [[0.3, 0.2, 0.2]], 1.0)
    signal = sim.waveforms(rows)
    peak = signal.corners[signal.flat.amax(1).argmax()]
    pixel = signal[(signal.corners[:, :-1] == peak[:-1]).all(1)]
    noisy = with_noise(pixel, 10.0, 1, np.random.default_rng(2))
    summary = summarize(fit(sim, [Event("a", rows, Reference.of(noisy, 64))], {"birks_a": 0.7}))
    # The signal is proportional to A, so its relative error is the noise over the signal's norm.
    expected = 0.8 * 10.0 / pixel.data.norm().item()
    assert summary["parameters"]["birks_a"]["error"] == approx(expected, rel=0.15)
    assert warned(summary, "where the reference has no samples")


def test_constants_that_cancel_exactly_are_called_degenerate():
    rows = Segments.of(**TRACKS, dedx=2.1)
    true = {"birks_a": 0.8, "birks_k": 0.0486, "lifetime": 800.0}
    summary = fitted({"birks_a": 0.7, "birks_k": 0.06, "lifetime": 700.0}, true, rows, noise=3.0)
    found, errors = values(summary), [each["error"] for each in summary["parameters"].values()]
    assert summary["converged"]
    assert summary["degenerate"] == [["birks_a", "birks_k"]]
    assert warned(summary, "birks_a and birks_k are degenerate")
    assert errors[:2] == [None, None]
    assert found["lifetime"] == approx(800, abs=4 * errors[2])
    density = 2.1 / (0.5 * 1.38)
    escape = found["birks_a"] / (1 + found["birks_k"] * density)
    assert escape == approx(0.8 / (1 + 0.0486 * density), rel=1e-3)


def test_constants_that_nearly_cancel_are_named():
    rows = Segments.of([[0, 1, 1]], [[1, 3, 2]], 6.0)
    true = {"birks_a": 0.8, "lifetime": 800.0, "longitudinal_diffusion": 4.0}
    summary = fitted(true | {"lifetime": 700.0}, true, rows, noise=1.0)
    assert warned(summary, "birks_a and lifetime are nearly degenerate")
    assert summary["correlation"][0][1] < -0.99
    assert summary["degenerate"] == []


def test_a_constant_without_effect_is_left_alone():
    rows = replace(Segments.of(**TRACKS), electrons=torch.full((3,), 1e5, dtype=torch.float64))
    summary = fitted({"birks_k": 0.06, "lifetime": 700.0}, {"lifetime": 800.0}, rows)
    assert values(summary) == approx({"birks_k": 0.06, "lifetime": 800}, rel=1e-4)
    assert summary["parameters"]["birks_k"]["error"] is None
    assert warned(summary, "birks_k has no effect")


def test_a_value_stays_within_what_its_setting_accepts():
    summary = fitted({"birks_a": 0.8}, {"birks_a": 1.3})
    assert values(summary) == {"birks_a": 1.0}
    assert summary["converged"]
    assert warned(summary, "birks_a ends at the limit")


def test_a_lifetime_beyond_measure_ends_and_is_called_so():
    summary = fitted({"lifetime": 1e4}, {"lifetime": 1e12, "birks_a": 0.801}, noise=5.0)
    assert summary["converged"]
    assert warned(summary, "lifetime is barely constrained")


def test_a_wrong_setting_that_is_not_fitted_shows_in_the_residuals():
    summary = fitted({"lifetime": 700.0}, {"lifetime": 800.0, "birks_k": 0.08}, noise=5.0)
    assert warned(summary, "not white noise")


@pytest.mark.parametrize("name", ["lifetime", "birks_k"])
def test_a_fit_that_only_fades_misplaced_pulses_has_not_converged(name):
    summary = fitted({name: TRUE[name]}, {"drift_speed": 0.15}, noise=5.0, steps=8)
    assert not summary["converged"]
    assert warned(summary, "does not resemble")


def test_a_fit_that_runs_out_of_steps_says_so():
    summary = fitted(START, TRUE, steps=1)
    assert not summary["converged"]
    assert len(summary["history"]) == 2
    assert warned(summary, "not converged")


def test_references_that_meet_no_signal():
    sim, rows = simulation(QUICK), Segments.of(**TRACKS)
    good = event_of(sim, rows, lifetime=800.0)
    late = Event("late.npz", replace(rows, t0=rows.t0 + 1000), good.reference)
    assert warned(summarize(fit(sim, [good, late], {"lifetime": 700.0})), "nothing: late.npz")
    with pytest.raises(InputError, match=r"late\.npz: .* induce nothing"):
        fit(sim, [late], {"lifetime": 700.0})


def test_one_event_is_held_at_a_time():
    sim, rows, held = simulation(QUICK), Segments.of(**TRACKS), []

    class Events:
        def __iter__(self):
            return (self.load() for _ in range(3))

        def load(self):
            assert not any(each() is not None for each in held)
            event = event_of(sim, rows, lifetime=800.0)
            held.append(weakref.ref(event.reference.signal.data))
            return event

    fit(sim, Events(), {"lifetime": 700.0}, steps=1)
    assert len(held) == 6


def test_sums_over_ragged_overlapping_rows_match_dense_arrays():
    random = torch.Generator().manual_seed(4)

    def rows(count, length):
        corners = torch.stack([torch.randint(n, (count,), generator=random) for n in (4, 300)], 1)
        return Blocks.from_rows(corners, torch.randn(count, length, generator=random).double())

    def dense(blocks):
        return blocks.to_dense([0, 0], [4, 448])

    given = rows(9, 45)
    signal, *derivatives = (rows(6, 64).rebin((1, 64)) for _ in range(3))
    sums = compare(Reference.of(given, 64), [signal], [[each] for each in derivatives])
    mask = dense(Blocks(given.corners, torch.ones_like(given.data))) > 0
    residual = (dense(given) - dense(signal)) * mask
    jacobian = torch.stack([dense(each) * mask for each in derivatives])
    by_electrode = (jacobian * residual).sum(2)
    assert sums.samples == mask.sum()
    assert sums.squares == approx(residual.square().sum().item())
    assert sums.fourths == approx(residual.pow(4).sum().item())
    assert sums.uncompared == approx(dense(signal)[~mask].square().sum().item())
    assert sums.gradient == approx(by_electrode.sum(1).numpy())
    assert sums.scatter == approx((by_electrode @ by_electrode.T).numpy())
    assert sums.curvature == approx((jacobian.flatten(1) @ jacobian.flatten(1).T).numpy())


def test_blurring_keeps_the_charge_and_its_mean_time():
    data = torch.rand(2, 64, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    signal = Blocks.from_rows(torch.tensor([[3, -128], [3, 960]]), data)
    coarse = blurred(signal, 256)
    moment = (data * (signal.corners[:, 1:] + torch.arange(64))).sum().item()
    assert coarse.total().item() == approx(data.sum().item())
    assert (coarse.flat * coarse.corners[:, 1:] * 256).sum().item() == approx(moment)
