"""The far field as users meet it: in `Simulation`, the workflow and the stages."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

from tests.convolve.pixels.far_field import direct
from tests.support import QUICK, run_in_process, segment, segments, simulation, write_segments
from tred_stages import Simulation, read_hits, read_summary, read_truth, read_waveforms
from tred_stages.chain import Ledger
from tred_stages.convolve.current import Current
from tred_stages.convolve.pixels.far_field.induction import Induction
from tred_stages.convolve.pixels.far_field.module import Origin
from tred_stages.errors import InputError
from tred_stages.generate.sample import write_sample
from tred_stages.readout.pixels.truth import far_field as far_truth
from tred_stages.readout.pixels.truth import sources
from tred_stages.resolve import resolve
from tred_stages.settings.load import load_settings
from tred_stages.store.reader import Store
from tred_stages.studies.runner import run_study
from tred_stages.transport.tables import Segments
from tred_stages.workflow.run.execute import execute, standalone_job

ON = QUICK | {"response.far_field": True}
# SingleCube's anode is at x = -15. Two events, the first with a late second deposit.
DENSE = [
    segment((-13, 1, 2), (-12, 1.5, 2.2), energy=150.0),
    segment((-14, 2.6, 2), energy=40.0, t0=4.13),
    segment((-13.5, -8, 3), (-13, -5, 3), energy=7.0, event=3),
]


def run(settings, rows=DENSE):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return simulation(settings).run(segments(*rows))


def pads_of(hits):
    return set(hits[["event_id", "tpc", "iy", "iz"]].tolist())


def levels(blocks, pad, first, count):
    """One pad's accumulated charge, at the ends of `count` ticks."""
    own = blocks[(blocks.corners[:, 2:4] == torch.tensor(pad)).all(1)]
    return own.to_dense([0, 0, *pad, first], [1, 1, 1, 1, count]).flatten().double().cumsum(0)


def test_pads_that_collect_nothing_fire_and_truth_says_why():
    quiet = {"export.truth": True, "readout.noise": False}
    without, found = run(QUICK | quiet), run(ON | quiet)
    assert len(pads_of(found.hits) - pads_of(without.hits)) > 10
    truth, far = found.truth, found.truth[found.truth["row"] == -1]
    assert (far["fraction"] == 1).sum() > 10
    assert (far["segment_id"] == -1).all()
    np.testing.assert_allclose(np.bincount(truth["hit"], truth["fraction"]), 1, atol=1e-4)
    summed = np.bincount(truth["hit"], truth["electrons"])
    np.testing.assert_allclose(summed, found.hits["charge"], rtol=2e-3, atol=30)
    assert found.summary["electrons"]["induced"] == without.summary["electrons"]["induced"]


@pytest.mark.parametrize("scheme", ["larpix", "burst"])
def test_the_far_share_of_a_hit_leaks_as_its_charge_does(monkeypatch, scheme):
    monkeypatch.setattr(sources, "TOLERANCE", 0)  # so that no small source is left out of the sum
    leaking = {"readout": {"noise": False, "leak_time": 15, "scheme": scheme}}
    found = simulation(ON | {"export.truth": True}).run(segments(*DENSE), leaking)
    assert ((found.truth["row"] == -1) & (found.truth["fraction"] == 1)).sum() > 5
    summed = np.bincount(found.truth["hit"], found.truth["electrons"], len(found.hits))
    np.testing.assert_allclose(summed, found.hits["charge"], rtol=2e-3, atol=30)


