"""Charge in modes, in its store and between stages that are run by hand."""

import shutil
from pathlib import Path

import pytest
import torch
from pytest import approx

from tests.support import QUICK, few_tracks, write_segments
from tred_stages.sparse import Blocks
from tred_stages.store.layout.blocks import read_charge, write_charge
from tred_stages.store.reader import Store
from tred_stages.store.writer import StoreWriter
from tred_stages.workflow.run.execute import execute, standalone_job

CPU = torch.device("cpu")


@pytest.mark.parametrize("size", [1e-2, 1e3, 1e12])
def test_packed_blocks_come_back_rounded_to_the_step(tmp_path, size):
    data = torch.randn(5, 1, 1, 4, 4, 32, 1, generator=torch.Generator().manual_seed(0)) * size
    data[:, :, :, 1:3] = 0
    blocks, shapes = Blocks(torch.arange(30).view(5, 6), data.clone()), torch.eye(4).double()
    with StoreWriter(tmp_path / "q") as writer:
        write_charge(writer, 0, [blocks[:2], blocks[2:]], 0.02, shapes)
        writer.finish({})
    found = Blocks.cat(list(read_charge(Store(tmp_path / "q"), 0, CPU, shapes)))
    assert torch.equal(found.corners, blocks.corners)
    assert (found.data - data).abs().max() <= max(1 / 128, size * 1e-6)


def stage(name, folder, stores=(), source=None, **settings):
    output = folder / f"{len(list(folder.iterdir()))}.zarr"
    execute(*standalone_job(name, output, [settings], stores, source))
    return output


def induced(current):
    return Store(current).attributes["ledger"]["induced"]


def test_stores_that_were_made_apart_still_meet(tmp_path):
    source = write_segments(tmp_path / "a.h5", few_tracks()[:1])
    pieces, response = (
        stage("transport", tmp_path, (), source, **QUICK),
        stage("response", tmp_path, **QUICK),
    )
    charge = stage("rasterize", tmp_path, [pieces])
    other = stage("response", tmp_path, **QUICK, **{"response.pad": 0.7, "response.modes": 6})
    on_grid = stage("rasterize", tmp_path, [pieces], **{"rasterize.quadrature": 3})
    arrived = Store(pieces).attributes["ledger"]["arrived"]
    assert "0/modes" in Store(charge) and "0/modes" not in Store(on_grid)
    assert Store(charge).read("0/charge/data").sum() == approx(arrived, rel=1e-4)
    for stores, settings in (
        ([charge, response], {}),
        ([charge, other], {}),
        ([on_grid, response], {}),
        ([charge, response], {"convolve.method": "full_fft"}),
    ):
        assert induced(stage("convolve", tmp_path, stores, **settings)) == approx(arrived, rel=1e-4)


def test_pieces_and_a_response_of_version_1_give_the_current_that_they_gave(tmp_path):
    cache = shutil.copytree(Path(__file__).parent / "version1/results/cache", tmp_path / "cache")
    pieces, response, current = (
        next(cache.glob(f"{n}/*.zarr")) for n in ("transport", "response", "convolve")
    )
    found = stage("convolve", tmp_path, [stage("rasterize", tmp_path, [pieces]), response])
    assert Store(found).read("0/fine/data") == approx(Store(current).read("0/fine/data"), abs=0.1)
