"""Rows that are left out: of later events, late ones, and those at absurd times."""

import numpy as np
import pytest

from tests.support import QUICK, run_in_process, segment, simulation, write_segments
from tred_stages import read_segments, read_summary
from tred_stages.detector.presets import preset
from tred_stages.formats import segments
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve.shards import survey
from tred_stages.results.hits import read_hits
from tred_stages.settings.load import load_settings

YEAR = 3.15e13  # µs


def track(event=0, t0=0.0, lasting=0.0):
    row = segment((-10, event % 9, 1), (-10, event % 9, 2), energy=4.0, t0=t0, event=event)
    return row | {"t0_start": t0 - lasting / 2, "t0_end": t0 + lasting / 2}


def column(tmp_path, rows, settings, name):
    file = SegmentFile(write_segments(tmp_path / "a.h5", rows)).selected(load_settings(settings))
    return np.concatenate([part[name] for part in file.slices()]).tolist()


@pytest.mark.parametrize(("most", "rows"), [(1, [3]), (2, [1, 3, 4]), (9, range(6))])
def test_the_first_events_are_those_of_the_lowest_numbers(tmp_path, monkeypatch, most, rows):
    monkeypatch.setattr(segments, "SLICE_ROWS", 2)
    tracks = [track(event) for event in (70, 5, 70, -2, 5, 9)]
    assert column(tmp_path, tracks, {"transport.max_events": most}, "row") == list(rows)


def test_few_events_of_a_large_file_are_one_shard(tmp_path, monkeypatch):
    monkeypatch.setattr("tred_stages.resolve.shards.WORK_PER_SHARD", 7)
    file = SegmentFile(write_segments(tmp_path / "a.h5", [track(event) for event in range(8)]))
    few, cube = file.selected(load_settings({"transport.max_events": 2})), preset("singlecube")
    assert [len(survey(each, None, cube)) for each in (file, few)] == [4, 1]


@pytest.mark.parametrize(
    ("starts", "settings"),
    [([0, 0, 0], {}), ([0, 1.2e6, 6e6], {}), ([0, 2e6, 4e6], {"export.spill_period": 2e6})],
)
def test_a_row_is_late_from_the_start_of_its_event_or_spill(tmp_path, starts, settings):
    delays = [(5, 29), (8, 33), (31, 200)]
    rows = [track(n, starts[n] + delay) for n in range(3) for delay in delays[n]]
    late = column(tmp_path, rows, {"transport.max_delay": 30} | settings, "skipped")
    assert late == [False, False, False, True, True, True]
    assert not any(column(tmp_path, rows, settings, "skipped"))


@pytest.mark.parametrize(
    "absurd", [track(0, 269 * YEAR), track(0, -1e300), track(0, 5e8, 1e9), track(7, YEAR)]
)
def test_a_row_at_an_absurd_time_is_skipped_and_counted(tmp_path, absurd):
    usual = simulation(QUICK).run(write_segments(tmp_path / "a.h5", [track()]))
    path = write_segments(tmp_path / "a.h5", [track(), absurd])
    with pytest.warns(UserWarning, match="1 of 2 rows are skipped for an absurd time.* row 1$"):
        found = simulation(QUICK).run(path)
    with pytest.warns(UserWarning, match="1 of 2 rows are skipped"):
        in_memory = simulation(QUICK).run(read_segments(path))
    assert len(usual.hits) > 1
    np.testing.assert_array_equal(found.hits, usual.hits)
    for summary in (found.summary, in_memory.summary):
        assert (summary["segments"], summary["skipped_segments"]) == (2, 1)
        assert summary["electrons"]["arrived"] == usual.summary["electrons"]["arrived"]


def test_the_workflow_counts_what_it_leaves_out_and_follows_a_change(tmp_path):
    rows = [track(3), track(1), track(1, 40), track(2), track(2, YEAR)]
    base = QUICK | {"inputs": write_segments(tmp_path / "a.h5", rows), "output": tmp_path / "out"}
    run_in_process(base)
    whole = read_hits(tmp_path / "out/a")
    run_in_process(base, {"transport.max_events": 2, "transport.max_delay": 30, "shards": 2})
    summary, hits = read_summary(tmp_path / "out/a"), read_hits(tmp_path / "out/a")
    assert [summary[name] for name in ("events", "segments", "skipped_segments")] == [2, 4, 2]
    wanted = ("first 2 of 3 events", "1 of 4 rows are skipped for", "over 30 µs")
    assert all(part in text for part, text in zip(wanted, summary["notices"], strict=True))
    assert set(hits["event_id"]) == {1, 2}
    assert hits["t"].max() < whole["t"].max() - 30
    assert (
        hits["adc"][hits["event_id"] == 2].tolist() == whole["adc"][whole["event_id"] == 2].tolist()
    )
