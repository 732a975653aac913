import numpy as np
import pytest
import torch
from pytest import approx

from tests.reference import accumulated, direct_sum
from tests.support import (
    QUICK,
    ROOT,
    few_tracks,
    run_in_process,
    segment,
    segments,
    simulation,
    write_segments,
)
from tred_stages import InputError, Simulation, read_hits, read_summary, read_truth
from tred_stages.chain import Chain
from tred_stages.readout.pixels.hits import Hits
from tred_stages.readout.pixels.truth.accumulated import AccumulatedResponse
from tred_stages.store.layout.tensors import read_columns
from tred_stages.store.reader import Store

TRUTH = {"export.truth": True, "readout.noise": False}

# Crossing tracks, a dense blob whose neighbours trigger by induction, and births near the pads.
CROWD = [
    segment((-10, 0, 0), (-9.5, 0.9, 0.3), energy=2.5),
    segment((-9.6, 0.2, 0.5), (-10.2, 0.5, -0.4), energy=4.0),
    segment((-9.8, 0.3, 0.2), energy=12.0),
    segment((-15.0, 0.2, 0.2), (-14.6, 0.4, 0.3), energy=2.0, t0=30.37),
    segment((-14.9, 0.25, 0.3), energy=1.0, t0=31.5),
]


def each_alone(sim, rows, hits):
    """[hits, segments]: the direct sum of each segment, integrated as each hit was."""
    response, shapes = sim.responses[0], [plane.shape for plane in sim.setup.detector.planes]
    ticks = np.arange(-399, 2001) * response.grid.tick
    cycles = np.arange(-150, 900) * 0.1
    induced = np.zeros((len(hits), len(rows)))
    for column, row in enumerate(rows):
        pieces = sim.transport()(segments(row)).pieces[0]
        signals = direct_sum(pieces, response.grid, response.table, shapes)
        for number, hit in enumerate(hits):
            signal = signals.get((0, 0, hit["iy"], hit["iz"]), [])
            level = np.interp(cycles, ticks, accumulated(signal, -400, 2000))
            same = hits[:number][(hits[:number][["iy", "iz"]] == hit[["iy", "iz"]])]
            since = same["t"][-1] + 0.1 if len(same) else -15
            level = (level - np.interp(since, cycles, level)) * (cycles > since)
            level = np.convolve(level, (1 - 1 / np.e) * np.exp(-np.arange(30.0)))[: len(cycles)]
            induced[number, column] = np.interp(hit["t"], cycles, level)
    return induced


def as_matrix(result, field, columns):
    matrix = np.zeros((len(result.hits), columns))
    matrix[result.truth["hit"], result.truth["row"]] = result.truth[field]
    return matrix


@pytest.mark.parametrize("tick", [0.05, 0.07])
def test_fractions_agree_with_simulating_each_segment_alone(tmp_path, tick):
    chosen = {"response.tick": tick, "readout.threshold": 3000, "rasterize.method": "separable"}
    sim = simulation(QUICK | TRUTH | chosen)
    result = sim.run(write_segments(tmp_path / "a.h5", CROWD))
    expected = each_alone(sim, CROWD, result.hits)
    # A crossing without a hit also resets, unseen here; then the charges differ.
    plain = np.isclose(expected.sum(1), result.hits["charge"], rtol=0.01)
    assert plain.mean() > 0.9
    fractions = expected / expected.sum(1, keepdims=True)
    assert as_matrix(result, "fraction", 5)[plain] == approx(fractions[plain], abs=0.01)
    assert as_matrix(result, "electrons", 5).sum(1) == approx(result.hits["charge"], rel=0.01)
    assert fractions.min() < -0.05 and fractions.max() > 1.05


# Two tracks along the drift, on the same pads. The later one comes after the table of the first.
LONG = [
    segment((-10, 0.2, 0.2), (-6, 0.3, 0.5), energy=9.0),
    segment((-14.5, 0.2, 0.2), (-13, 0.3, 0.3), energy=3.0, t0=140.03),
]


