"""The behaviours that `workflow/snakemake_internals.py` buys, where no other file tests them."""

import os
import re
import subprocess
import sys
from types import SimpleNamespace

import pytest
import yaml
from snakemake.io import flag

from tests.support import ROOT, few_tracks, write_segments
from tests.workflow.support import small, snakemake
from tred_stages import InputError
from tred_stages.settings.load import load_settings
from tred_stages.store.stages import STAGES
from tred_stages.workflow import snakemake_internals
from tred_stages.workflow.plan.planner import make_plan
from tred_stages.workflow.run.profiles import forced_stages
from tred_stages.workflow.run.rules import check_local
from tred_stages.workflow.run.running import running


def config_of(settings, path):
    path.write_text(yaml.safe_dump(load_settings(settings).model_dump(mode="json")))
    return ["--directory", path.parent, "--configfile", path]


def test_every_function_names_a_test_that_exists():
    source = (ROOT / "tred_stages/workflow/snakemake_internals.py").read_text()
    tests = "".join(path.read_text() for path in (ROOT / "tests/workflow").glob("test_*.py"))
    named = re.findall(r"Test: (\w+)", source)
    assert len(named) > len(re.findall(r"^def [a-z]|^    def [a-z]\w*\(self", source, re.MULTILINE))
    assert [name for name in named if f"def {name}(" not in tests] == []


def test_the_launcher_does_not_wait_for_snakemakes_timers(tmp_path):
    (tmp_path / "Snakefile").write_text(
        "import threading\n"
        "threading.Timer(60, lambda: open('waited', 'w')).start()\n"
        "rule all:\n    input: []\n"
    )
    command = [sys.executable, "-c", snakemake_internals.LAUNCHER, "--cores", "1"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert not (tmp_path / "waited").exists()


def test_a_dry_run_of_snakemake_makes_no_output_folder(tmp_path):
    given = config_of(small(tmp_path), tmp_path / "c.yaml")
    assert "convolve" in snakemake(ROOT, "-n", *given)
    assert not (tmp_path / "out").exists()


def test_a_config_files_paths_start_from_its_own_folder(tmp_path):
    (tmp_path / "study").mkdir()
    write_segments(tmp_path / "study/a.h5", few_tracks())
    (tmp_path / "study/c.yaml").write_text("inputs: [a.h5]\ndetector: {name: singlecube}\n")
    given = ["--directory", tmp_path, "--configfile", tmp_path / "study/c.yaml"]
    assert "collect" in snakemake(ROOT, "-n", "results/a/hits.h5", *given)


def test_results_that_snakemake_cannot_name_are_refused_under_directory(tmp_path):
    given = config_of(small(tmp_path) | {"output": tmp_path / "{a}"}, tmp_path / "c.yaml")
    assert "cannot name results" in snakemake(ROOT, "-n", *given, status=2)


def test_a_jobs_own_snakemake_follows_the_plan_of_the_main_one(tmp_path):
    settings = small(tmp_path)
    with running(make_plan(load_settings(settings))) as pending:
        receipt = tmp_path / f"out/.workflow/done/{pending[0]}"
        as_a_job = ["--mode", "subprocess", "--nolock"]
        given = config_of(settings, tmp_path / "c.yaml")
        snakemake(ROOT, receipt, *as_a_job, *given)
    assert receipt.exists()
    assert len(list(tmp_path.glob("out/cache/response/*.zarr"))) == 1


# Leaves what a Snakemake leaves that is killed as `collect` ends: its lock, and its marks.
KILLED = """
import os
from snakemake.persistence import PersistenceBase

if os.path.exists("kill"):
    PersistenceBase.finished = lambda *_: os.remove("kill") or os._exit(9)
"""


@pytest.mark.parametrize("backend", ["file", "db"])
def test_a_killed_snakemakes_lock_and_marks_do_not_stop_the_next(finished, tmp_path, backend):
    (tmp_path / "Snakefile").write_text(f"{KILLED}\ninclude: '{ROOT}/workflow/Snakefile'")
    (tmp_path / "kill").touch()
    (tmp_path / "out/a/summary.json").unlink()
    given = ["all", "--persistence-backend", backend, *config_of(finished, tmp_path / "c.yaml")]
    snakemake(tmp_path, *given, status=9)
    assert snakemake(tmp_path, *given) == set()


# The least that Snakemake takes for a storage provider.
PROVIDER = """
from snakemake_interface_storage_plugins import storage_object, storage_provider

class StorageProvider(storage_provider.StorageProviderBase):
    pass

class StorageObject(storage_object.StorageObjectRead, storage_object.StorageObjectWrite):
    pass

StorageProvider.__abstractmethods__ = StorageObject.__abstractmethods__ = frozenset()
"""


def test_a_storage_provider_is_refused(tmp_path, monkeypatch):
    (plugin := tmp_path / "snakemake_storage_plugin_toy").mkdir()
    (plugin / "__init__.py").write_text(PROVIDER)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    options = ["--default-storage-provider", "toy", "--default-storage-prefix", "far"]
    said = snakemake(ROOT, *options, "--directory", tmp_path, status=2)
    assert "--default-storage-provider: the simulation needs a shared file system" in said
    local = SimpleNamespace(has_default_storage=lambda: False)
    for name in ("s3://bucket/a.h5", flag("a.h5", "storage_object", object())):
        with pytest.raises(InputError, match=r"a\.h5 is not on a file system"):
            check_local(local, {"inputs": [name]})


@pytest.mark.parametrize(
    ("arguments", "forced"),
    [
        (["-pF"], set(STAGES)),
        (["--profile", "forcing.yaml"], set(STAGES)),
        (["--forcerun", "convolve", "collect", "--cores", "1"], {"convolve", "collect"}),
        (["-f", ".workflow/done/readout/0123-0"], {"readout/0123-0"}),
        (["--force-use-threads"], set()),
        (["--forceall", "--no-such-option"], set()),
    ],
)
def test_the_command_knows_what_snakemakes_options_force(tmp_path, monkeypatch, arguments, forced):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "forcing.yaml").write_text("forceall: true\n")
    assert forced_stages(arguments) == forced
