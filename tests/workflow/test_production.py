"""A production's needs: forced jobs, looks at a run under way, and many inputs."""

import cProfile
import json
import pstats
import shutil

import numpy as np
import pytest

from tests.support import QUICK, ROOT
from tests.workflow.support import command, options, plan_of, run, small, snakemake, snapshot
from tests.workflow.test_internals import config_of
from tred_stages import read_hits, read_summary
from tred_stages.settings.load import load_settings
from tred_stages.store.reader import ReplacedStoreError, Store
from tred_stages.store.writer import StoreWriter
from tred_stages.workflow.plan.frozen import FrozenPlan
from tred_stages.workflow.plan.placement import Machine
from tred_stages.workflow.run.running import running
from tred_stages.workflow.run.session import Session


def finishing_times(folder):
    return {stage: entry["finished"] for stage, entry in read_summary(folder)["stages"].items()}


@pytest.mark.parametrize("keep", ["response,transport,rasterize,convolve,readout", "response"])
def test_a_forced_stage_and_those_after_it_compute_again(finished, tmp_path, keep):
    result = tmp_path / "out/a"
    hits, before = read_hits(result).tobytes(), finishing_times(result)
    run(finished, {"cache.keep": keep}, forced={"convolve"})
    again = [stage for stage, time in finishing_times(result).items() if time > before[stage]]
    assert again == ["convolve", "readout"]
    assert read_hits(result).tobytes() == hits
    left = {store.parent.name for store in tmp_path.glob("out/cache/*/*.zarr")}
    assert left == set(keep.split(","))
    assert not list(tmp_path.rglob("*.part"))


def test_the_command_says_what_is_forced(finished, capsys):
    said = command(capsys, "run", *options(finished), "-n", "--", "--forcerun", "readout")
    assert said.splitlines() == [
        "readout:   2 jobs to run: forced",
        "collect:   1 job to run: forced",
    ]


def test_a_store_that_is_replaced_under_a_reader_is_neither_mixed_nor_set_aside(tmp_path):
    path = tmp_path / "cache/readout" / f"{'0' * 20}-0.zarr"

    def write(value, **how):
        with StoreWriter(path, **how) as writer:
            writer.append("x", np.full(3, value))
            writer.finish({"stage": "readout"})

    write(1)
    reader = Store(path)
    write(2)
    assert Store(path).read("x").tolist() == [1, 1, 1]
    write(3, replace=True)
    with pytest.raises(ReplacedStoreError):
        reader.read("x")
    assert Store(path).read("x").tolist() == [3, 3, 3]
    assert list(tmp_path.glob("cache/*/*")) == [path]


def test_a_look_during_a_run_changes_nothing(finished, tmp_path, capfd):
    given = config_of(finished | {"seed": 1}, tmp_path / "c.yaml")
    with running(plan_of(finished)):
        before = snapshot(tmp_path / "out")
        snakemake(ROOT, "--summary", *given)
        assert '"readout' in command(capfd, "run", *options(finished), "--", "--dag")
        assert snapshot(tmp_path / "out") == before


def test_the_work_for_one_more_input_does_not_grow_with_their_number(tmp_path):
    def calls(count):
        """The calls that plan the last of `count` inputs, and that find one of its jobs."""
        (folder := tmp_path / str(count)).mkdir()
        settings = small(folder) | {"cache.keep": []}
        inputs = [shutil.copy(folder / "a.h5", folder / f"{n}.h5") for n in range(count)]
        session = Session(
            load_settings(settings, {"inputs": inputs}), None, Machine(1, True), False
        )
        session.start(lambda path: path.name)
        for path in inputs[:-1]:
            session.add([path])
        with cProfile.Profile() as profile:
            session.add(inputs[-1:])
            FrozenPlan(folder / "out").step(f"collect/{count - 1}")
        session.close()
        return pstats.Stats(profile).total_calls

    few, many = calls(2), calls(40)
    assert many < few * 1.02


# Makes three inputs one after another, and notes each time that Snakemake asks what a job reads.
ARRIVALS = """
import json, tred_stages
from tred_stages.workflow.run.rules import Rules

segments = Rules.segments

def noted(rules, stage):
    def files(wildcards):
        print(wildcards.job, file=open("asked", "a"))
        return segments(rules, stage)(wildcards)
    return files

Rules.segments = noted

rule generate:
    output: "made/{run}.h5"
    shell: "cp a.h5 {output}"

module tred:
    snakefile: str(tred_stages.snakefile())
    config: json.load(open("settings.json"))

use rule * from tred as tred_*
"""


def test_an_inputs_jobs_are_not_worked_out_again_as_other_inputs_arrive(tmp_path):
    small(tmp_path)
    settings = QUICK | {"inputs": [f"made/{n}.h5" for n in range(3)], "device": "cpu"}
    settings["cache.keep"] = ["response"]
    (tmp_path / "settings.json").write_text(json.dumps(settings))
    (tmp_path / "Snakefile").write_text(ARRIVALS)
    assert "tred_collect" in snakemake(tmp_path, "tred_all")
    asked = (tmp_path / "asked").read_text().split()
    assert sorted(asked) == sorted("012" * 2)  # before its input is there, and after
