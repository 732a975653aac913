"""What a released manual showed goes on working. Never edit the copies beside this file."""

import re
from functools import partial
from pathlib import Path
from pkgutil import resolve_name

import pytest
from pytest import approx

import tred_stages
from tests.manual import blocks, check_names, commands, run_python, run_readme
from tests.support import run_in_process, segment, write_segments
from tests.workflow.support import command, snakemake
from tred_stages.store.reader import Store

HERE = Path(__file__).parent
PAGES = sorted(HERE.glob("version*/*.md"))
NAMES = {
    "Simulation": "run waveforms",
    "Segments": "of",
    "Blocks": "align reduce rebin crop prune to_dense from_dense cat __getitem__ __sub__ total",
    **dict.fromkeys(("Result", "InputError", "read_segments", "read_hits", "read_truth"), ""),
    **dict.fromkeys(("read_summary", "read_waveforms", "read_frames", "read_frame"), ""),
}


def named(path):
    return f"{path.parent.name}/{path.name}"


def test_the_public_names_are_there():
    for name, members in NAMES.items():
        assert name in tred_stages.__all__
        assert all(hasattr(getattr(tred_stages, name), member) for member in members.split())
    assert issubclass(tred_stages.InputError, ValueError)


def distinct(pages, examples):
    """One page for each set of examples: a release repeats most of those before it."""
    return list({repr(examples(page)): page for page in pages if examples(page)}.values())


def test_the_documented_import_paths_are_there():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    paths = set(re.findall(r"`(tred_stages(?:\.\w+)+)", text))
    assert "tred_stages.store.reader.Store" in paths
    for path in paths:
        assert callable(resolve_name(path))


@pytest.mark.parametrize("page", distinct(PAGES, lambda p: blocks(p, ("snakemake",))), ids=named)
def test_a_users_snakefile_runs(page, tmp_path):
    (text,) = blocks(page, ("snakemake",))
    (tmp_path / "Snakefile").write_text(text)
    assert {"generate", "tred_convolve", "count"} <= snakemake(tmp_path)
    hits = tred_stages.read_hits(tmp_path / "sim/20")
    assert int((tmp_path / "counts/20.txt").read_text()) == len(hits) > 5


@pytest.mark.parametrize("page", distinct(HERE.glob("version*/README.md"), commands), ids=named)
def test_the_readmes_commands_run(page, tmp_path, capfd):
    run_readme(page, tmp_path, partial(command, capfd))


@pytest.mark.parametrize("page", distinct(PAGES, lambda p: blocks(p, ("python",))), ids=named)
def test_python_examples_run(page, tmp_path, monkeypatch):
    run_python(page, tmp_path, monkeypatch)


@pytest.mark.parametrize("page", PAGES, ids=named)
def test_commands_and_settings_exist(page):
    check_names(page)


@pytest.mark.parametrize("config", sorted(HERE.glob("version*/*.yaml")), ids=named)
def test_a_config_runs(config, tmp_path):
    rows = [segment((20, -60, 460), (20.2, -59.8, 460.1), energy=1.0)]
    run_in_process(
        config, {"inputs": [write_segments(tmp_path / "a.h5", rows)], "output": tmp_path}
    )
    summary = tred_stages.read_summary(tmp_path / "a")
    electrons = summary["electrons"]
    assert summary["hits"] > 0
    assert electrons["induced"] == approx(electrons["arrived"], rel=0.01)
    (path,) = summary["stores"]["transport"]
    pieces = Store(tmp_path / "a" / path).read("0/pieces/electrons")
    assert pieces.sum() == approx(electrons["arrived"])
