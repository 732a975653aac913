import numpy as np
import pytest
import torch
from pytest import approx

from tests.convolve.test_low_rank import EVENTS, check_against_direct_sum
from tests.reference import signals_of, worst_deviation
from tests.support import QUICK, ROOT, few_tracks, run_in_process, simulation, write_segments
from tred_stages import Simulation, read_hits, read_summary
from tred_stages.convolve.current import Current
from tred_stages.convolve.paper_convolver import FullFft
from tred_stages.detector.grid import Grid, uniform_edges
from tred_stages.detector.model import Plane
from tred_stages.formats.segments import SegmentFile
from tred_stages.response.field_response import FieldResponse
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.settings.load import load_settings
from tred_stages.sparse import Blocks
from tred_stages.sparse.ticks import NO_BIRTH
from tred_stages.transport.tables import Segments

PAPER = ROOT / "config" / "paper.yaml"
METHODS = {"rasterize.method": "closed_form", "convolve.method": "full_fft"}


@pytest.mark.parametrize("event", EVENTS)
def test_agrees_with_the_direct_sum(event):
    check_against_direct_sum(simulation(METHODS | {"response.ticks": 200}), EVENTS[event])


def test_the_papers_blocks_are_padded_as_in_the_paper(module0):
    settings = load_settings(PAPER).convolve
    module = FullFft(module0.responses[0], module0.setup.detector.planes, settings)
    assert module.block_shape[2:5] == (40, 40, 32)
    assert module.spectra.shape == (50, 8, 8, 2048)
    assert module.spectra.dtype == torch.complex128


@pytest.mark.parametrize("axes", [1, 2])
@pytest.mark.parametrize(
    "change",
    [{}, {"mpcp": False}, {"batch_blocks": 1}, {"block_pixels": 3, "block_ticks": 7}],
    ids=str,
)
def test_any_table_is_applied_exactly(axes, change):
    """Random charge, in two births and at the anode's edge, against a sum over single cells."""
    random = np.random.default_rng(axes)
    table = random.normal(size=(*[10] * axes, 21))
    response = FieldResponse(Grid(1, uniform_edges(4), 1, 1, axes), torch.tensor(table), None)
    settings = ConvolveSettings(precision="float64", **change)
    module = FullFft(response, [Plane(1, (0,) * axes, (7,) * axes)], settings)
    corners = np.c_[
        np.zeros((9, 2), int),
        random.integers(-1, 8, (9, axes)) * 4,
        random.integers(-4, 4, 9) * 5,
        random.choice([NO_BIRTH, 3], 9),
    ]
    data = random.normal(size=(9, 1, 1, *[4] * axes, 5, 1))
    expected = {}
    for (block, *place), charge in np.ndenumerate(data):
        _, _, *cell, tick, birth = corners[block] + place
        for pad in np.ndindex((7,) * axes):
            offset = np.abs(np.array(cell) - 1.5 - 4 * np.array(pad)).astype(int)
            if offset.max() < 10:
                values = charge * table[tuple(offset)] * (tick + np.arange(21) >= birth)
                expected.setdefault((0, 0, *pad), []).append((tick, values))
    charge = Blocks(torch.tensor(corners), torch.tensor(data)).reduce()
    for parts in ([module(charge)], list(module.stream([charge[:4], charge[4:]], 1))):
        current = Current.cat(parts)
        places = list(map(tuple, current.fine.corners.tolist()))
        assert places == sorted(set(places))
        assert worst_deviation(signals_of(current), expected)[0] < 1e-10
    assert len(module(charge[:0]).fine) == 0


@pytest.mark.parametrize("name", ["module0_mixed.h5", "module0_corsika.h5"])
def test_the_fast_methods_agree_with_the_papers_on_real_events(data, name):
    module0 = simulation({"rasterize.method": "separable"})
    segments = Segments.from_numpy(SegmentFile(data / "segments" / name).read(0, 200), "cpu")
    pieces = module0.transport()(segments).pieces[0][:10]
    paper = Simulation(PAPER, {"detector.name": "module0", "device": "cpu"})
    fast, reference = (
        Current.cat(list(s.convolvers[0].stream(s.rasterizers[0].stream(pieces, 2**27), 2**27)))
        for s in (module0, paper)
    )
    worst, largest = worst_deviation(signals_of(fast), signals_of(reference))
    assert largest > 5000
    assert worst < 20 + 2e-4 * largest


def test_either_rasterizer_feeds_either_convolver_through_the_stores(tmp_path):
    path = write_segments(tmp_path / "a.h5", few_tracks())
    common = QUICK | {"inputs": [path], "output": tmp_path, "readout.noise": False}
    found = []
    for raster, precision in (("separable", "float32"), ("closed_form", "float64")):
        for convolve in ("low_rank", "full_fft"):
            methods = {"rasterize.method": raster, "convolve.method": convolve}
            pixels = {"rasterize.block_pixels": 4 if raster == "closed_form" else 1}
            run_in_process(common, methods, pixels, {"rasterize.precision": precision})
            found.append((read_hits(tmp_path / "a"), read_summary(tmp_path / "a")))
    (expected, summary), *others = found
    assert len(expected) > 20
    assert len({each["stages"]["convolve"]["key"] for _, each in found}) == 4
    for hits, other in others:
        assert np.array_equal(hits[["t", "iy", "iz"]], expected[["t", "iy", "iz"]])
        assert hits["charge"] == approx(expected["charge"], abs=20)
        assert other["electrons"]["induced"] == approx(summary["electrons"]["induced"], rel=1e-4)


def test_no_tensor_is_made_on_the_default_device(tmp_path):
    path = write_segments(tmp_path / "a.h5", few_tracks())
    with torch.device("meta"):
        hits = Simulation(PAPER, QUICK, {"device": "cpu"}).run(path).hits
    assert len(hits) > 20
