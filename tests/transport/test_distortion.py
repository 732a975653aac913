"""`transport.distortion_file`, against closed forms and SciPy's interpolation."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from pytest import approx
from scipy.interpolate import RegularGridInterpolator

from tests.support import QUICK, few_tracks, run_in_process, segment, segments, write_segments
from tred_stages import InputError, Simulation, read_summary
from tred_stages.chain import Chain
from tred_stages.cli.inspection.kinds import describe
from tred_stages.formats.distortion import read_distortion
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings
from tred_stages.transport.distortion import Distortion

SPEED, PITCH = 0.15964525, 0.4434
NODES = {"x": [-400.0, -3, 7, 400], "y": [-100.0, 1, 700], "z": [-100.0, 800]}


def write_map(folder, shift=lambda points: 0, field=None, **arrays):
    """The setting for a map of functions of the position. `arrays` replace those of the file."""
    nodes = {axis: arrays.get(axis, NODES[axis]) for axis in "xyz"}
    points = np.stack(np.meshgrid(*nodes.values(), indexing="ij"), -1)
    made = nodes | {"displacement": np.zeros(points.shape) + shift(points)}
    made |= {"field": field(points)} if field else {}
    np.savez(folder / "map.npz", **{n: a for n, a in (made | arrays).items() if a is not None})
    return {"transport.distortion_file": folder / "map.npz"}


def transport(*settings):
    setup = resolve(load_settings({"detector.name": "module0"}, *settings))
    return Chain.of(setup, torch.device("cpu")).transport()


def test_interpolation_is_scipys_and_holds_the_nearest_value_outside(tmp_path):
    random = np.random.default_rng(0)
    write_map(tmp_path, lambda points: random.normal(size=points.shape))
    source = read_distortion(tmp_path / "map.npz")
    points = random.uniform(-500, 900, (300, 3)) * random.choice([1, 0.01], (300, 3))
    nearest = points.clip([-400, -100, -100], [400, 700, 800])
    expected = RegularGridInterpolator(source.nodes, source.displacement)(nearest)
    module, given = Distortion(source), torch.tensor(points)
    np.testing.assert_allclose(module(given) - given, expected, atol=1e-12)
    np.testing.assert_array_equal(module.misses(given), (points != nearest).any(1))


@pytest.mark.parametrize("name", ["module0", "protodune-sp"])
def test_a_zero_map_changes_no_bit(tmp_path, name):
    random = np.random.default_rng(1)
    rows = [segment(*random.uniform(-45, 45, (2, 3))) for _ in range(30)]
    rows = segments(*rows, segment((30.431, 9, 9)), segment((0.16, 9, 9), (0.16, 12, 9)))
    rows = replace(rows, duration=rows.duration + 0.3)
    base = {"detector.name": name, "transport.fluctuations": True}
    plain, mapped = transport(base)(rows), transport(base, write_map(tmp_path))(rows)
    assert mapped.ledger == plain.ledger | {"pieces_outside_map": 0}
    for ours, theirs in zip(mapped.pieces, plain.pieces, strict=True):
        np.testing.assert_equal(ours.to_numpy(), theirs.to_numpy())


def test_a_uniform_map_moves_hits_by_that_much(tmp_path):
    shift = np.array([5 * SPEED, 3 * PITCH, -2 * PITCH])
    clean = {"readout.noise": False, "transport.lifetime": 1e15}
    clean |= {"transport.longitudinal_diffusion": 0, "transport.transverse_diffusion": 0}
    rows = segments(segment((-10, -3, -2), (-7, 1, 2), energy=13.0))
    before = Simulation(QUICK, clean).run(rows).hits
    after = Simulation(QUICK, clean, write_map(tmp_path, lambda points: shift)).run(rows).hits
    assert len(after) == len(before) > 10
    for name, change in (("t", 5), ("iy", 3), ("iz", -2), ("adc", 0)):
        assert after[name] == approx(before[name] + change)


def test_wires_see_a_deposit_where_the_map_puts_it(tmp_path):
    wires, shift = {"detector.name": "protodune-sp"}, np.array([3.0, -7.0, 2.5])
    ends = np.array([(100.0, 300, 100), (101, 302, 103)])
    mapped = transport(wires, write_map(tmp_path, lambda _: shift))(segments(segment(*ends)))
    moved = transport(wires)(segments(segment(*ends + shift)))
    assert sum(map(len, moved.pieces)) == 3 * 8
    for ours, theirs in zip(mapped.pieces, moved.pieces, strict=True):
        torch.testing.assert_close(vars(ours), vars(theirs))


def test_a_linear_map_turns_a_track_and_a_bilinear_one_bends_it(tmp_path):
    def shift(p):
        return np.stack([0.05 * p[..., 1], 0.1 * p[..., 0], 0.004 * p[..., 0] * p[..., 1]], -1)

    rows = segments(segment((-25, -6, 0), (-9, 6, 0)))
    (pieces,) = transport(write_map(tmp_path, shift), {"response.plane": 2})(rows).pieces
    s = np.linspace(0, 1, 41)
    x, y = -25 + 16 * s, -6 + 12 * s
    t = (x + 0.05 * y + 30.431 - 2) / SPEED
    curve = np.stack([y + 0.1 * x + 21.8236 + 140 * PITCH, 0.004 * x * y + 70 * PITCH, t], 1)
    np.testing.assert_allclose(pieces.start, curve[:-1], rtol=1e-7)
    np.testing.assert_allclose(pieces.end, curve[1:], rtol=1e-7)


@pytest.mark.parametrize(
    ("start", "end", "shift", "lost"),
    [
        ((-4.15875, 0, 0), (-0.15875, 0, 0), (1.3, 0, 0), 1.3 / 4),  # not into the next TPC
        ((-30.431, 0, 0), (-26.431, 0, 0), (-0.7, 0, 0), 0.7 / 4),
        ((5, 0, 30), (9, 0, 30), (0, 0, 2), 1),
        ((5, 0, 30), (5, 0, 30), (0, 0, 2), 1),
        ((5, 0, 32), (9, 0, 32), (0, 0, -2), 1),  # nor from outside
    ],
)
def test_what_leaves_its_tpc_is_outside_and_the_ledger_closes(tmp_path, start, end, shift, lost):
    moved = transport(write_map(tmp_path, lambda _: shift))(segments(segment(start, end)))
    (pieces,), ledger = moved.pieces, moved.ledger
    assert ledger["outside"] / (ledger["ionized"] - ledger["recombined"]) == approx(lost)
    fates = (ledger[name] for name in ("recombined", "outside", "attached", "arrived"))
    assert sum(fates) == approx(ledger["ionized"], rel=1e-12)
    assert pieces.electrons.sum().item() == approx(ledger["arrived"])
    assert not pieces.plane.any()


def test_the_field_at_the_true_position_sets_the_recombination(tmp_path):
    given = write_map(tmp_path, lambda _: (0, 0, 9), lambda p: 0.273 + 0.002 * (p[..., 2] - 5))
    ledger = transport(given)(segments(segment((-9, 0, 4.9), (-9, 0, 5.1)))).ledger
    kept = 0.8 / (1 + 0.0486 * 2.1 / (0.273 * 1.38))
    assert 1 - ledger["recombined"] / ledger["ionized"] == approx(kept, rel=1e-12)
    lines = describe(tmp_path / "map.npz").lines
    assert (lines["x"], lines["displacement"]) == ("-400 to 400 cm, 4 nodes", "up to 9 cm")
    assert lines["field"] == "0.063 to 1.863 kV/cm"


def test_gradients_pass_through_the_map(tmp_path):
    module = transport(write_map(tmp_path, lambda p: 0.1 * p, lambda p: 0.5 + 1e-3 * p[..., 2]))
    rows = segments(segment((-9, 0, 27.6), (-8.8, 0.1, 28.4)))

    def pieces(start):
        (found,) = module(replace(rows, start=start)).pieces
        return found.start, found.end, found.electrons

    assert torch.autograd.gradcheck(pieces, rows.start.clone().requires_grad_(), atol=1e-3)


def test_a_run_counts_pieces_outside_the_map_and_follows_its_content(tmp_path):
    path = write_segments(tmp_path / "a.h5", [few_tracks()[0], segment((0, 0, 8), (0, 0, 12))])
    base = QUICK | {"inputs": path, "output": tmp_path, "device": "cpu"}
    given = write_map(tmp_path, z=[-10, 10])
    run_in_process(base, given)
    assert read_summary(tmp_path / "a")["pieces_outside_map"] == 4
    with pytest.warns(UserWarning, match="outside the distortion map.*: 4"), torch.device("meta"):
        Simulation(base, given).run(path)
    again = run_in_process(base, write_map(tmp_path, z=[-10, 11]))
    assert again[0].stage == "transport"
    assert read_summary(tmp_path / "a")["pieces_outside_map"] == 2


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"y": [0, 2, 1]}, r"'y' must be sorted.*y\[2\] is 1"),
        ({"z": [1, 1]}, "'z' must be sorted"),
        ({"z": [0, np.nan]}, "'z' must be finite"),
        ({"z": [0]}, "'z' must list two or more nodes"),
        ({"shift": lambda p: np.where(p == 7, np.nan, 0)}, r"displacement\[2, 0, 0, 0\] is nan"),
        ({"displacement": np.zeros((3, 4, 3, 2))}, r"shape \(3, 4, 3, 2\).* need \(4, 3, 2, 3\)"),
        ({"displacement": None}, "no array 'displacement'"),
        ({"field": lambda p: p}, "'field' has the shape"),
        ({"field": lambda p: p[..., 0] * 0}, "'field' must be above 0"),
        ({"field": lambda p: p[..., 0] * 0 + 500}, "at most 10 kV/cm, but .* is 500"),
    ],
)
def test_a_bad_map_is_refused_with_the_cause(tmp_path, arrays, cause):
    with pytest.raises(InputError, match=f"map.npz: .*{cause}"):
        resolve(load_settings(write_map(tmp_path, **arrays)))


def test_an_array_that_is_not_read_is_named(tmp_path):
    setup = resolve(load_settings(write_map(tmp_path, efield=np.ones((4, 3, 2)))))
    assert setup.notices == ("map.npz: the array 'efield' is not read",)
