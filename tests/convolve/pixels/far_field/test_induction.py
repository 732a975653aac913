"""The far field alone, against a direct sum of the closed form."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import k0

from tests.convolve.pixels.far_field import direct
from tests.support import DATA
from tred_stages.api import read_segments
from tred_stages.chain import Chain
from tred_stages.convolve.current import Current
from tred_stages.convolve.pixels.far_field.anode import Anode
from tred_stages.convolve.pixels.far_field.bounds import pad_bounds
from tred_stages.convolve.pixels.far_field.estimate import estimate
from tred_stages.convolve.pixels.far_field.module import FarField
from tred_stages.convolve.pixels.far_field.potential import Potential
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings
from tred_stages.transport.tables import Segments

# In Module 0 the anodes are at x = ±30.431, with y from -83.9 to 40.25 and z within ±31.04.
CASES = {
    "2000 MeV": ([[-5, -20, 3]], [[-5, -20, 3]], [2000], [0]),
    "2000 MeV just above the anode": ([[30.2, -20.1, 3]], [[30.2, -20.1, 3]], [2000], [0.33]),
    "a corner": ([[-30.4, -83.8, -31]], [[-29, -82, -28]], [500], [1.01]),
    "a long muon": ([[29, -60, -25]], [[2, 30, 20]], [220], [0]),
    "a flat, dense track": ([[25, 0, 0]], [[25, 4, 1]], [200], [0]),
    "along the drift": ([[-30.4, 0, 0]], [[-27, 0.1, 0.1]], [600], [-7.7]),
    "the tail of a blur": ([[-18, -20.1, 3.04]], [[-18, -20.1, 3.04]], [2000], [0]),
    "a sharp stub": ([[-30.3, -20.02, 2.9]], [[-30.2, -19.9, 3.13]], [2000], [0]),
    "several births": (
        [[-29, 0, 0], [-28, 1, 0.5], [-20, 0.3, 2], [-29.5, 0, 1]],
        [[-29, 0, 0], [-27, 2, 0.5], [-20, 0.3, 2], [-29.5, 0, 1]],
        [300, 400, 900, 200],
        [0, 3.21, 9.87, 1e6 + 0.77],
    ),
}


def deposits_of(segments, reach=2, tick=0.05, batch_bytes=2**27):
    """The fullest TPC's share of one event."""
    setup = resolve(load_settings({"detector.name": "module0", "response.tick": tick}))
    (pieces,) = Chain.of(setup, torch.device("cpu")).transport()(segments).pieces
    grid, speeds = setup.groups[0].grid, setup.drift_speeds
    anodes = [Anode.of(t, grid, reach, 0.8, v) for t, v in zip(setup.detector.tpcs, speeds)]  # noqa: B905
    field = FarField(dict(enumerate(anodes)), torch.float32, batch_bytes)
    return max(field.deposits([pieces]), key=lambda each: each.pieces.electrons.sum())


def case(name, **changes):
    start, end, energy, t0 = CASES[name]
    return deposits_of(Segments.of(start, end, energy, 2.1, t0), **changes)


