import numpy as np
import pytest
import torch

from tests.reference import signals_of
from tests.support import current_of, segment, segments, simulation, write_segments
from tests.wire_support import (
    ANODE,
    GAP,
    PROTODUNE,
    SPEED,
    amplifier_pulse,
    channel_signal,
    dense_wires,
    file_cells,
    nearest_channels,
    real_files,
    response_tree,
    summed,
    wires_tree,
)
from tred_stages import Simulation
from tred_stages.files.reading import read_json
from tred_stages.results.frames import wire_table
from tred_stages.results.waveforms import waveform_arrays
from tred_stages.sparse import Blocks

FINE = {"response.tick": 0.1}

# Far from the wires, along the drift, at a corner, and born inside the plane at two times.
FAR = [
    segment((-100, 300, 100), (-100.8, 301, 100.7), energy=3),
    segment((-120, 300, 103), (-122, 300, 103), energy=4),
    segment((-200, 7.7, 0.1), energy=1),
]
NEAR = [
    segment((-355, 200, 50), (-355.5, 200.4, 50.3), energy=1.5, t0=3.33),
    segment((-358.7, 200, 50.5), energy=1, t0=21.07),
    segment((-348.9, 200, 51), (-349.8, 200, 51), energy=2, t0=9.01),
]


def waveforms_of(sim, rows):
    wires = wire_table(sim.setup.detector.wiring)
    return waveform_arrays(sim.waveforms(segments(*rows)), sim.setup.groups[0].grid.tick, wires)


def deviation_over_peak(sim, rows, view, cells):
    grid = sim.setup.groups[view].grid
    pieces = sim.transport()(segments(*rows)).pieces[view]
    wires = sim.setup.detector.planes[view].shape[0]
    expected = dense_wires(pieces, grid, cells, amplifier_pulse(grid.tick), wires)
    found = {key[1:]: value for key, value in signals_of(current_of(sim, rows, view)).items()}
    window = -2000, int(2500 / grid.tick)
    ours, theirs = (
        np.array([summed(each.get(wire, []), *window) for wire in sorted({*found, *expected})])
        for each in (found, expected)
    )
    return np.abs(ours - theirs).max() / np.abs(theirs).max()


@pytest.mark.parametrize("rows", [FAR, FAR[1:2], NEAR], ids=["far", "along the drift", "near"])
@pytest.mark.parametrize("method", ["low_rank", "full_fft"])
def test_the_solved_response_matches_a_dense_direct_convolution(rows, method):
    sim = simulation(PROTODUNE | {"convolve.method": method})
    for view, response in enumerate(sim.responses):
        half = response.shaping.unshaped.table.numpy()
        assert deviation_over_peak(sim, rows, view, np.concatenate([half[::-1], half])) < 1e-3


def test_a_file_matches_a_dense_direct_convolution(small):
    rows = [segment((-20, 9, 9), (-21, 10, 9.6), energy=3), segment((-38.1, 5, 19.9), t0=2.03)]
    for view in range(3):
        cells = file_cells(response_tree(), view)
        assert deviation_over_peak(simulation(small | FINE), rows, view, cells) < 1e-3


def test_garfields_response_matches_a_dense_direct_convolution(data):
    tree, sim = read_json(real_files(data)["response.file"]), simulation(real_files(data) | FINE)
    for view in range(3):
        for rows in (FAR, NEAR):
            assert deviation_over_peak(sim, rows, view, file_cells(tree, view)) < 1e-3


def test_with_the_real_files_only_collection_wires_net_the_charge(data):
    sim, rows = simulation(real_files(data)), [segment((-100, 300, 100), (-101, 306, 108))]
    arrived, found = sim.transport()(segments(*rows)).ledger["arrived"], waveforms_of(sim, rows)
    nets = [found["charge"][found["plane"] == view].sum() / arrived for view in range(3)]
    assert nets == pytest.approx([-0.0436, -0.0141, 0.9938], abs=1e-3)


def test_nothing_precedes_a_birth_and_shaping_follows_the_cut():
    # Born just above V, where the current is near its largest at once.
    found = waveforms_of(simulation(PROTODUNE), [segment((-358.7, 200, 50), t0=100.0)])
    strength = np.abs(found["charge"]).max(1) * (found["plane"] == 1)
    pulse = channel_signal(found, found["channel"][strength.argmax()], 100, 150)
    assert not pulse[:100].any()
    # A cut after the shaping would leave a step.
    assert np.abs(pulse[100:102]).max() < 0.03 * np.abs(pulse).max()