@pytest.mark.parametrize(
    "matcher", [{}, {"rasterize.method": "separable"}], ids=["compiled", "torch"]
)
@pytest.mark.parametrize(
    "options",
    [
        {"leak_time": 3},
        {"leak_time": 200, "threshold": 15_000},
        {"leak_time": 20, "rise_time": 2, "periodic_reset_cycles": 170},
        {"leak_time": 30, "scheme": "burst", "rise_time": 1},
        {"leak_time": 100, "scheme": "burst", "burst_cycles": 400, "rise_time": 0},
        {"leak_time": 20, "scheme": "qpix"},
    ],
    ids=str,
)
def test_with_a_leak_the_sources_add_up_to_each_hits_charge(options, matcher):
    result = simulation(QUICK | TRUTH | matcher).run(segments(*LONG), {"readout": options})
    found = np.bincount(result.truth["hit"], result.truth["electrons"], len(result.hits))
    assert len(found) > 2
    if options.get("scheme") == "qpix":
        # A quantum is stamped at the end of its cycle, in which up to 1000 electrons arrive.
        assert found == approx(result.hits["charge"], abs=1000)
        assert found.mean() == approx(6250, abs=100)
    else:
        assert found == approx(result.hits["charge"], abs=30)


def test_a_hit_made_only_by_induction_has_its_source(tmp_path):
    rows = [segment((-12, 0.2217, 0.2217), energy=30.0)]
    result = simulation(QUICK | TRUTH).run(write_segments(tmp_path / "a.h5", rows))
    assert ((result.hits["iy"] != 35) | (result.hits["iz"] != 35)).sum() >= 4
    assert result.truth["hit"].tolist() == list(range(len(result.hits)))
    assert set(result.truth["fraction"]) == {1}


def test_there_is_no_cap_on_segments(tmp_path):
    rows = [segment((-12, 0.2217, 0.2217), energy=0.0002)] * 2000
    result = simulation(QUICK | TRUTH).run(write_segments(tmp_path / "a.h5", rows))
    assert len(result.hits) == 1
    assert result.truth["fraction"] == approx([1 / 2000] * 2000, rel=1e-4)


def test_truth_is_its_own_cached_job_and_follows_the_hits_across_shards(tmp_path):
    rows = [row | {"segment_id": 100 + n} for n, row in enumerate(few_tracks())]
    run = QUICK | {
        "inputs": [write_segments(tmp_path / "a.h5", rows)],
        "output": tmp_path,
        "shards": 2,
    }
    run_in_process(run)
    with pytest.raises(InputError, match=r"export\.truth"):
        read_truth(tmp_path / "a")
    ran = run_in_process(run, {"export.truth": True})
    assert [job.stage for job in ran] == ["truth", "truth", "collect"]
    hits, truth = read_hits(tmp_path / "a"), read_truth(tmp_path / "a")
    assert truth["hit"].tolist() == list(range(len(hits)))
    assert truth["segment_id"].tolist() == [{7: 100, 2: 101, 11: 104}[e] for e in hits["event_id"]]
    assert "truth" in read_summary(tmp_path / "a")["stages"]


def test_truth_halves_a_batch_that_finds_no_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(Chain, "compiled", False)  # A card runs torch.
    path, sim = write_segments(tmp_path / "a.h5", CROWD), Simulation(QUICK | TRUTH)
    whole, integrated, sizes = sim.run(path).truth, AccumulatedResponse.integrated, []

    def cramped(self, channels, *others):
        sizes.append(len(channels))
        if len(channels) > sizes[0] / 2:
            raise torch.OutOfMemoryError
        return integrated(self, channels, *others)

    monkeypatch.setattr(AccumulatedResponse, "integrated", cramped)
    halved = sim.run(path).truth
    assert len(sizes) > 2
    assert np.array_equal(halved[["hit", "row"]], whole[["hit", "row"]])
    assert halved["electrons"] == approx(whole["electrons"], abs=0.1)


def test_hits_in_a_store_of_version_1_have_no_reset_as_they_lost_no_lag():
    (path,) = (ROOT / "tests/store/version1/results/cache/readout").glob("*.zarr")
    store = Store(path, "readout", tidy=False)
    hits = read_columns(store, "hits", Hits, 0, store.rows("hits/t"), torch.device("cpu"))
    assert set(hits.reset.tolist()) == {-np.inf}


def test_no_tensor_is_made_on_the_default_device(tmp_path):
    path = write_segments(tmp_path / "a.h5", CROWD)
    with torch.device("meta"):
        truth = Simulation(QUICK, TRUTH, {"device": "cpu"}).run(path).truth
    assert np.array_equal(truth, simulation(QUICK | TRUTH).run(path).truth)
