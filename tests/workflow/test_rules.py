"""The rules and profiles, as Snakemake sees them. No job runs here."""

import os
import re
import subprocess
import sys
from collections import Counter
from contextlib import nullcontext

import pytest
from snakemake_interface_executor_plugins.utils import format_cli_value

from tests.support import QUICK, ROOT, few_tracks, write_segments
from tests.workflow.support import CHAIN, plan_of, run, small, snakemake_output
from tred_stages import InputError, read_summary
from tred_stages.settings.load import load_settings
from tred_stages.studies.catalog import study_names
from tred_stages.workflow.plan import placement
from tred_stages.workflow.plan.placement import Machine, place
from tred_stages.workflow.run.profiles import check_submittable, machine_of
from tred_stages.workflow.run.rules import write_settings

SNAKEFILE = ROOT / "Snakefile"
TORCH = """
import os
from types import SimpleNamespace as Some
from typing import NamedTuple

class Device(NamedTuple):
    index: int

cuda = Some(device_count=lambda: 3)
device = lambda name: Device(int(name.partition(":")[2] or 0))

def ones(count, device):
    if "OLD_DRIVER" in os.environ:
        raise RuntimeError("the driver is too old")
    return Some(add=lambda number: Some(item=lambda: 2))
"""


@pytest.fixture
def snakemake(tmp_path):
    """A function that runs Snakemake on a small input in two shards, and returns what it said."""
    path = write_segments(tmp_path / "a.h5", few_tracks())

    def run(*arguments, **settings):
        values = QUICK | {"inputs": path, "output": tmp_path / "out", "shards": 2} | settings
        (tmp_path / "c.yaml").write_text("".join(f"{k}: {v}\n" for k, v in values.items()))
        given = ["--directory", tmp_path, "--configfile", tmp_path / "c.yaml"]
        status, said = snakemake_output(ROOT, *arguments, *given)
        assert status == 0, said
        return said

    return run


@pytest.fixture
def three_cards(tmp_path, monkeypatch):
    """Makes new processes find a driver, and a torch that counts three cards."""
    fake = tmp_path / "fake"
    fake.mkdir()
    (fake / "nvidia-smi").touch(0o755)
    (fake / "torch.py").write_text(TORCH)
    placement.local_cards.cache_clear()
    monkeypatch.setenv("PATH", str(fake), prepend=os.pathsep)
    monkeypatch.setenv("PYTHONPATH", str(fake), prepend=os.pathsep)
    yield
    placement.local_cards.cache_clear()


def asked(output):
    """The threads and resources of each rule in a dry run's output."""
    found = {}
    for rule, text in re.findall(r"rule (\w+):\n(.*?resources: [^\n]*)", output, re.DOTALL):
        pairs = re.findall(r"(threads|runtime|mem_mb|gpu)(?:=|: )(\d+)", text)
        found[rule] = {"threads": 1} | {name: int(value) for name, value in pairs}
    return found


def test_the_workflow_has_no_lint(snakemake):
    assert "good condition" in snakemake("--lint")


def test_spare_cores_become_threads_and_a_study_takes_them_all(snakemake):
    options = ["-n", "--profile", "workflow/profiles/workstation", "--cores", "6"]
    rules = asked(
        snakemake(
            "all",
            "studies",
            "study_device",
            "study_wire_cell",
            *options,
            memory_gb=1.5,
            device="cpu",
        )
    )
    assert rules["convolve"] == {"threads": 3, "runtime": 30, "mem_mb": 1500}
    studies = {rule: asks["threads"] for rule, asks in rules.items() if rule.startswith("study_")}
    assert studies
    assert studies == {f"study_{name.replace('-', '_')}": 6 for name in study_names()}


@pytest.mark.parametrize(("device", "gpu"), [("auto", {}), ("cuda", {"gpu": 1})])
def test_on_slurm_only_the_settings_decide_what_a_job_asks(snakemake, three_cards, device, gpu):
    options = ["-n", "--profile", "workflow/profiles/slurm", "--cores", "64", "--attempt", "3"]
    rules = asked(snakemake(*options, device=device))
    assert rules["convolve"] == {"threads": 1, "runtime": 120, "mem_mb": 16000} | gpu
    assert "gpu" not in rules["collect"]


def test_what_a_profile_asks_for_a_stage_holds_in_memory_too(snakemake):
    options = ["-n", "--cores", "8", "--attempt", "2", "--set-threads", "convolve=7"]
    options += ["--set-resources", "convolve:runtime=600*attempt", "rasterize:mem_mb=9000"]
    rules = asked(snakemake(*options, device="cpu", **{"cache.keep": "[response, readout]"}))
    assert rules["readout"] == {"threads": 7, "runtime": 1200 + 2 * (5 + 15 + 15), "mem_mb": 9000}


def test_a_dropped_stages_place_on_the_cluster_goes_to_the_job_that_runs_it(snakemake):
    options = ["-n", "--profile", "workflow/profiles/slurm"]
    options += ["--default-resources", "slurm_partition=shared", "--set-resources"]
    options += ["convolve:slurm_partition=cards", "convolve:gpu_model=a100", "convolve:gpu=2"]
    options += ["rasterize:constraint=big", "rasterize:gpu_model=v100", "response:constraint=small"]
    output = snakemake(*options, device="cuda", **{"cache.keep": "[readout]", "export.truth": True})
    listed = re.findall(r"rule (\w+):\n.*?resources: ([^\n]*)", output, re.DOTALL)
    asks = {rule: set(text.split(", ")) for rule, text in listed}
    place = {"slurm_partition=cards", "gpu_model=a100", "constraint=big"}
    assert asks["readout"] >= place | {"gpu=2"}
    assert asks["truth"] >= place  # Snakemake submits it with the readout only if they agree.
    assert "slurm_partition=shared" in asks["collect"]
    assert output.count("rasterize runs in one job with convolve, whose gpu_model 'a100'") == 1