def check_point(sim, tree, point, arrival, passing):
    """The strongest channels are those above `point`; W peaks 2.6 µs after `arrival`."""
    found = waveforms_of(sim, [segment(point, t0=40.0)])
    tick, centres = float(found["tick"]), []
    for view, expected in enumerate(nearest_channels(tree, point)):
        channels = np.unique(found["channel"][found["plane"] == view])
        signals = np.array([channel_signal(found, c, 0, int(2500 / tick)) for c in channels])
        assert channels[np.ptp(signals, axis=1).argmax()] == expected
        pulse = signals[channels == expected][0]
        centres.append((pulse if view == 2 else pulse.cumsum()).argmax() * tick)
    assert centres == pytest.approx(40 + arrival + 2.6 - passing * np.array([2, 1, 0]), abs=1.0)


@pytest.mark.parametrize("point", [(-25, 3.1, 15.3), (12, 16.1, 7.7)])
def test_a_point_appears_on_three_channels_on_faces_that_look_either_way(small, point):
    arrival = (ANODE - GAP - abs(point[0])) / SPEED
    check_point(simulation(small), wires_tree(), point, arrival, GAP / SPEED)


def test_a_point_appears_on_the_real_wires_that_cross_above_it(data):
    tree = read_json(real_files(data)["detector.wires"])
    for point in [(-300, 101.3, 30.25), (250, 480.1, 650.2)]:
        arrival = (359.416 - abs(point[0])) / 0.1565
        check_point(simulation(real_files(data)), tree, point, arrival, 2.6)


def largest_deviation(coarse, fine):
    """How far the samples at ticks of 0.5 and 0.1 µs differ, over their plane's peak."""
    deviations = []
    for view in range(3):
        channels = np.unique(coarse["channel"][coarse["plane"] == view])
        ours = np.array([channel_signal(coarse, c, 0, 4000) for c in channels])
        theirs = np.array([channel_signal(fine, c, 0, 20000)[2::5] * 5 for c in channels])
        deviations.append(np.abs(ours - theirs).max() / np.abs(theirs).max())
    return max(deviations)


@pytest.mark.parametrize("x", [-330, -100])
def test_a_tick_of_one_sample_gives_the_signal_of_a_fine_one(x):
    rows = [segment((x, 300, 100.2), t0=0.13)]
    coarse, fine = (waveforms_of(simulation(PROTODUNE | s), rows) for s in ({}, FINE))
    assert largest_deviation(coarse, fine) < 0.005


@pytest.mark.parametrize(("distance", "most"), [(3, 0.05), (10, 0.02), (30, 0.005), (200, 0.005)])
def test_garfields_response_at_the_default_tick_is_close_to_that_at_its_own(data, distance, most):
    rows = [segment((distance - 359.4, 300, 100.2), t0=0.13)]
    coarse, fine = (waveforms_of(simulation(real_files(data) | s), rows) for s in ({}, FINE))
    assert (coarse["tick"], fine["tick"]) == (0.5, 0.1)
    assert largest_deviation(coarse, fine) < most


@pytest.mark.parametrize("settings", [{}, FINE])
def test_a_signal_after_100_s_is_that_of_the_start(settings):
    sim, delay = simulation(PROTODUNE | settings), 100e6
    early = sim.waveforms(segments(*FAR, *NEAR))
    late = sim.waveforms(segments(*(row | {"t0": row["t0"] + delay} for row in FAR + NEAR)))
    shift = torch.tensor([0, 0, 0, round(delay / sim.setup.groups[0].grid.tick)])
    difference = Blocks.cat([early, Blocks(late.corners - shift, -late.data)]).reduce()
    assert difference.data.abs().max() < 1e-5 * early.data.abs().max()


@pytest.mark.parametrize("blocks", [{}, {"block_pixels": 3, "block_ticks": 20}])
def test_the_signal_depends_on_neither_batches_nor_blocks(blocks):
    whole = current_of(simulation(PROTODUNE), FAR + NEAR).ticks()
    sim = simulation(PROTODUNE | {"rasterize": blocks})
    parts = current_of(sim, FAR + NEAR, batch_bytes=100_000).ticks()
    assert len(parts) == len(parts.reduce())
    difference = Blocks.cat([whole, Blocks(parts.corners, -parts.data)]).reduce()
    assert difference.data.abs().max() < 2e-4 * whole.data.abs().max()


@pytest.mark.parametrize("tick", [0.5, 0.1])
def test_no_tensor_is_made_on_the_default_device(small, tmp_path, tick):
    path = write_segments(tmp_path / "a.h5", [segment((-20, 9, 9)), segment((38, 5, 5))])
    settings = small | {"device": "cpu", "response.tick": tick}
    with torch.device("meta"):
        regions = Simulation(settings).run(path).regions
    assert len(regions) > 6
    assert np.array_equal(regions, Simulation(settings).run(path).regions)
