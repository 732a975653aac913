"""Damaged stores, full disks and failing jobs."""

import subprocess
import sys

import pytest

from tests.workflow.support import chunk_of, command, options, plan_of, run, snapshot, stages
from tred_stages import InputError, read_hits
from tred_stages.errors import WorkflowError
from tred_stages.results.waveforms import read_waveforms
from tred_stages.settings.load import load_settings
from tred_stages.workflow.plan.frozen import FrozenPlan
from tred_stages.workflow.run import worker
from tred_stages.workflow.run.running import running
from tred_stages.workflow.state import failure_cause

LIMITED = """
import resource, sys
from tred_stages.cli.main import main
sys.dont_write_bytecode = True
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
main()
"""


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


DAMAGE = {
    "deleted": lambda store: chunk_of(store).unlink(),
    "truncated": lambda store: chunk_of(store).write_bytes(chunk_of(store).read_bytes()[:-9]),
    "altered": lambda store: flip_a_bit(chunk_of(store)),
    "attributes": lambda store: flip_a_bit(store / "zarr.json"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_chain_of_damaged_stores_is_named_and_rebuilt(finished, tmp_path, capsys, damage):
    out, hits = tmp_path / "out", read_hits(tmp_path / "out/a")
    damaged = [min(out.glob(f"cache/{stage}/*")) for stage in ("rasterize", "convolve")]
    for store in damaged:
        DAMAGE[damage](store)
    # A setting that acts only on bursts, so the hits must come out as before.
    assert stages(run(finished, {"readout.burst_samples": 2})) == {"readout", "collect"}
    assert read_hits(out / "a").tobytes() == hits.tobytes()
    said = capsys.readouterr().out
    assert all(f"note: {store}: the store is damaged" in said for store in damaged)
    assert len(list(out.glob("cache/damaged/*"))) == 2
    assert "all whole" in command(capsys, "cache", "verify", out)


def test_waveforms_find_damage_that_no_job_would_and_a_run_mends_it(finished, tmp_path):
    before = read_waveforms(tmp_path / "out/a", 2)["charge"]
    store = min(tmp_path.glob("out/cache/convolve/*"))
    flip_a_bit(chunk_of(store))
    with pytest.raises(InputError, match=f"{store.name}: the store is damaged.*set aside"):
        read_waveforms(tmp_path / "out/a", 2)
    assert [job.output for job in run(finished)] == [store]
    assert (read_waveforms(tmp_path / "out/a", 2)["charge"] == before).all()


@pytest.mark.parametrize("stage", ["convolve", "collect"])
def test_a_refused_write_is_explained_and_earlier_results_stay(finished, tmp_path, stage):
    """A limit on file size fails a write halfway, as a full disk does."""
    settings = load_settings(finished, {"cache.step": 0})
    plan, before = plan_of(settings), snapshot(tmp_path / "out/a")
    with running(plan) as pending:
        name = plan.by_stage(pending)[stage][0]
        for earlier in pending[: pending.index(name)]:
            worker.perform(FrozenPlan(settings.output_dir), earlier)
        job = [sys.executable, "-c", LIMITED, "job", name]
        done = subprocess.run(job, cwd=settings.output_dir, capture_output=True, check=False)
    assert done.returncode != 0
    cause = failure_cause(settings)
    assert isinstance(cause, InputError)
    assert str(cause).startswith(str(plan.jobs[name].output))
    assert str(cause).endswith(": File too large")
    assert snapshot(tmp_path / "out/a") == before
    assert not list(tmp_path.rglob("*.part"))
    assert stage in stages(run(settings))


@pytest.mark.parametrize("name", ["output", "cache.dir"])
def test_a_folder_that_cannot_be_written_is_named(finished, tmp_path, capsys, name):
    before = snapshot(tmp_path / "out/a")
    said = command(capsys, "run", *options(finished | {name: tmp_path / "a.h5/x"}), status=2)
    assert said.startswith(f"error: {tmp_path / 'a.h5/x'}")
    assert said.endswith("Not a directory\n")
    assert snapshot(tmp_path / "out/a") == before


def test_a_second_run_in_a_folder_is_refused_and_disturbs_nothing(finished, tmp_path, capsys):
    with running(plan_of(finished)):
        frozen = FrozenPlan(tmp_path / "out")
        said = command(capsys, "run", *options(finished), status=2)
        assert "another run is using this folder (process " in said
        assert frozen.is_current()


def test_a_job_of_an_earlier_run_cannot_overwrite_results(finished, tmp_path):
    with running(plan_of(finished, {"seed": 1})) as pending:
        orphan = FrozenPlan(tmp_path / "out")
    run(finished)
    before = snapshot(tmp_path / "out/a")
    with pytest.raises(WorkflowError, match="a later run"):
        worker.perform(orphan, pending[-1])
    assert snapshot(tmp_path / "out/a") == before


def test_the_cause_of_a_failure_is_kept_for_the_terminal(finished, monkeypatch):
    monkeypatch.setattr(worker, "execute", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        run(finished, {"seed": 1})
    assert "failed: ZeroDivisionError: division by" in str(failure_cause(load_settings(finished)))