@pytest.mark.parametrize(
    "readout",
    [
        {},
        {"readout.scheme": "qpix"},
        {"readout.scheme": "burst", "readout.periodic_reset_cycles": 60},
        {"readout.threshold": 2500, "readout.threshold_spread": 500},
    ],
)
def test_the_pads_that_are_left_out_could_not_have_fired(readout):
    """The readout gives the same hits from the whole waveform of every pad."""
    sim, rows = simulation(ON), segments(*DENSE)
    found = sim.read_out(sim.current(rows), readout).hits
    other = sim.chain.sharing(resolve(load_settings(sim.settings, readout)))
    (pieces,), branch = other.transport()(rows).pieces, other.branches[0]
    whole = other.far_field(0).for_readout(
        branch.induced(pieces), [pieces], lambda pads: torch.full([len(pads)], -1)
    )
    (expected,) = other.tables([([pieces], list(branch.read(whole, "", Ledger())))]).values()
    assert len(found) > 50
    assert found[["iy", "iz", "t"]].tolist() == expected[["iy", "iz", "t"]].tolist()
    np.testing.assert_allclose(found["charge"], expected["charge"], atol=0.5)


def test_hits_do_not_depend_on_the_batches():
    sim = simulation(ON)
    (pieces,), branch = sim.transport()(segments(*DENSE)).pieces, sim.chain.branches[0]
    parts = [Current.cat(list(branch.induced(pieces)))]
    for _ in range(3):
        parts = [half for part in parts for half in part.halves()]
    field, floor = (
        replace(sim.chain.far_field(0), batch_bytes=10**5),
        sim.chain.readout(0, "").floor,
    )
    found = list(branch.read(field.for_readout(parts, [pieces], floor), "", Ledger()))
    assert len(found) > 5
    hits = sim.chain.tables([([pieces], found)])["hits"]
    assert hits[["iy", "iz", "t"]].tolist() == run(ON).hits[["iy", "iz", "t"]].tolist()


def test_truth_does_not_depend_on_the_batches(monkeypatch):
    settings = ON | {"export.truth": True}
    expected = run(settings).truth
    monkeypatch.setattr(far_truth, "_EXPANSION", 1e9)  # a few pads at a time
    found = run(settings).truth
    assert found[["hit", "row"]].tolist() == expected[["hit", "row"]].tolist()
    np.testing.assert_allclose(found["electrons"], expected["electrons"], atol=0.05)


def test_waveforms_come_in_halves_from_a_card_that_runs_out_of_memory(monkeypatch):
    sim, rows = simulation(ON | {"response.far_field_floor": 100}), segments(DENSE[1])
    expected, whole, refused = sim.waveforms(rows), Induction.__call__, []

    def cramped(induction, pads):
        if len(pads) > 100:
            refused.append(len(pads))
            raise torch.OutOfMemoryError
        return whole(induction, pads)

    monkeypatch.setattr(Induction, "__call__", cramped)
    found = sim.waveforms(rows)
    assert refused
    assert (found - expected).data.abs().max() < 0.05


