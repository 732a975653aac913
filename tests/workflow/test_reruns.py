import json
import os
import shutil

import pytest

from tests.support import few_tracks, segment, write_segments
from tests.workflow.support import command, onwards, options, plan_of, run, small, snapshot, stages
from tred_stages import InputError, read_hits, read_summary
from tred_stages.files import digests
from tred_stages.results.summary import result_stores
from tred_stages.workflow.plan import surveys
from tred_stages.workflow.plan.frozen import FrozenPlan
from tred_stages.workflow.run.running import running
from tred_stages.workflow.run.worker import perform


def test_a_touch_a_comment_and_cores_rerun_nothing(finished, tmp_path, capsys):
    before = snapshot(tmp_path / "out/a")
    (tmp_path / "a.h5").touch()
    (tmp_path / "c.yaml").write_text("# a comment\n")
    said = command(capsys, "run", "-c", tmp_path / "c.yaml", "--cores", 7, *options(finished))
    assert said.count("cached") == 5
    assert snapshot(tmp_path / "out/a") == before
    assert not (tmp_path / "out/logs").exists()


def test_earlier_settings_bring_back_the_earlier_results(finished, tmp_path):
    hits, summary = read_hits(tmp_path / "out/a"), read_summary(tmp_path / "out/a")
    assert stages(run(finished, {"readout.threshold": 12000})) == onwards("readout")
    assert len(read_hits(tmp_path / "out/a")) < len(hits)
    assert stages(run(finished)) == {"collect"}
    assert read_hits(tmp_path / "out/a").tobytes() == hits.tobytes()
    assert read_summary(tmp_path / "out/a") == summary


def test_one_more_input_runs_alone(finished, tmp_path):
    other = write_segments(tmp_path / "b.h5", few_tracks()[:1])
    jobs = run(finished, {"inputs": [tmp_path / "a.h5", other]})
    assert {job.source for job in jobs} == {other}
    assert stages(jobs) == onwards("transport")


def test_new_content_is_seen_behind_an_old_size_and_time(finished, tmp_path, monkeypatch):
    monkeypatch.setattr(digests, "_COARSEST_CLOCK", 0)
    run(finished)
    status = (tmp_path / "a.h5").stat()
    (record,) = (tmp_path / "out/cache/digests").iterdir()
    assert status.st_mtime_ns in json.loads(record.read_text())
    write_segments(tmp_path / "a.h5", [row | {"dE": 1.0} for row in few_tracks()])
    os.utime(tmp_path / "a.h5", ns=(status.st_atime_ns, status.st_mtime_ns))
    assert (tmp_path / "a.h5").stat().st_size == status.st_size
    plan = plan_of(finished)
    assert set(plan.by_stage(plan.pending())) == onwards("transport")


def test_an_input_that_changes_under_a_run_leaves_no_store(tmp_path):
    plan = plan_of(small(tmp_path))
    with running(plan) as pending, pytest.raises(InputError, match="changed during the run"):
        write_segments(tmp_path / "a.h5", few_tracks()[:2])
        perform(FrozenPlan(tmp_path / "out"), plan.by_stage(pending)["transport"][0])
    assert not list(tmp_path.glob("out/cache/transport/*"))


@pytest.mark.parametrize(
    ("change", "first", "reason"),
    [
        ({"readout.threshold": 9000}, "readout", "readout.threshold 7000 → 9000"),
        ({"rasterize.reach": 5}, "rasterize", "rasterize.reach 4 → 5"),
        ({"response.pad": 0.9}, "response", "response.pad 0.8 → 0.9"),
        ({"shards": 3}, "transport", "shards 2 → 3"),
        ({}, "transport", "the content of a.h5 changed"),
    ],
)
def test_a_dry_run_says_why_and_writes_nothing(finished, tmp_path, capsys, change, first, reason):
    if not change:
        write_segments(tmp_path / "a.h5", few_tracks()[:2])
    before = snapshot(tmp_path)
    lines = command(capsys, "run", "-n", *options(finished | change)).splitlines()
    assert {line.partition(":")[0] for line in lines} == onwards(first)
    assert lines[0].startswith(first) and lines[0].endswith(f"to run: {reason}")
    assert lines[1].endswith(f"follows {first}")
    assert snapshot(tmp_path) == before


def test_a_dry_run_of_the_sample_makes_no_folder(tmp_path, capsys):
    said = command(capsys, "run", "-n", "-o", tmp_path / "out", "--detector", "singlecube")
    assert "no results yet in sample" in said
    assert not (tmp_path / "out").exists()


def test_the_summary_follows_what_reruns_nothing(finished, tmp_path):
    moved = {"inputs": [tmp_path / "in/a.h5"], "cache.dir": tmp_path / "moved", "memory_gb": 2}
    os.renames(tmp_path / "a.h5", tmp_path / "in/a.h5")
    os.rename(tmp_path / "out/cache", tmp_path / "moved")
    assert run(finished, moved) == []
    summary = read_summary(tmp_path / "out/a")
    assert (summary["input"], summary["settings"]["memory_gb"]) == (str(tmp_path / "in/a.h5"), 2)
    stores = result_stores(tmp_path / "out/a", "convolve")
    assert [store.resolve().parent for store in stores] == [tmp_path / "moved/convolve"] * 2


def test_a_warning_is_repeated_without_reading_the_input_again(tmp_path, capsys, monkeypatch):
    write_segments(tmp_path / "a.h5", [segment((9000, 0, 0))])
    run(small(tmp_path))
    monkeypatch.delattr(surveys, "survey_input")
    for flags in ([], ["-n"]):
        said = command(capsys, "run", *flags, *options(small(tmp_path)))
        assert said.splitlines()[-1].startswith("warning: a.h5: nearly all the energy misses")
    assert "misses" in read_summary(tmp_path / "out/a")["notices"][-1]


def test_inputs_with_one_stem_keep_their_own_results(finished, tmp_path):
    (tmp_path / "other").mkdir()
    other = write_segments(tmp_path / "other/a.h5", few_tracks()[:1])
    before = snapshot(tmp_path / "out/a")
    run(finished, {"inputs": [other]})
    assert run(finished, {"inputs": [other, tmp_path / "a.h5"]}) == []
    (second,) = (tmp_path / "out").glob("a-*")
    assert read_summary(second)["segments"] == 1
    assert snapshot(tmp_path / "out/a") == before


@pytest.mark.parametrize("names", [["x/a.h5", "y/A.h5"], ["cache.h5", "logs.h5", "...h5"]])
def test_no_result_takes_a_name_that_is_in_use(tmp_path, names):
    source = small(tmp_path)["inputs"][0]
    for name in names:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        shutil.copy(source, tmp_path / name)
    plan = plan_of(small(tmp_path), {"inputs": [tmp_path / name for name in names]})
    folders = {result.folder.name.casefold() for result in plan.results}
    assert len(folders - {"cache", "logs", "..", ""}) == len(names)


def test_a_missing_result_file_brings_back_those_derived_from_it(finished, tmp_path):
    plan = plan_of(finished, {"export.report": True})
    report = plan.jobs[plan.pending()[0]]
    (tmp_path / "out/a/report.html").write_text(f"<!DOCTYPE html><!-- {report.key} -->")
    assert plan.pending() == []
    (tmp_path / "out/a/hits.h5").unlink()
    assert list(plan.by_stage(plan.pending())) == ["collect", "report"]
