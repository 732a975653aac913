"""Machines and names that differ from the usual ones."""

import os
import socket
import sqlite3
import sys
import tempfile
from functools import partial

import pytest

from tests.workflow.support import command, run, small
from tred_stages import read_hits, read_summary
from tred_stages.settings.load import load_settings, parse_assignments
from tred_stages.workflow.run.client import ADDRESS, by_short_name
from tred_stages.workflow.run.warm import warm_process

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has this")


def test_a_scan_on_the_command_line_may_list_null():
    given = parse_assignments(["scan.readout.threshold=30,null"])
    assert load_settings(given).scan == {"readout.threshold": [30, None]}


def test_a_run_needs_no_serialize_of_sqlites(finished, monkeypatch):
    class Older(sqlite3.Connection):
        serialize = deserialize = None

    monkeypatch.setattr(sqlite3, "connect", partial(sqlite3.connect, factory=Older))
    assert [job.stage for job in run(finished, {"seed": 1})] == ["readout", "readout", "collect"]


@on_linux
def test_jobs_reach_the_warm_process_in_a_long_temporary_folder(tmp_path, monkeypatch):
    (folder := tmp_path / ("long" * 40)).mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    with warm_process(), socket.socket(socket.AF_UNIX) as line:
        assert os.environ[ADDRESS].startswith(str(folder))
        by_short_name(line.connect, os.environ[ADDRESS])
    assert not list(folder.iterdir())


@on_linux
def test_a_run_says_if_it_gets_no_warm_process(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "missing"))
    with warm_process():
        assert "each job imports torch anew" in capsys.readouterr().err


def test_nothing_forks_on_macos(monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    with warm_process():
        assert ADDRESS not in os.environ


@on_linux
def test_names_need_not_be_utf8(tmp_path, capfd):
    name = os.fsdecode(b"caf\xe9")
    (folder := tmp_path / name).mkdir()
    settings = small(folder, f"{name}.h5") | {"export.report": True, "scan.seed": [0]}
    run(settings)
    result = folder / "out/seed=0" / name
    assert len(read_hits(result)) > 20
    assert read_summary(result)["input"] == str(folder / f"{name}.h5")
    assert b"\ncaf\xe9,0,3," in (folder / "out/scan.csv").read_bytes()
    assert "removed 0 stores" in command(capfd, "cache", "prune", folder / "out")