def test_waveforms_hold_every_pad_above_the_floor_and_few_others():
    rows, floor = segments(segment((-13, 1, 2), energy=20.0)), 100
    sim = simulation(ON | {"response.far_field_floor": floor})
    blocks, (pieces,) = sim.waveforms(rows), sim.transport()(rows).pieces
    present, anode = set(map(tuple, blocks.corners[:, 2:4].tolist())), sim.chain.anodes(0)[0]
    iy, iz = (pieces.start[0, :2] // anode.pitch).long().tolist()
    seen = set()
    for pad in ((iy + step, iz + 1) for step in range(3, 25)):
        exact = direct.accumulated(pieces, anode, pad, np.arange(1, 401) * anode.tick)
        seen.add(pad in present)
        if pad in present:
            assert abs(exact).max() > 0.97 * floor
            assert abs(levels(blocks, pad, 0, 400).numpy() - exact).max() < 0.03 * abs(exact).max()
        else:
            assert abs(exact).max() < 1.03 * floor
    assert seen == {True, False}


def test_it_joins_a_wide_solved_response_without_a_step():
    rows = segments(segment((-12.5, 1.1, 2.05), energy=50.0))
    deep = {"detector.name": "singlecube", "response.plane": 12.0, "response.tick": 0.2}
    deep |= {"response.sub_cells": 4, "response.tolerance": 0, "response.far_field_floor": 1000}
    sim = simulation(deep | {"response.far_field": True})
    joined, wide = sim.waveforms(rows), simulation(deep | {"response.pixels": 9}).waveforms(rows)
    iy, iz = (sim.transport()(rows).pieces[0].start[0, :2] // 0.4434).long().tolist()
    for pad in [(iy + 2, iz), (iy + 3, iz), (iy - 3, iz - 3), (iy - 1, iz + 4)]:
        found, expected = (levels(each, pad, 0, 128) for each in (joined, wide))
        # A table ends at its plane, and its electrons bend toward their pad at the very end.
        assert (found - expected).abs().max() < 0.05 * expected.abs().max(), pad


def test_gradients_pass_through():
    sim = simulation(ON | {"convolve.precision": "float64", "response.far_field_floor": 300})

    def signal(values):
        start = torch.stack([values[0], values[1], values[2] * 0 + 2.05])[None]
        rows = Segments.of(start, start + torch.tensor([0.3, 0.1, 0]), values[2], 2.1)
        blocks = sim.waveforms(rows, drift_speed=values[3], lifetime=values[4])
        return levels(blocks, (42, 40), 0, 200)[-1]

    values = torch.tensor([-13, 1.1, 30, 0.16, 100], dtype=torch.float64, requires_grad=True)
    (gradient,) = torch.autograd.grad(signal(values), values)
    steps = torch.diag(values.detach().abs() * 2e-3)
    for found, step in zip(gradient, steps, strict=True):
        change = signal(values.detach() + step) - signal(values.detach() - step)
        assert found != 0
        assert found.item() == pytest.approx((change / 2 / step.sum()).item(), rel=0.05)


def test_a_notice_comes_only_when_it_is_off_and_would_matter():
    def notices(settings, rows):
        return [text for text in run(settings, rows).summary["notices"] if "far_field" in text]

    assert notices(QUICK, DENSE)
    assert not notices(ON, DENSE)
    sim = simulation(QUICK)
    high = sim.read_out(sim.current(segments(*DENSE)), {"readout.threshold": 1e6})
    assert not high.summary["notices"]
    assert not notices(QUICK, [segment((-12, 0, 0), (-11, 1, 1), energy=3.6)])


@pytest.mark.parametrize(("energy", "matters"), [(10.0, False), (40.0, True)])
def test_a_point_gets_the_notice_if_pads_beyond_its_table_fire(energy, matters):
    rows, quiet = [segment((-8, 1.1, 2.0), energy=energy)], {"readout.noise": False}
    without, found = run(QUICK | quiet, rows), run(ON | quiet, rows)
    assert bool(pads_of(found.hits) - pads_of(without.hits)) == matters
    assert bool(without.summary["notices"]) == matters
    assert "far_field_bound" in without.summary


def test_many_tracks_get_the_notice_since_together_they_lose_hits():
    """No pad gets much from any one track, but all the tracks lower each other's pads."""
    grid = [(x, z) for x in (-13, -10, -7) for z in np.arange(-6, 6, 2.5)]
    rows = [segment((x, -5, z + x / 4), (x, 5, z + x / 4), energy=21.0) for x, z in grid]
    without, found = (run(each, rows) for each in (QUICK, ON))
    assert found.hits["charge"].sum() < 0.98 * without.hits["charge"].sum()
    assert without.summary["far_field_estimate"]["largest"] < 3500
    assert "would change hits" in without.summary["notices"][0]


def test_the_demo_ends_without_a_notice(tmp_path):
    sim = simulation({})
    assert not sim.run(write_sample(tmp_path / "demo.h5", sim.setup.detector)).summary["notices"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"detector.name": "protodune-sp"}, "has wires"), ({"response.pixels": 1}, "3 × 3")],
)
def test_it_is_refused_where_it_cannot_work(settings, cause):
    with pytest.raises(InputError, match=f"response.far_field.*{cause}"):
        Simulation(settings | {"response.far_field": True})