@pytest.mark.parametrize(("options", "limit"), [([], 3), (["--resources", "gpu=6"], 6)])
def test_local_cards_limit_the_jobs_at_one_time(snakemake, three_cards, options, limit):
    output = snakemake("--cores", "8", "--touch", "--forceall", *options, shards=7, device="cuda")
    rounds = [text.count("gpu=1") for text in output.split("Execute ")]
    assert max(rounds) == limit
    assert [rule for rule, asks in asked(output).items() if "gpu" in asks] == CHAIN[1:4]


@pytest.mark.parametrize(
    ("settings", "machine", "processes"),
    [
        ({"cache.keep": ["transport", "rasterize", "convolve", "readout"]}, Machine(2), []),
        ({}, Machine(2), [7, 7, 6]),
        ({}, Machine(64), []),
        ({}, Machine(2, cluster=True), []),
        ({"shards": 1}, Machine(2), []),
        ({"device": "cpu"}, Machine(2), []),
        ({"device": "cuda:2"}, Machine(64), [20]),
        ({"device": "cuda"}, Machine(1, cluster=True), [10, 10]),
    ],
)
def test_a_card_is_taken_where_it_pays_and_kept_over_shards(
    tmp_path, three_cards, settings, machine, processes
):
    base = {"device": "auto", "cache.keep": ["readout"], "shards": 20}
    plan = plan_of(small(tmp_path), base, settings)
    leads = place(plan, machine, plan.pending()).leads
    assert list(Counter(leads.values()).values()) == processes
    assert {plan.jobs[name].stage for name in leads} <= {"readout"}


def test_a_card_that_runs_no_kernel_is_named(tmp_path, three_cards, monkeypatch, capsys):
    monkeypatch.setenv("OLD_DRIVER", "")
    settings = small(tmp_path) | {"cache.keep": ["readout"], "shards": 2}
    with pytest.raises(InputError, match=r"no 'cuda' here.*the driver is too old"):
        run(settings, {"device": "cuda"})
    run(settings, {"device": "auto"})
    assert "the CPU is used; the card runs no kernel" in capsys.readouterr().err
    assert run(settings, {"device": "cuda"}) == []
    summary = read_summary(tmp_path / "out/a")
    assert summary["settings"]["device"] == "auto"
    assert {stage["device"] for stage in summary["stages"].values()} == {"cpu"}


def test_a_study_gets_the_settings_input_and_cache_of_the_run(tmp_path):
    path = write_segments(tmp_path / "$a {b}.h5", few_tracks())
    settings = load_settings(QUICK, {"inputs": [path], "output": tmp_path, "cache.step": 1e-5})
    write_settings(tmp_path / "elsewhere/study.yaml", settings)
    read = load_settings(tmp_path / "elsewhere/study.yaml", {"output": tmp_path / "studies"})
    assert read.cache_dir == tmp_path / "cache"
    places = {"output": True, "cache": {"dir"}}
    assert read.model_dump(exclude=places) == settings.model_dump(exclude=places)


def test_profiles_are_found_by_name_or_path_and_set_the_cores(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("workstation", "mine"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "config.yaml").write_text("retries: 5\n")
    ours = ["--profile", str(ROOT / "workflow/profiles/workstation/profile.yaml")]
    mine = ["--profile", str(tmp_path / "mine/config.yaml")]
    assert machine_of([], None)[1] == ["--cores", "all"]
    assert machine_of(["mine"], None)[1] == [*mine, "--cores", "all"]
    assert machine_of(["workstation", "mine"], None)[1] == ours + mine
    assert machine_of(["workstation"], 3) == (Machine(3), [*ours, "--cores", "3"])
    assert machine_of([], 3, ["--executor=other"])[0].cluster


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("slrum", "did you mean 'slurm'"),
        ("slurm", "sbatch is not"),
        ("a.yaml", "not valid YAML"),
        ("wide.yaml", "save it so"),
        ("empty.yaml", "at least one line"),
    ],
)
def test_a_profile_that_cannot_work_is_refused(tmp_path, monkeypatch, name, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))
    (tmp_path / "a.yaml").write_text("jobs: [")
    (tmp_path / "wide.yaml").write_text("jobs: 5", encoding="utf-16")
    (tmp_path / "empty.yaml").touch()
    with pytest.raises(InputError, match=message):
        machine_of([name], None)


@pytest.mark.parametrize(
    "name", ["Zoë's", 'a "b" $c `d` {e}', "100%", "it's $HOME", "'`a`", "'\"", "a\\b", "a\nb"]
)
def test_a_path_is_submitted_only_if_the_shell_leaves_it_alone(tmp_path, name):
    path = tmp_path / name
    command = f"printf %s {format_cli_value(str(path), quote=True)}"
    received = subprocess.run(["sh", "-c", command], capture_output=True, text=True, check=False)
    with nullcontext() if received.stdout == str(path) else pytest.raises(InputError):
        check_submittable(path, SNAKEFILE)


def test_a_python_that_a_job_could_not_start_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "executable", "/my tools/python")
    with pytest.raises(InputError, match="without spaces"):
        check_submittable(tmp_path, SNAKEFILE)
