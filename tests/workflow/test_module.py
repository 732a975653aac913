"""The workflow as a module of the manual's production, and its results as Snakemake's targets."""

import re
import shutil
import sys
from pathlib import Path

import pytest
import yaml

from tests.manual import blocks
from tests.support import ROOT
from tests.workflow.support import command, options, run, small, snakemake, snapshot
from tred_stages import read_hits
from tred_stages.settings.load import load_settings
from tred_stages.workflow.plan.placement import Machine
from tred_stages.workflow.run.session import Session

(PRODUCTION,) = blocks(ROOT / "docs/snakemake.md", ("snakemake",))
COARSE = ["--config", "response={ticks: 128}", "device=cpu"]


def test_the_manuals_production_reruns_what_a_change_reaches(tmp_path):
    (tmp_path / "Snakefile").write_text(PRODUCTION.replace('"10", "20"', '"10"'))
    assert len(snakemake(tmp_path, *COARSE)) == 9
    assert int((tmp_path / "counts/10.txt").read_text()) == len(read_hits(tmp_path / "sim/10")) > 5
    assert snakemake(tmp_path, *COARSE) == set()
    # Neither the stores that are kept nor the path of Python can change a result.
    (tmp_path / "environment").symlink_to(sys.prefix)
    other = tmp_path / "environment" / Path(sys.executable).relative_to(sys.prefix)
    keep = "cache={keep: [response, convolve, readout]}"
    assert snakemake(tmp_path, "-n", *COARSE, keep, python=other) == set()
    higher = [*COARSE, "readout={threshold: 1e6}"]
    assert snakemake(tmp_path, *higher) == {"tred_readout", "tred_collect", "count"}
    # A rule that Snakemake repeats for reasons of its own hides no later one that is due.
    assert "count" in snakemake(tmp_path, "-n", "--forcerun", "tred_transport", *COARSE)
    assert (tmp_path / "counts/10.txt").read_text() == "0\n"


def test_a_change_is_seen_behind_a_checkpoint_of_the_users(tmp_path):
    picked = """lambda _: f"counts/{open(checkpoints.pick.get().output[0]).read().strip()}.txt"

checkpoint pick:
    output: "pick.txt"
    shell: "echo 10 > {output}"
"""
    text = PRODUCTION.replace('expand("counts/{run}.txt", run=RUNS)', picked)
    (tmp_path / "Snakefile").write_text(text)
    settings = [*COARSE, "export={report: true}"]  # which no rule asks for
    assert "pick" in snakemake(tmp_path, *settings)
    assert int((tmp_path / "counts/10.txt").read_text()) > 5
    assert snakemake(tmp_path, *settings) == set()
    assert "tred_collect" in snakemake(tmp_path, "--forcerun", "tred_collect", *settings)
    ran = snakemake(tmp_path, *settings, "readout={threshold: 1e6}")
    assert ran == {"tred_survey", "tred_readout", "tred_collect", "count"}
    assert (tmp_path / "counts/10.txt").read_text() == "0\n"


def test_a_change_reaches_a_checkpoint_that_reads_the_hits(tmp_path):
    chosen = """lambda _: f"{int(open(checkpoints.count.get(run=10).output[0]).read())}.seen"

rule see:
    output: touch("{hits}.seen")
"""
    text = PRODUCTION.replace('expand("counts/{run}.txt", run=RUNS)', chosen)
    (tmp_path / "Snakefile").write_text(text.replace("rule count:", "checkpoint count:"))
    snakemake(tmp_path, *COARSE)
    assert not (tmp_path / "0.seen").exists()
    snakemake(tmp_path, *COARSE, "readout={threshold: 1e6}")
    assert (tmp_path / "0.seen").exists()


def test_paths_may_go_up_from_a_linked_folder(tmp_path):
    (tmp_path / "real/flow").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "real/flow")
    text = re.sub('"(made|sim)', rf'"{tmp_path}/link/../\1', PRODUCTION)
    (tmp_path / "Snakefile").write_text(text.replace('"10", "20"', '"10"'))
    snakemake(tmp_path, *COARSE, "cache={keep: []}")
    hits = read_hits(tmp_path / "real/sim/10")
    assert int((tmp_path / "counts/10.txt").read_text()) == len(hits) > 5


