"""What a run pays for once, and not in each of its jobs."""

import shutil
import subprocess
import sys

import pytest

from tests.support import cli
from tests.workflow.support import options
from tred_stages.compiled.cache import writable_file
from tred_stages.store.layout.pixels.packing_kernels import pack_rows

# Prints what the warm process holds when it forks: threads, and what a job need not load.
WARM = """
import os, sys
from tred_stages.workflow.run import warm

warm._import()
warm._load_kernels()
from tred_stages.store.layout.pixels.packing_kernels import pack_rows

print(len(os.listdir("/proc/self/task")), pack_rows._compiled is not None)
print(*{"scipy.fft", "scipy.linalg", "awkward", "matplotlib", "snakemake"} & sys.modules.keys())
"""


def test_one_job_compiles_a_kernel_and_the_terminal_says_so(finished, tmp_path, monkeypatch):
    file, home = writable_file(pack_rows._function), tmp_path / "home"
    all_but_one = shutil.ignore_patterns(file.name)
    shutil.copytree(file.parent, home / "tred-stages" / file.parent.name, ignore=all_but_one)
    monkeypatch.setenv("XDG_CACHE_HOME", str(home))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    done = cli("run", *options(finished), "--cores", 2, "--", "--forcerun", "rasterize")
    line = "note: compiling the CPU kernels"
    assert done.stderr.count(line) == 1
    logs = [log.read_text() for log in tmp_path.glob("out/logs/rasterize/*.log")]
    assert sorted(line in log for log in logs) == [False, True]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a warm process")
def test_the_warm_process_has_the_kernels_and_no_thread_that_a_fork_would_lose(original):
    said = subprocess.check_output([sys.executable, "-c", WARM], text=True)
    assert said.split() == ["1", "True"]


# Prints which of the slow modules a run has imported when it starts its warm process.
EARLY = """
import sys
from tred_stages.cli.main import main
from tred_stages.workflow.run import warm

warm.warm_process = lambda: sys.exit(str({"numpy", "tred_stages.settings"} & sys.modules.keys()))
main()
"""


def test_a_local_run_starts_the_warm_process_before_its_own_imports(tmp_path):
    command = [sys.executable, "-c", EARLY, "run", "-o", tmp_path]
    assert subprocess.run(command, capture_output=True, text=True).stderr == "set()\n"