def some_pads(deposits, count):
    """Half of them at the table's edge, and the others ever further from the charge."""
    anode, pieces, random = deposits.anode, deposits.pieces, np.random.default_rng(1)
    weights = (pieces.electrons / pieces.electrons.sum()).numpy()
    centres = pieces.start.numpy()[random.choice(len(pieces), count, p=weights), :2] / anode.pitch
    radii = np.r_[anode.gap + 1.5 * random.random(count // 2), np.geomspace(4, 150, count // 2)]
    offsets = radii * np.exp(2j * np.pi * random.random(count))
    pads = (centres + np.c_[offsets.real, offsets.imag]).astype(int)
    return torch.tensor(np.unique(pads.clip(0, [anode.rows - 1, anode.columns - 1]), axis=0))


def compiled(deposits, pads, size=2**24):
    """The compiled tree code's current on all of `pads`."""
    parts = deposits.compiled.currents(deposits.places(pads), torch.full([len(pads)], -1), size)
    return Current.cat([current for _, current in parts]).ticks()


def in_torch(deposits, pads):
    return deposits.induction.current(deposits.places(pads), deposits.induction(pads)).ticks()


def of_pad(blocks, pad):
    return blocks[(blocks.corners[:, 2:4] == pad).all(1)]


def levels(blocks, pad, ticks):
    """A pad's accumulated charge at the ends of some `ticks`."""
    own = of_pad(blocks, pad)
    held = (own.corners[:, -1:] + torch.arange(64)).flatten().numpy()
    return np.r_[0, own.flat.flatten().double().cumsum(0)][np.searchsorted(held, ticks, "right")]


def compare(deposits, pads, every):
    """Insist on both codes' stated error, and on the bound, on `pads` or on so many.

    Returns each pad's peak.
    """
    anode = deposits.anode
    pads = some_pads(deposits, pads) if isinstance(pads, int) else pads
    both = {code.__name__: code(deposits, pads) for code in (in_torch, compiled)}
    numbers, bounds = pad_bounds(deposits.charges, anode, 1.0)
    bounds, peaks = dict(zip(numbers.tolist(), bounds.tolist(), strict=True)), []
    for pad in pads:
        starts = of_pad(both["in_torch"], pad).corners[:, -1:]
        ticks = (starts + torch.arange(64)).flatten().numpy()[::every]
        exact = direct.accumulated(deposits.pieces, anode, pad.tolist(), (ticks + 1) * anode.tick)
        peaks.append(abs(exact).max())
        for name, blocks in both.items():
            assert abs(levels(blocks, pad, ticks) - exact).max() < 20 + 0.03 * peaks[-1], (
                name,
                pad,
            )
        assert np.ptp(exact) < 1.02 * bounds.get(int(anode.numbers(pad[None])), 0) + 2, pad
    return np.array(peaks)


@pytest.mark.parametrize("name", CASES)
def test_each_pad_is_within_20_electrons_and_3_percent_at_each_tick(name):
    assert compare(case(name), 12, 1 if len(CASES[name][0]) > 1 or "MeV" in name else 3).max() > 500


@pytest.mark.parametrize(("reach", "tick"), [(1, 0.1), (7, 0.05)])
@pytest.mark.parametrize("name", ["2000 MeV just above the anode", "a flat, dense track"])
def test_it_holds_for_other_tables(name, reach, tick):
    assert compare(case(name, reach=reach, tick=tick), 12, 1).max() > 500


@pytest.mark.parametrize("delay", [1e7, -1e8, 1e10])
def test_it_holds_for_births_that_are_seconds_or_hours_apart(delay):
    places = [[-28, 0, 0], [-28, 0.3, 0.2]]
    deposits = deposits_of(Segments.of(places, places, 300.0, 2.1, [0, delay + 0.77]))
    assert compare(deposits, 12, 1).max() > 500


@pytest.mark.parametrize("reach", [8, 9, 12])
def test_it_leaves_out_all_the_pads_of_a_wide_table(reach):
    deposits = case("the tail of a blur", reach=reach)
    pixel = (deposits.pieces.start[0, :2] / deposits.anode.pitch).long()
    steps = torch.tensor([-14, -11, -9, -8, 8, 9, 11, 14])[:, None]
    pads = pixel + torch.cat([steps * torch.tensor(axis) for axis in ([1, 0], [0, 1])])
    assert compare(deposits, pads, 7).max() > 500


def test_it_holds_for_a_real_shower():
    path = DATA / "segments" / "module0_mixed.h5"
    if not path.exists():
        pytest.skip("needs the benchmark sample in ../shared/data")
    segments = read_segments(path)
    busiest = segments[segments.event == segments.event.mode().values]
    assert compare(deposits_of(busiest), 8, 23).max() > 500


def test_the_potential_is_the_series_in_the_modes_of_the_gap():
    """Another route than by images, for a pad small enough to be a point."""
    radius, height, depth = np.array([[3.0], [20], [90]]), np.linspace(0, 60, 13), 60
    waves = np.arange(1, 400)[:, None, None] * np.pi / depth
    series = (waves * np.sin(waves * height) * k0(waves * radius)).sum(0) / (np.pi * depth)
    for found in (
        Potential(0.01, depth)(radius, height),
        direct.potential(radius, 0, height, 0.01, depth),
    ):
        np.testing.assert_allclose(found / 0.01**2, series, rtol=1e-3, atol=3e-8)


def test_a_pads_signal_does_not_depend_on_the_other_pads():
    deposits = case("a long muon")
    pads = some_pads(deposits, 30)
    together = deposits.induction(pads)[::7].cumsum(1)
    torch.testing.assert_close(deposits.induction(pads[::7]).cumsum(1), together, atol=0.01, rtol=0)


def test_nothing_is_induced_before_the_first_birth():
    deposits = case("a corner")
    pads = some_pads(deposits, 16)
    blocks = deposits.induction.current(deposits.places(pads), deposits.induction(pads)).ticks()
    ticks = blocks.corners[:, -1:] + torch.arange(64)
    assert not blocks.flat[ticks < 20].any()
    assert blocks.flat[ticks == 21].any()


@pytest.mark.parametrize("name", ["2000 MeV", "along the drift", "a flat, dense track"])
def test_the_cheap_bound_is_above_the_largest_signal_but_not_far(name):
    deposits = case(name)
    pads = deposits.anode.pads(pad_bounds(deposits.charges, deposits.anode, 5000)[0])
    near = (torch.cdist(pads.double(), deposits.charges.cells(1).double()).amin(1) < 5).nonzero()
    largest = deposits.induction(pads[near[:, 0]]).cumsum(1).abs().max()
    found = estimate(deposits.pieces, deposits.field.anodes)
    assert largest < found.bound < 5 * largest
    if name != "along the drift":  # which is born so low that its pads only fall
        assert found.largest == pytest.approx(largest.item(), rel=0.3)


def blips(count):
    """Deposits of 1 MeV within 20 cm of each other, 5 ms apart on average."""
    random = np.random.default_rng(2)
    places = random.uniform([1, -10, -10], [29, 10, 10], (count, 3))
    return deposits_of(Segments.of(places, places, 1.0, 2.1, random.uniform(0, 5e3 * count, count)))


def test_many_blips_keep_the_accuracy_in_few_blocks():
    deposits = blips(60)
    pads = some_pads(deposits, 4)
    assert compare(deposits, pads, 151).max() > 80
    written, drifting = (len(code(deposits, pads)) for code in (compiled, in_torch))
    assert written < drifting / 3


def test_the_compiled_signal_does_not_depend_on_the_other_pads_or_the_room():
    deposits = blips(60)
    pads = some_pads(deposits, 12)
    together, alone = compiled(deposits, pads), compiled(deposits, pads[3:], size=1)
    assert torch.equal(together.data[-len(alone) :], alone.data)


def test_a_thin_tpc_screens_its_far_pads():
    deposits = case("2000 MeV just above the anode")
    anode = replace(deposits.anode, depth=3.0)
    (thin,) = FarField({1: anode}, torch.float32, 2**27).deposits([deposits.pieces])
    peaks = compare(thin, 12, 1)
    assert peaks.max() > 500
