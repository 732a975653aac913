"""Gradients of the fast methods, against central differences in float64."""

from dataclasses import replace

import pytest
import torch
from pytest import approx

from tests.support import QUICK, few_tracks, segments, simulation, write_segments
from tred_stages import InputError, Segments, read_segments

# The response is long enough to have a coarse tail.
EXACT = QUICK | {
    "response.ticks": 400,
    "rasterize.precision": "float64",
    "convolve.precision": "float64",
}
# Far from the anode; born inside the response's plane; leaving through the cathode.
START = [[-3.013, 1.027, 2.011], [-13.507, -4.103, 0.309], [14.611, 3.017, -6.223]]
END = [[-2.409, 1.531, 2.347], [-13.211, -4.009, 0.523], [15.903, 3.229, -6.131]]
COLUMNS = {"start": START, "end": END, "energy": [2.0, 3.1, 2.9]}
VALUES = {
    "lifetime": 800.0,
    "longitudinal_diffusion": 4.0,
    "transverse_diffusion": 8.8,
    "drift_speed": 0.16,
    "birks_a": 0.8,
    "birks_k": 0.0486,
    "box_alpha": 0.93,
    "box_beta": 0.207,
}


def tensor(values):
    return torch.tensor(values, dtype=torch.float64, device="cpu")


def score(blocks):
    """A weighted sum in which every pixel and tick counts differently."""
    _, _, iy, iz, tick0 = blocks.corners[:, :, None].double().unbind(1)
    tick = tick0 + torch.arange(blocks.shape[-1], device="cpu")
    return (blocks.flat * torch.sin(0.3 * tick + 1.1 * iy + 2.3 * iz)).sum()


def check(function, point, step):
    leaf = point.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(function(leaf), leaf)
    shifts = step * torch.eye(point.numel(), dtype=torch.float64).view(-1, *point.shape)
    expected = [(function(point + h) - function(point - h)).item() / (2 * step) for h in shifts]
    assert min(map(abs, expected)) > 0
    assert gradient.flatten().tolist() == approx(expected, rel=1e-5)


@pytest.mark.parametrize("name", VALUES)
def test_the_gradient_in_each_constant(name):
    sim = simulation(EXACT | ({"transport.recombination": "box"} if "box" in name else {}))
    rows, value = Segments.of(**COLUMNS), VALUES[name]
    step = value * (1e-7 if name == "drift_speed" else 1e-5)
    check(lambda x: score(sim.waveforms(rows, **{name: x})), tensor(value), step)


@pytest.mark.parametrize("name", COLUMNS)
def test_the_gradient_in_each_segments_energy_and_position(name):
    sim = simulation(EXACT)
    point = tensor(COLUMNS[name])
    check(lambda x: score(sim.waveforms(Segments.of(**COLUMNS | {name: x}))), point, 1e-6)


@pytest.mark.parametrize(
    "settings",
    [{"rasterize.quadrature": "exact"}, {"rasterize.block_pixels": 2, "rasterize.block_ticks": 20}],
)
def test_the_gradient_with_other_rasterizer_settings(settings):
    sim, rows = simulation(EXACT | settings), Segments.of(**COLUMNS)
    check(lambda x: score(sim.waveforms(rows, transverse_diffusion=x)), tensor(8.8), 1e-4)
    check(lambda x: score(sim.waveforms(rows, drift_speed=x)), tensor(0.16), 1e-8)


def test_each_tpc_has_its_own_gradient():
    sim = simulation(EXACT | {"detector.name": "module0"})
    rows = Segments.of([[-9, 1, 1], [20, 1, 1]], [[-9, 1.3, 1], [20, 1, 1.3]], 1.0)
    check(lambda x: score(sim.waveforms(rows, lifetime=x)), tensor([800.0, 1500.0]), 1e-2)


def test_points_and_rows_outside_leave_the_gradients_finite():
    start = tensor([[-3, 1, 2], [-3, 1, 2], [90, 0, 0]]).requires_grad_()
    end = tensor([[-3, 1, 2], [-3, 1.4, 2], [91, 0, 0]])
    with torch.device("meta"):
        blocks = simulation(QUICK).waveforms(Segments.of(start, end, 1.0))
    score(blocks).backward()
    assert start.grad.isfinite().all()
    assert start.grad.ne(0).all(1).tolist() == [True, True, False]


def test_a_constant_acts_as_its_setting():
    rows = Segments.of(**COLUMNS)
    by_setting = simulation(QUICK | {"transport.lifetime": 300}).waveforms(rows)
    assert not (simulation(QUICK).waveforms(rows, lifetime=300) - by_setting).data.any()
    assert (simulation(QUICK).waveforms(rows) - by_setting).total() > 1e4


def test_segments_outside_induce_nothing():
    blocks = simulation(QUICK).waveforms(Segments.of([[90, 0, 0]], [[91, 0, 0]], 1.0))
    assert blocks.data.shape == (0, 1, 1, 1, 1, 64)


def test_segments_from_a_file(tmp_path):
    rows = read_segments(write_segments(tmp_path / "a.h5", few_tracks()))
    expected = segments(*few_tracks())
    assert torch.equal(rows.end, expected.end)
    assert torch.equal(rows.event, expected.event)
    doubled = replace(rows, energy=2 * rows.energy)
    sim = simulation(QUICK)
    assert sim.waveforms(doubled).total() == approx(2 * sim.waveforms(rows).total())


@pytest.mark.parametrize(
    ("constants", "message"),
    [
        ({"lifetme": 1.0}, "did you mean 'lifetime'"),
        ({"box_beta": 0.2}, "transport.recombination is birks"),
        ({"lifetime": -5.0}, "must be positive"),
        ({"birks_k": [1.0, 2.0]}, "give one value"),
    ],
)
def test_a_bad_constant_is_refused(constants, message):
    with pytest.raises(InputError, match=message):
        simulation(QUICK).waveforms(Segments.of(**COLUMNS), **constants)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"end": END[:2]}, "end: must have the shape"),
        ({"energy": [1, -1, 1]}, "energy: holds a negative"),
        ({"t0": float("nan")}, "t0: .* not a finite"),
        ({"event": 0.5}, "event: .* not a whole"),
    ],
)
def test_bad_segments_are_refused(columns, message):
    with pytest.raises(InputError, match=message):
        Segments.of(**COLUMNS | columns)
