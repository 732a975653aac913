"""The pixels' compiled kernels, against the torch modules whose work they do."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from tests.support import QUICK, segment, segments, simulation
from tred_stages import InputError, Simulation
from tred_stages.chain import Ledger
from tred_stages.convolve.current import Current
from tred_stages.convolve.pixels.compiled_convolver import CompiledConvolver
from tred_stages.devices import threads
from tred_stages.raster.pixels.compiled_rasterizer import CompiledRasterizer
from tred_stages.sparse import Blocks
from tred_stages.studies.deviation import deviations, largest_charge

ANODE, TOP, SIDE = -30.431, -21.8236 + 62.076, 31.038
EVENTS = [
    segment((-9, -10, 5), (-7.2, -8.3, 6.6), energy=6.0),
    segment((-30.4, 2.2, 2.2), (-27.5, 2.2, 2.2), energy=6.0, event=1),  # along the drift
    segment((29.9, 0, 0), (29.9, 0.1, 2.4), energy=60.0, event=1),  # along the anode
    segment((12, TOP - 0.01, SIDE - 0.01), event=2),  # in a corner
    *(segment((30.3, 0.1, 0.1), (29, 0.3, 0.2), 3.0, t0=t, event=3) for t in (0, 0.73, 3.2, 41)),
    segment((29, 1, 1), (28.7, 1.2, 1.1), t0=1e8 + 0.33, event=3),
]
RESPONSES = {
    "the default": {},
    "short": {"response.ticks": 200, "response.pixels": 3},
    "one pad": {"response.ticks": 128, "response.pixels": 1, "response.modes": 2},
    "wide": {"response.ticks": 300, "response.pixels": 9, "response.modes": 6},
}


def pieces_of(sim, rows):
    return sim.transport()(segments(*rows)).pieces[0]


def signal(branch, pieces):
    return Blocks.cat([part.ticks() for part in branch.induced(pieces)])


def check_against_torch(sim, rows):
    compiled, in_torch = sim.chain.branches[0], sim.chain.in_torch.branches[0]
    assert isinstance(compiled.rasterizer, CompiledRasterizer)
    assert isinstance(compiled.convolver, CompiledConvolver)
    pieces, ledger = pieces_of(sim, rows), Ledger()
    found = Blocks.cat([part.ticks() for part in compiled.induced(pieces, ledger)])
    expected = signal(in_torch, pieces)
    assert deviations(found, expected).max() < 20 + 1e-3 * largest_charge(expected)
    assert deviations(found, expected).median() < 5
    assert ledger["rasterized"] == approx(pieces.electrons.sum().item(), rel=1e-6)
    assert ledger["induced"] == approx(found.total().item(), rel=1e-4)


@pytest.mark.parametrize("response", RESPONSES)
def test_the_current_is_that_of_torch_and_the_ledger_closes(response):
    check_against_torch(simulation(RESPONSES[response]), EVENTS)


def test_the_current_of_a_rough_table_is_that_of_torch(tmp_path):
    response = simulation(RESPONSES["short"]).responses[0]
    table, grid = response.table.numpy() / 0.05, response.grid
    table = table * (1 + 0.03 * np.random.default_rng(0).standard_normal(table.shape))
    stated = {"time_tick": 0.05, "drift_length": grid.plane, "bin_size": grid.widest_cell}
    np.savez(tmp_path / "r.npz", response=table, **stated)
    given = {"detector.name": "module0", "device": "cpu", "response.file": tmp_path / "r.npz"}
    check_against_torch(Simulation(given), EVENTS)


def test_the_blocks_of_charge_are_those_of_torch(module0):
    rasterizer, pieces = module0.rasterizers[0], pieces_of(module0, EVENTS)
    found, expected = Blocks.cat(list(rasterizer.stream(pieces, 2**27))), rasterizer(pieces)
    assert torch.equal(found.corners, found.reduce().corners)
    assert (found - expected).data.square().sum() < 1e-6 * expected.data.square().sum()


@pytest.mark.parametrize(("reach", "sigma", "within"), [(4.0, 3.0, 0.02), (3.0, 2.0, 0.1)])
@pytest.mark.parametrize("compiled", [True, False])
def test_a_wide_deposit_keeps_its_charge_and_its_width(reach, sigma, within, compiled):
    sim = simulation(QUICK)
    given = sim.settings.rasterize.model_copy(update={"reach": reach})
    rasterizer = CompiledRasterizer(sim.rasterizers[0].grid, given, sim.responses[0].shapes)
    rasterizer.compiled = compiled
    point = pieces_of(sim, [segment((5, 0, 0))])
    widths = rasterizer.unit * torch.tensor([sigma, sigma, 100.0])  # pitches and ticks
    blocks = Blocks.cat(list(rasterizer.stream(replace(point, sigma=widths[None]), 2**27)))
    charge, row = blocks.flat.sum(1).numpy(), blocks.corners[:, 2].numpy() / blocks.shape[2]
    assert charge.sum() == approx(point.electrons.item(), rel=1e-4)
    # Counting whole rows adds a variance of 1/12.
    assert np.cov(row, aweights=charge, ddof=0) ** 0.5 == approx(
        (sigma**2 + 1 / 12) ** 0.5, rel=within
    )


@pytest.mark.parametrize("ends", [(-15.3, 20), (-20, 15.3)])
@pytest.mark.filterwarnings("ignore:the far field is off")
def test_the_truth_of_a_segment_from_edge_to_edge_adds_up_to_its_hits(ends):
    sim = simulation(QUICK | {"export.truth": True, "readout.noise": False})
    found = sim.run(segments(segment((-9, 0, ends[0]), (-9, 0, ends[1]), energy=200.0)))
    assert {0, 69} <= set(found.hits["iz"])
    induced = np.bincount(found.truth["hit"], found.truth["electrons"], len(found.hits))
    assert induced == approx(found.hits["charge"], abs=1)


def test_many_pieces_in_one_row_need_little_memory():
    sim, copies, done = simulation(QUICK), 4000, []
    rasterizer, one = sim.rasterizers[0], pieces_of(sim, [segment((5, 0, 0), (5.2, 0.2, 0.2))])
    (expected,) = rasterizer.stream(one, 2**20)
    many = one[torch.zeros(copies, dtype=torch.int64)]
    tracemalloc.start()
    found = Blocks.cat(list(rasterizer.stream(many, 2**20, done.append)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**24  # The terms of all pieces at once would take four times as much.
    assert sum(done) == copies
    assert torch.equal(found.corners, expected.corners)
    assert found.data.numpy() / copies == approx(expected.data.numpy(), rel=1e-3, abs=0.01)


def same_hits(found, expected):
    """The share of `expected` that is among `found`, on the same pad and cycle."""
    place = ["event_id", "tpc", "iy", "iz", "t"]
    return len(set(found[place].tolist()) & set(expected[place].tolist())) / len(expected)


@pytest.mark.parametrize("detector", ["module0", "2x2"])  # which has two pitches
def test_hits_and_their_truth_are_those_of_torch(detector, monkeypatch):
    sim = simulation({"detector.name": detector, "export.truth": True})
    muons = sim.generate("muon", events=5, energy=100.0, seed=3)
    found = sim.run(muons)
    monkeypatch.setattr(sim, "chain", sim.chain.in_torch)
    expected = sim.run(muons)
    assert len(expected.hits) > 300
    assert same_hits(found.hits, expected.hits) > 0.99
    assert found.hits["charge"].sum() == approx(expected.hits["charge"].sum(), rel=2e-3)
    by_row = [
        np.bincount(r.truth["row"], r.truth["electrons"], len(muons)) for r in (found, expected)
    ]
    assert np.median(np.abs(by_row[0] - by_row[1])) < 1e-3 * by_row[1].mean()


@pytest.mark.parametrize(("budget", "count"), [(1, 1), (2**20, 1), (2**22, 3)])
def test_batches_and_threads_change_only_the_order_of_sums(module0, budget, count):
    def current(budget):
        charge = module0.rasterizers[0].stream(pieces_of(module0, EVENTS), budget)
        return Current.cat(list(module0.convolvers[0].stream(charge, budget)))

    expected = current(2**27)
    with threads(count):
        found = current(budget)
    assert torch.equal(found.coarse.corners, found.coarse.reduce().corners)
    assert deviations(found.ticks(), expected.ticks()).max() < 1.5  # a vector may be left out


def test_an_events_hits_do_not_depend_on_the_size_of_the_input(module0):
    muons = module0.generate("muon", events=40, energy=100.0, seed=1)
    among_many, alone = module0.run(muons).hits, module0.run(muons[muons.event == 17]).hits
    among_many = among_many[among_many["event_id"] == 17]
    assert len(alone) > 10
    assert among_many[["iy", "iz", "t", "adc"]].tolist() == alone[["iy", "iz", "t", "adc"]].tolist()


DEPOSIT = st.tuples(
    st.floats(0, 20), st.floats(0, 1.5), st.floats(0, 1.5), st.floats(0.01, 8), st.floats(0, 120)
)


@settings(max_examples=25)
@given(st.lists(DEPOSIT, min_size=1, max_size=5), st.floats(100, 8000))
def test_a_skipped_pad_could_never_have_risen_by_its_floor(module0, deposits, floor):
    rows = [segment((ANODE + x, y, z), energy=e, t0=t) for x, y, z, e, t in deposits]
    branch, pieces, ledgers = module0.chain.branches[0], pieces_of(module0, rows), []

    def ticks(*given):
        ledgers.append(Ledger())
        return Current.cat(list(branch.induced(pieces, ledgers[-1], *given))).ticks()

    every, kept = ticks(), ticks(lambda pads: torch.full((len(pads),), floor))
    assert ledgers[0] == ledgers[1]
    for pad in every.corners[:, :4].unique(dim=0):
        whole, own = (each[(each.corners[:, :4] == pad).all(1)] for each in (every, kept))
        if len(own):
            assert torch.equal(own.data, whole.data)
        else:
            charge = np.append(0, whole.data.double().flatten().cumsum(0))
            assert (charge - np.minimum.accumulate(charge)).max() <= floor


def test_most_pads_beside_a_track_are_skipped(module0):
    branch, pieces = module0.chain.branches[0], pieces_of(module0, EVENTS[:1])
    every, kept = (
        Current.cat(list(branch.induced(pieces, None, floor))).coarse.corners[:, :4].unique(dim=0)
        for floor in (None, module0.chain.floor(0))
    )
    assert 0 < len(kept) < len(every) / 2


def test_odd_pieces_give_a_current_or_an_error_and_never_a_crash():
    sim = simulation(QUICK)
    branch, usual = sim.chain.branches[0], pieces_of(sim, [segment((-9, 0, 0), (-8.9, 0.2, 0.1))])

    def induced(**changes):
        ledger = Ledger()
        list(branch.induced(replace(usual, **changes), ledger))
        return ledger["induced"] / usual.electrons.item()

    shift = usual.start.new_tensor
    assert induced(sigma=usual.sigma * shift([1e-9, 1e-9, 1])) == approx(1, rel=1e-3)
    assert induced(sigma=usual.sigma * 30) == approx(1, rel=0.02)
    assert induced(electrons=usual.electrons * 1e7) == approx(1e7, rel=1e-3)
    assert induced(electrons=usual.electrons * 1e-12) == approx(1e-12, rel=0.05)
    assert (
        induced(start=usual.start + shift([0, 0, 1e13]), end=usual.end + shift([0, 0, 1e13])) > 0.99
    )
    assert (
        induced(start=usual.start - shift([1e6, 1e6, 0]), end=usual.end - shift([1e6, 1e6, 0])) == 0
    )
    assert induced(birth=usual.birth + 1e9) == 0
    for bad in (float("nan"), float("inf"), 1e300):
        with pytest.raises(InputError, match="too large, or is not a number"):
            induced(end=usual.end + bad)


def test_blocks_that_are_out_of_order_or_off_the_planes_are_refused():
    sim = simulation(QUICK)
    charge = sim.rasterizers[0](pieces_of(sim, [segment((-9, 0, 0), (-8, 2, 1))]))
    moved = [charge.corners + torch.tensor(by) for by in ([0, 5, 0, 0, 0, 0], [0, 0, 0, 0, 3, 0])]
    for corners in (charge.corners.flip(0), *moved):
        with pytest.raises(ValueError, match="binned, sorted, and on the detector's planes"):
            list(sim.convolvers[0].stream([Blocks(corners, charge.data)], 2**27))
