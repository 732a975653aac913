"""A kernel is compiled once for each kind of CPU, wherever its machine code can be kept."""

import os
import subprocess
import sys
import tempfile

import numba
import pytest

from tred_stages.compiled import cache
from tred_stages.compiled.kernel import Kernel, _say

ONCE = "note: compiling the CPU kernels, which takes some seconds, once for this kind of CPU"

# Starts so many jobs at once. Each ends with the status that its kernel computes.
JOBS = """
import os, sys
from tred_stages.compiled.kernel import kernel

@kernel
def twice(x: int) -> int:
    return 2 * x

jobs = [os.fork() or os._exit(twice(21)) for _ in range(int(sys.argv[1]))]
assert {os.waitstatus_to_exitcode(os.waitpid(job, 0)[1]) for job in jobs} == {42}
"""


def twice(x: int) -> int:
    return 2 * x


@pytest.fixture
def said(tmp_path, monkeypatch, caplog):
    """A function that runs a kernel as a new process would, and returns the lines that it printed.

    The folders for kernels are `home` and `tmp` in `tmp_path`.
    """
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "tmp"))
    monkeypatch.setattr("tred_stages.compiled.kernel.KERNELS", [])

    def run():
        _say.cache_clear()
        caplog.clear()
        assert Kernel(twice)(21) == 42
        return caplog.messages

    return run


def test_of_many_jobs_one_compiles_for_each_kind_of_cpu(tmp_path):
    (install := tmp_path / "install").mkdir()
    (install / "jobs.py").write_text(JOBS)

    def lines(jobs, **variables):
        variables |= {"NUMBA_CACHE_DIR": str(tmp_path / "kept")}
        command = [sys.executable, install / "jobs.py", str(jobs)]
        done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stderr.splitlines()

    assert lines(8) == [ONCE]
    assert lines(2, NUMBA_CPU_NAME="generic") == [ONCE]
    assert len(list(tmp_path.glob("kept/tred-stages/*/twice-*.kernel"))) == 2
    assert os.listdir(install) == ["jobs.py"]  # So the installation may be read-only.


def test_kept_code_serves_until_it_is_damaged_or_its_source_changes(said, tmp_path, monkeypatch):
    assert said() == [ONCE]
    assert said() == []
    (file,) = tmp_path.glob("home/**/*.kernel")
    content = bytearray(file.read_bytes())
    content[content.index(b"ELF" if sys.platform == "linux" else b"twice") + 100] ^= 1
    file.write_bytes(content)
    assert said() == [ONCE]
    assert said() == []
    monkeypatch.setattr(cache, "source_digest", lambda module: "edited")
    assert said() == [ONCE]


def test_a_folder_that_cannot_be_written_is_still_read(said, monkeypatch):
    said()
    monkeypatch.setattr("tred_stages.compiled.kernel.writable_file", lambda function: None)
    assert said() == []


def test_without_a_home_a_private_folder_serves_and_without_that_each_process(said, tmp_path):
    (tmp_path / "home").write_text("no folder")
    (tmp_path / "tmp").mkdir()
    assert said() == [ONCE]
    assert said() == []
    (private,) = (tmp_path / "tmp").iterdir()
    private.chmod(0o777)
    (line,) = said()
    assert line.endswith("in each process, as no folder can keep them")


def test_a_full_disk_is_named_and_stops_nothing(said, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert "No space left on device" in said()[-1]
