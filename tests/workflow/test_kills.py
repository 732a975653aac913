"""Real processes, really killed. The same command must then give the same hits."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.support import ROOT
from tests.workflow.support import chunk_of, run, small, snapshot
from tred_stages import read_hits
from tred_stages.workflow.run import client

# Starts a run six times, and kills each with the last store of the next stage half written.
KILLED_IN_EACH_STAGE = """
import os, signal, sys, torch
from pathlib import Path
from tests.workflow.support import CHAIN, run, small
from tred_stages.store.writer import StoreWriter

finish, replace = StoreWriter.finish, os.replace

def die_if(condition):
    if condition:
        os.kill(os.getpid(), signal.SIGKILL)

def finish_or_die(writer, attributes):
    die_if(attributes["stage"] == stage and (attributes["shard"] == 1 or stage == "response"))
    finish(writer, attributes)

def replace_or_die(source, target):
    die_if(Path(target).name == "summary.json")
    replace(source, target)

StoreWriter.finish, os.replace = finish_or_die, replace_or_die
for stage in ["response", *CHAIN]:
    if not os.fork():
        run(small(Path(sys.argv[1])), {"shards": 2})
        os._exit(0)
    assert os.waitstatus_to_exitcode(os.wait()[1]) == -signal.SIGKILL
"""

ODD = """a "b" 'c' {d} $e;é"""


def test_a_run_killed_in_each_stage_resumes_from_its_finished_shards(original, tmp_path):
    command = [sys.executable, "-c", KILLED_IN_EACH_STAGE, tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    for stage in ("transport", "rasterize", "convolve", "readout"):
        started = [done.stdout.count(f"{stage}: {tmp_path}/a.h5, shard {n} of") for n in (1, 2)]
        assert started == [1, 2]
    assert [job.stage for job in run(small(tmp_path), {"shards": 2})] == ["collect"]
    assert read_hits(tmp_path / "out/a").tobytes() == read_hits(original / "out/a").tobytes()
    assert not list(tmp_path.rglob("*.part"))


class Interrupted:
    """A run with odd names whose readout is yet to do, and the hits that it must give."""

    def __init__(self, folder):
        folder.mkdir()
        self.out = folder / "out"
        settings = small(folder, f"{ODD}.h5")
        run(settings)
        self.hits = read_hits(self.out / ODD).tobytes()
        shutil.rmtree(self.out / ODD)
        shutil.rmtree(self.out / "cache/readout")
        self.config = folder / "c.yaml"
        self.config.write_text(json.dumps(settings, default=str, ensure_ascii=False))
        self.started = []
        # The readout waits at a pipe in the place of a chunk, so that it cannot finish too soon.
        (self.store,) = self.out.glob("cache/convolve/*")
        self.kept, self.chunk = snapshot(self.store), chunk_of(self.store)
        self.aside = self.chunk.rename(folder / "chunk")
        os.mkfifo(self.chunk)

    def release(self):
        self.aside.replace(self.chunk)

    def start(self, *command):
        process = subprocess.Popen(
            [sys.executable, "-m", *command, self.config, "--cores", "1"],
            cwd=ROOT,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,
        )
        self.started.append(process)
        return process

    def start_until_readout(self, *command):
        shutil.rmtree(self.out / ".workflow/reports", ignore_errors=True)
        process = self.start(*command)
        while not list(self.out.glob(".workflow/reports/progress/readout/*")):
            assert process.poll() is None, process.stdout.read()
            time.sleep(0.02)
        return process

    def complete(self, *command):
        process = self.start(*command)
        said = process.communicate()[0]
        assert process.returncode == 0, said
        assert read_hits(self.out / ODD).tobytes() == self.hits
        return said


@pytest.fixture
def case(tmp_path):
    case = Interrupted(tmp_path / ODD)
    yield case
    for process in case.started:
        for pid in members(process):
            os.kill(pid, signal.SIGKILL)
        process.wait()
        process.stdout.close()


def members(process):
    """The command lines of the living processes in the group that `process` began, by pid."""
    found = {}
    for path in Path("/proc").glob("[0-9]*"):
        try:
            if os.getpgid(int(path.name)) == process.pid and (path / "cmdline").read_bytes():
                found[int(path.name)] = (path / "cmdline").read_bytes().split(b"\0")
        except OSError:
            continue
    return found


def parent_of(pid):
    return int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])


CLIENT = os.fsencode(client.__file__)
RUN, SNAKEMAKE = ("tred_stages", "run", "-c"), ("snakemake", "--configfile")
needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="finds processes in /proc")


@needs_proc
def test_run_survives_ctrl_c_a_killed_job_and_its_own_death(case):
    process = case.start_until_readout(*RUN)
    os.killpg(process.pid, signal.SIGINT)
    assert process.communicate()[0].startswith("Interrupted. The same command resumes")
    assert process.returncode == 130

    process = case.start_until_readout(*RUN)
    (job,) = (pid for pid, words in members(process).items() if CLIENT in words)
    os.kill(job, signal.SIGKILL)
    assert "was killed, perhaps for lack of memory" in process.communicate()[0]
    assert process.returncode == 1

    process = case.start_until_readout(*RUN)
    (job,) = (pid for pid, words in members(process).items() if CLIENT in words)
    variables = Path(f"/proc/{job}/environ").read_text(errors="replace").split("\0")
    warm = Path(dict(text.partition("=")[::2] for text in variables)[client.ADDRESS]).parent
    assert warm.stat().st_mode & 0o077 == 0
    os.killpg(process.pid, signal.SIGSTOP)
    # The job, a fork of the warm process, stays stopped and outlives the whole of the next run.
    forks = [
        pid for pid, words in members(process).items() if b"tred_stages.workflow.run.warm" in words
    ]
    (fork,) = (pid for pid in forks if parent_of(pid) in forks)
    for pid in members(process).keys() - {fork}:
        os.kill(pid, signal.SIGCONT)
    process.kill()
    process.wait()
    case.release()
    case.complete(*RUN)
    assert not [words for words in members(process).values() if b"--snakefile" in words]
    results = snapshot(case.out / ODD)
    os.kill(fork, signal.SIGCONT)
    while members(process):
        time.sleep(0.02)
    assert (snapshot(case.out / ODD), snapshot(case.out / "cache/convolve")) == (results, case.kept)
    assert not warm.exists()


@needs_proc
def test_plain_snakemake_holds_the_folder_needs_no_unlock_and_mends_damage(case):
    process = case.start_until_readout(*SNAKEMAKE)
    os.killpg(process.pid, signal.SIGSTOP)
    second = case.start(*SNAKEMAKE)
    assert "another run is using this folder" in second.communicate()[0]
    assert second.returncode == 2
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    case.chunk.unlink()
    assert f"{case.store}: the store is damaged" in case.complete(*SNAKEMAKE)