def test_a_result_of_the_command_is_a_target_from_a_checkout(finished, tmp_path):
    (tmp_path / "c.yaml").write_text(
        "".join(f"{k}: {v}\n" for k, v in finished.items() if k not in ("inputs", "output"))
    )
    hits = read_hits(tmp_path / "out/a").tobytes()
    (tmp_path / "out/a/hits.h5").unlink()
    given = ["--directory", tmp_path, "--configfile", tmp_path / "c.yaml"]
    given += ["--config", "inputs=a.h5", "output=out"]
    assert snakemake(ROOT, "out/a/hits.h5", *given) == {"collect"}
    assert read_hits(tmp_path / "out/a").tobytes() == hits


def test_the_default_output_is_that_of_the_working_directory(finished, tmp_path):
    hits = read_hits(tmp_path / "out/a")
    (tmp_path / "out").rename(tmp_path / "results")
    (tmp_path / "c.yaml").write_text(
        "".join(f"{k}: {v}\n" for k, v in finished.items() if k not in ("inputs", "output"))
    )
    given = ["--directory", tmp_path, "--configfile", tmp_path / "c.yaml"]
    given += ["--config", "inputs=a.h5", "scan={seed: [0]}"]
    assert snakemake(ROOT, *given) == {"collect"}
    assert f"a,0,3,{len(hits)}," in (tmp_path / "results/scan.csv").read_text()
    assert [*tmp_path.rglob(".lock")] == [tmp_path / "results/cache/.lock"]


@pytest.mark.parametrize("option", ["--dag", "--summary", "-np"])
def test_a_look_at_other_settings_removes_nothing(finished, tmp_path, capsys, option):
    def kept():
        files = snapshot(tmp_path / "out").items()
        return {path: time for path, time in files if re.search(r"\.zarr/|/a/|\.csv", str(path))}

    shutil.rmtree(tmp_path / "out/a")  # whose summary would protect the stores
    run(finished, {"scan.seed": [0]})
    before, other = kept(), finished | {"cache.keep": [], "scan.seed": [0, 1]}
    if option == "-np":
        command(capsys, "run", *options(other), "--", option)
    else:
        (tmp_path / "c.yaml").write_text(
            yaml.safe_dump(load_settings(other).model_dump(mode="json"))
        )
        snakemake(ROOT, option, "--directory", tmp_path, "--configfile", tmp_path / "c.yaml")
    assert kept() == before


def test_a_notice_is_given_once_however_many_inputs_arrive(tmp_path, capsys):
    settings = small(tmp_path) | {"inputs": [*small(tmp_path, "b.h5")["inputs"], tmp_path / "a.h5"]}
    session = Session(load_settings(settings, {"readout.threshold": 7}), None, Machine(), True)
    session.start(lambda path: path.name)
    for path in settings["inputs"]:
        session.add([path])
    assert capsys.readouterr().err.count("readout.threshold is in electrons") == 1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("hits.h5", "packets.h5", "sim/10/packets.h5: is written only with export.packets"),
        ("rule count:", 'workdir: "w"\nrule count:', "workdir: put it before the module"),
        ("    config: SETTINGS", '    prefix: "p"\n    config: SETTINGS', "the module's prefix"),
        ('"sim"', '"taken"', "taken/10: holds other results than those of"),
    ],
)
def test_a_mistake_is_named_before_any_job(tmp_path, old, new, message):
    (tmp_path / "taken/10").mkdir(parents=True)
    (tmp_path / "taken/10/hits.h5").write_text("mine")
    (tmp_path / "Snakefile").write_text(PRODUCTION.replace(old, new))
    said = snakemake(tmp_path, *COARSE, status=2)
    assert message in said
    assert not (tmp_path / "made").exists()
