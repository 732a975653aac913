"""Files of each format version, which every release must open. Never write them anew."""

import lzma
import re
import shutil
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from pytest import approx

from tests.support import ROOT
from tests.workflow.support import command
from tred_stages import InputError, read_frame, read_hits, read_summary
from tred_stages.results.hits import read_truth
from tred_stages.results.summary import result_stores
from tred_stages.results.waveforms import read_waveforms
from tred_stages.settings.load import load_settings
from tred_stages.store.reader import Store

# The input is one segment of 3 MeV in event 7.
IONIZED = 3 / 23.6e-6


@pytest.fixture(params=["version1", "version2"])
def result(request, tmp_path):
    shutil.copytree(Path(__file__).parent / request.param, tmp_path, dirs_exist_ok=True)
    return tmp_path / "results/a"


def store_of(result, stage):
    (path,) = result_stores(result, stage)
    return Store(path, stage)


def test_the_config_and_the_recorded_settings_still_load(result, tmp_path):
    assert load_settings(tmp_path / "config.yaml").response.ticks == 128
    assert load_settings(read_summary(result)["settings"]).export.truth


def test_the_stores_hold_the_charge_that_the_summary_states(result, capsys):
    electrons = read_summary(result)["electrons"]
    assert electrons["ionized"] == approx(IONIZED)
    assert "6 stores" in command(capsys, "cache", "verify", result.parent)
    net = store_of(result, "response").read("0/table").sum(-1)
    expected = np.zeros_like(net)
    expected[:5, :5] = 1  # above the pad's own pixel
    assert net == approx(expected, abs=0.05)
    pieces = store_of(result, "transport").read("0/pieces/electrons")
    assert pieces.sum() == approx(electrons["arrived"])
    charge = store_of(result, "rasterize").read("0/charge/data")
    assert charge.sum() == approx(electrons["rasterized"], rel=1e-4)
    # What the far field took from the pads beyond the table when the files were written.
    far = -24718.2 if read_summary(result)["settings"]["response"].get("far_field") else 0
    total = read_waveforms(result, 7)["charge"].sum()
    assert total == approx(electrons["induced"] + far, rel=1e-4)


def test_the_hits_and_their_truth_still_open(result):
    hits, summary = read_hits(result), read_summary(result)
    assert len(hits) == summary["hits"] > 0
    assert hits["charge"].sum() == approx(summary["electrons"]["in_hits"])
    assert sorted(store_of(result, "readout").read("hits/t")) == list(hits["t"])
    truth = read_truth(result)
    assert np.array_equal(truth["hit"][truth["row"] == 0], np.arange(len(hits)))


def test_a_stage_still_runs_on_an_old_store(result, tmp_path, capsys):
    command(capsys, "readout", store_of(result, "convolve").path, "-o", tmp_path / "hits.zarr")
    charge = Store(tmp_path / "hits.zarr").read("hits/charge")
    assert charge.sum() == approx(read_summary(result)["electrons"]["in_hits"], rel=0.1)


@pytest.mark.parametrize("change", ["transport.field=0.3", "transport.max_events=1"])
def test_a_setting_that_an_old_store_lacks_is_not_ignored(result, tmp_path, capsys, change):
    current, hits = store_of(result, "convolve").path, tmp_path / "hits.zarr"
    said = command(capsys, "readout", current, "-o", hits, "--set", change, status=2)
    assert change.partition("=")[0] in said
    assert not hits.exists()


def test_an_old_result_is_still_drawn(result, tmp_path, capsys):
    command(capsys, "show", result, "-o", tmp_path / "e.png")
    assert (tmp_path / "e.png").stat().st_size > 10_000


def test_frames_with_droop_still_render_as_when_they_were_written(tmp_path):
    packed = Path(__file__).parent / "version2/wires/frames.h5.xz"
    (tmp_path / "frames.h5").write_bytes(lzma.decompress(packed.read_bytes()))
    assert zlib.crc32(read_frame(tmp_path, 7).adc.tobytes()) == 2876434527


def test_newer_results_are_refused(result):
    with h5py.File(result / "hits.h5", "r+") as file:
        file.attrs["format_version"] = 2
    (result / "summary.json").write_text('{"format_version": 2}')
    for read in (read_hits, read_summary):
        with pytest.raises(InputError, match="newer tred-stages"):
            read(result)


def test_the_manuals_example_reads_a_store_with_plain_zarr(result, tmp_path, monkeypatch, capsys):
    page = (ROOT / "docs/outputs.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(import json, zarr.*?)```", page, re.DOTALL)[1], {})
    *_, total, units = capsys.readouterr().out.split()
    assert float(total) == approx(read_summary(result)["electrons"]["rasterized"], rel=1e-4)
    assert units == "electrons"
