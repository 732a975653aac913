from itertools import count

import pytest
import torch
from pytest import approx

from tests.support import QUICK, few_tracks, run_in_process, simulation, write_segments
from tred_stages import Simulation, chain, read_hits, read_segments, read_summary
from tred_stages.convolve.current import Current
from tred_stages.convolve.pixels.band_convolver import BandConvolver
from tred_stages.raster.fast_rasterizer import Separable
from tred_stages.readout.pixels.base import PixelReadout
from tred_stages.sparse import Blocks

# Long enough to have a coarse tail.
SETTINGS = QUICK | {"response.ticks": 400, "cache.step": 0, "device": "cpu"}


@pytest.mark.parametrize("route", ["stages", "python"])
def test_a_small_card_gives_the_same_hits(monkeypatch, tmp_path, route):
    path = write_segments(tmp_path / "a.h5", few_tracks())
    monkeypatch.setattr(chain.Chain, "compiled", False)  # A card runs torch.
    sim = Simulation(SETTINGS)
    expected = sim.run(path)
    refused = set()

    def limit(module, size, most, method="forward"):
        plain = getattr(module, method)

        def forward(self, batch, whole=plain):
            if size(batch) > most:
                refused.add(module)
                raise torch.OutOfMemoryError
            return whole(self, batch)

        monkeypatch.setattr(module, method, forward)

    limit(Separable, len, 3)
    limit(BandConvolver, len, 20)
    limit(PixelReadout, lambda current: len(current.fine.corners[:, :4].unique(dim=0)), 8, "read")
    if route == "stages":
        run_in_process(SETTINGS, {"inputs": [path], "output": tmp_path})
        hits, summary = read_hits(tmp_path / "a"), read_summary(tmp_path / "a")
    else:
        result = sim.run(path)
        hits, summary = result.hits, result.summary
    exact = ["event_id", "tpc", "t", "iy", "iz"]
    assert len(refused) == 3
    assert hits[exact].tolist() == expected.hits[exact].tolist()
    assert hits["charge"] == approx(expected.hits["charge"], abs=0.1)
    assert summary["electrons"] == approx(expected.summary["electrons"], rel=1e-5)


def test_convolve_goes_on_when_joining_or_summing_blocks_finds_no_memory(monkeypatch, tmp_path):
    sim, rows = simulation(SETTINGS), read_segments(write_segments(tmp_path / "a.h5", few_tracks()))
    charge = sim.rasterizers[0](sim.transport()(rows).pieces[0])
    convolver = sim.chain.in_torch.branches[0].convolver
    middle, calls, plain = len(charge) // 2, count(1), Blocks.cat
    expected = convolver(charge).ticks()

    def cat(parts):
        # First the two parts are joined; the third call comes after one of the sums has moved on.
        if next(calls) in (1, 3):
            raise torch.OutOfMemoryError
        return plain(parts)

    monkeypatch.setattr(Blocks, "cat", cat)
    parts = list(convolver.stream([charge[:middle], charge[middle:]], 2**30))
    assert len(parts) > 2
    assert (Current.cat(parts).ticks() - expected).data.abs().max() < 0.01


def test_waveforms_and_the_readout_take_their_batches_from_the_device(monkeypatch, tmp_path):
    sim, rows = simulation(SETTINGS), read_segments(write_segments(tmp_path / "a.h5", few_tracks()))
    expected, sizes, plain = sim.waveforms(rows), [], Separable.forward
    monkeypatch.setattr(chain, "batch_budget", lambda settings, device: 2_000_000)
    monkeypatch.setattr(Separable, "forward", lambda *a: sizes.append(len(a[1])) or plain(*a))
    found = sim.waveforms(rows)
    assert len(sizes) > 1
    assert (found - expected).data.abs().max() < 1e-5 * expected.data.abs().max()
    assert sim.chain.readout(0, "a").batch_bytes == 2_000_000