def test_a_current_without_its_pieces_is_refused_and_not_dropped():
    """A store of version 1 holds none, and does not record that the far field was off."""
    sim = simulation(ON)
    (pieces,), branch = sim.transport()(segments(*DENSE)).pieces, sim.chain.branches[0]
    with pytest.raises(InputError, match=r"far_field.*convolve again"):
        list(branch.read(branch.induced(pieces), "", Ledger(), Origin([])))


def test_the_workflow_and_the_stages_agree_with_the_simulation(tmp_path):
    path, folder = write_segments(tmp_path / "a.h5", DENSE), tmp_path / "out" / "a"
    base = {"inputs": [path], "output": tmp_path / "out", "cache.step": 0, "export.truth": True}
    run_in_process(QUICK, base)
    assert sum("response.far_field" in text for text in read_summary(folder)["notices"]) == 1

    jobs = run_in_process(ON, base)
    assert {job.stage for job in jobs} == {"convolve", "readout", "truth", "collect"}
    assert not read_summary(folder)["notices"]
    sim = simulation(ON | {"export.truth": True})
    expected = sim.run(path)
    assert (
        read_hits(folder)[["iy", "iz", "t"]].tolist() == expected.hits[["iy", "iz", "t"]].tolist()
    )
    assert (read_truth(folder)["row"] == -1).sum() == (expected.truth["row"] == -1).sum()
    blocks = sim.chain.branches[0].signal(sim.transport()(segments(DENSE[2])).pieces[0])
    np.testing.assert_allclose(read_waveforms(folder, 3)["charge"], blocks.flat, atol=0.05)

    # By hand, from stores that were made without it.
    stores = {name: folder / paths[0] for name, paths in read_summary(folder)["stores"].items()}
    current, hits = tmp_path / "current.zarr", tmp_path / "hits.zarr"
    given = [stores["rasterize"], stores["response"]]
    execute(*standalone_job("convolve", current, [{"response.far_field": True}], given))
    execute(*standalone_job("readout", hits, [], [current]))
    assert Store(hits).rows("hits/t") == len(expected.hits)
    with pytest.raises(InputError, match=r"far_field.*run convolve again"):
        standalone_job("readout", tmp_path / "x.zarr", [{"response.far_field": False}], [current])


def test_odd_events_pass_in_a_detector_of_two_pitches_and_off_the_default_device():
    settings = ON | {"detector.name": "2x2", "export.truth": True, "device": "cpu"}
    tpcs = simulation(settings).setup.detector.tpcs
    corners = [np.where([tpc.drift > 0, 0, 1], tpc.high, tpc.low) for tpc in (tpcs[0], tpcs[5])]
    inward = [np.array([-tpc.drift, 1, -1]) for tpc in (tpcs[0], tpcs[5])]
    rows = [segment(c + 1e-6 * d, c + d, 30.0) for c, d in zip(corners, inward, strict=True)]
    rows += [segment(corners[0] + 1e-9 * inward[0], event=1), segment((900, 0, 0), event=2)]
    rows += [segment(corners[0] + inward[0], energy=e, event=3, t0=1e8 * e) for e in (1e-6, 9)]
    with torch.device("meta"):
        result = run(settings, rows)
    assert set(result.hits["tpc"]) == {0, 5}
    assert result.hits["t"].max() > 9e8
    assert len(run(settings, rows[3:4]).hits) == 0


def test_the_study_counts_the_added_hits(tmp_path):
    path = write_segments(tmp_path / "a.h5", DENSE)
    quiet = {"export.truth": True, "readout.noise": False}
    result = run_study("far-field", tmp_path, QUICK, quiet, input=path)
    without, found = (run(each | quiet).hits for each in (QUICK, ON))
    assert result["hits"] == {"without": len(without), "with": len(found)}
    old = pads_of(without)
    assert result["added_hits"] == sum(pads_of(hit) - old != set() for hit in found[:, None]) > 10
    assert result["pads_only_with"] == len(pads_of(found) - pads_of(without))
    assert (tmp_path / "far-field.png").stat().st_size > 10_000
