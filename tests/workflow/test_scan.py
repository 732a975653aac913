import csv
from collections import Counter

import pytest

from tests.workflow.support import command, options, plan_of, run, small
from tred_stages import InputError, read_hits, read_summary
from tred_stages.settings.load import load_settings
from tred_stages.workflow.plan.scan import scan_points, table_text


def test_a_scan_shares_stages_and_compares_its_points(tmp_path, capsys):
    scan = {"scan.transport.lifetime": [50, 5000], "scan.readout.threshold": [5000, 9000, 14000]}
    counts = Counter(job.stage for job in run(small(tmp_path), scan))
    assert list(counts.values()) == [1, 2, 2, 2, 6, 6]
    with (tmp_path / "out/scan.csv").open() as file:
        rows = {(r["transport.lifetime"], r["readout.threshold"]): r for r in csv.DictReader(file)}
    assert len(rows) == 6
    for (lifetime, threshold), row in rows.items():
        folder = tmp_path / "out" / row["folder"]
        assert folder.parent.name == f"readout.threshold={threshold},transport.lifetime={lifetime}"
        assert int(row["hits"]) == len(read_hits(folder))
        assert read_summary(folder)["settings"]["readout"]["threshold"] == float(threshold)
    assert float(rows["50", "5000"]["arrived"]) < 0.7 * float(rows["5000", "5000"]["arrived"])
    assert int(rows["5000", "14000"]["hits"]) < int(rows["5000", "5000"]["hits"])

    said = command(capsys, "run", *options(small(tmp_path) | scan)).strip().splitlines()
    assert said[0].split()[:3] == ["input", "transport.lifetime", "readout.threshold"]
    assert said[6].split()[:5] == ["a", "5000", "14000", "3", rows["5000", "14000"]["hits"]]
    assert "removed 0 stores" in command(capsys, "cache", "prune", tmp_path / "out")

    alone = {"transport.lifetime": 50, "readout.threshold": 9000}
    assert [job.stage for job in run(small(tmp_path), alone)] == ["collect"]
    point = tmp_path / "out" / rows["50", "9000"]["folder"]
    assert read_hits(tmp_path / "out/a").tobytes() == read_hits(point).tobytes()


def test_a_notice_is_given_once_for_all_the_points_that_have_it(tmp_path, capsys):
    scan = {"scan.transport.lifetime": [200, 5000], "scan.readout.threshold": [500, 700, 1e6]}
    run(small(tmp_path), scan)
    summaries = [read_summary(folder) for folder in tmp_path.glob("out/*=*/a")]
    own = {summary["notices"][-1] for summary in summaries if "far_field_estimate" in summary}
    assert len(own) == 2
    worst = max(summaries, key=lambda summary: summary.get("far_field_bound", 0))["notices"][-1]
    said = command(capsys, "run", *options(small(tmp_path) | scan)).splitlines()
    assert [line for line in said if "far field" in line] == [f"note: a, at 4 of 6 points: {worst}"]


def test_points_with_the_same_results_each_get_them(finished, tmp_path):
    assert len(run(finished, {"scan.readout.scheme": [None, "larpix"]})) == 2
    assert len(list(tmp_path.glob("out/readout.scheme=*/a/hits.h5"))) == 2


def test_files_start_from_the_config_and_get_distinct_folders(tmp_path):
    (tmp_path / "c.yaml").write_text("scan:\n  response:\n    file: [x/r $.npz, y/r $.npz]\n")
    points = scan_points(load_settings(tmp_path / "c.yaml"))
    assert [p.settings.response.file for p in points] == [tmp_path / d / "r $.npz" for d in "xy"]
    assert len({point.name for point in points}) == 2
    assert all(point.name.startswith("response.file=r__.npz-") for point in points)


def test_later_sources_extend_a_scan_or_fix_one_of_its_settings():
    first = {"scan": {"seed": [1, 2], "readout.threshold": [5000, 6000]}}
    settings = load_settings(first, {"seed": 7, "scan.shards": "1,2,2.0"})
    names = [point.name for point in scan_points(settings)]
    assert names == [f"readout.threshold={t},shards={n}" for t in (5000, 6000) for n in (1, 2)]


@pytest.mark.parametrize(
    ("scan", "message"),
    [
        ({"readout.treshold": [1]}, "did you mean 'readout.threshold'"),
        ({"readout.threshold": [5000, -1]}, "scan: readout.threshold: should be greater than 0"),
        ({"readout.threshold": []}, "a list of values"),
        ({"output": ["a", "b"]}, "the same for all points"),
        ({"seed": list(range(200)), "shards": list(range(1, 200))}, "39,800 points"),
        ([1, 2], "name a setting"),
    ],
)
def test_a_bad_scan_is_refused_before_anything_runs(tmp_path, scan, message):
    with pytest.raises(InputError, match=message):
        plan_of(small(tmp_path), {"scan": scan})


def test_a_name_in_the_table_is_no_formula():
    assert table_text([{"input": '=1+1,"', "x": -1.5}]) == 'input,x\n"\'=1+1,""",-1.5\n'
