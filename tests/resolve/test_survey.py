import json
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import QUICK, run_in_process, segment, simulation, write_segments
from tred_stages import read_summary
from tred_stages.detector.presets import preset
from tred_stages.formats import segments
from tred_stages.formats.census import Census, share_inside
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve.shards import survey
from tred_stages.resolve.survey import survey_input


def notices(path, detector):
    return survey_input(SegmentFile(path), 1, preset(detector)).notices


@pytest.mark.parametrize(
    ("start", "end", "detector", "advice"),
    [
        (
            (-20, -80, 5),
            (-10, -70, 9),
            "ndlar",
            "100.0% is outside .*--detector module0 holds 100%",
        ),
        ((-200, -800, 50), (-100, -700, 90), "module0", "100% would be inside if .* were mm"),
        ((0.2, 0.3, 5.0), (0.3, 0.4, 6.0), "ndlar", "would be inside if .* were m "),
        ((510, 0, 20), (540, 0, 30), "ndlar", "would be inside if x and z were swapped"),
        ((-2900, -2000, 8700), (-2800, -2000, 8800), "2x2", "ndlar would hold 100% if .* mm"),
        ((5e4, 0, 0), (5e4, 1, 0), "2x2", "no preset or other unit fits"),
    ],
)
def test_a_miss_comes_with_what_would_fit(tmp_path, start, end, detector, advice):
    (notice,) = notices(write_segments(tmp_path / "a.h5", [segment(start, end)]), detector)
    assert notice.startswith("nearly all the energy misses the detector")
    assert re.search(advice, notice)


def test_the_share_inside_is_by_energy_and_along_segments(tmp_path, monkeypatch):
    monkeypatch.setattr(segments, "SLICE_ROWS", 7)
    edge = 35 * 0.4434
    crossing = segment((0, 0, edge - 1), (0, 0, edge + 3), energy=60.0)
    rows = [*[segment((99, 0, 0), energy=0.5)] * 40, crossing, segment((0, 0, 0), energy=20.0)]
    path, census = write_segments(tmp_path / "a.h5", rows), Census()
    survey(SegmentFile(path), 1, preset("singlecube"), watch=census.add)
    assert share_inside(census.points(), preset("singlecube")) == pytest.approx(0.35, abs=0.002)
    assert notices(path, "singlecube") == ()


def test_wrong_lengths_are_counted(data):
    path = data / "segments/module0_wrong_dx.h5"
    (rows,) = SegmentFile(path).own_slices()
    length = np.sqrt(sum((rows[f"{a}_end"].astype(float) - rows[f"{a}_start"]) ** 2 for a in "xyz"))
    wrong = (~np.isclose(rows["dx"], length, rtol=0.01, atol=0.001)).sum()
    (notice,) = notices(path, "module0")
    assert f"'dx' disagrees with the end points in {wrong:,} of 2,736 rows" in notice
    assert notices(data / "segments/module0_mixed.h5", "module0") == ()


def test_warnings_reach_the_summary_and_the_python_interface(tmp_path):
    rows = [segment((-20, -80, 5), (-20, -79, 5)) | {"dx": dx} for dx in (1.0, 0.1, 1.0)]
    path = write_segments(tmp_path / "a.h5", rows)
    with pytest.warns(UserWarning, match="a.h5: ") as warned:
        miss, wrong = simulation(QUICK).run(path).summary["notices"]
    assert [str(warning.message) for warning in warned] == [miss, wrong]
    assert "--detector module0" in miss
    assert "in 1 of 3 rows, first in row 1" in wrong
    run_in_process(QUICK, {"inputs": path, "output": tmp_path / "out"})
    assert read_summary(tmp_path / "out/a")["notices"] == [miss, wrong]


def test_a_format_with_fixed_units_gets_no_advice_on_units(tmp_path):
    point = {"t": 0, "x": 1000, "y": -500, "z": 500, "n": 100}
    (tmp_path / "d.json").write_text(json.dumps({"depos": [point]}))
    (notice,) = notices(tmp_path / "d.json", "singlecube")
    assert "were mm" not in notice


def test_shards_follow_the_track_inside_and_not_the_rows(tmp_path, monkeypatch):
    monkeypatch.setattr("tred_stages.resolve.shards.WORK_PER_SHARD", 70)
    # 31 cm of each long track are inside. The first rows lie in a gap between the 2x2's modules.
    gap = [segment((0, 0, 0), (0.1, 0, 0), event=event % 9) for event in range(500)]
    long = [segment((0, 0, -900), (0, 0, 900), event=event) for event in (9, 10, 11)]
    neutron = segment((0, 0, -900), (0, 0, 900), event=12, pdg=2112)
    file = SegmentFile(write_segments(tmp_path / "a.h5", [*gap, *long]))
    assert len(survey(file, None, preset("2x2"))) == 1
    file = SegmentFile(write_segments(tmp_path / "b.h5", [*long, neutron]))
    found = survey(file, None, preset("singlecube"), [2112])
    assert [shard[0].events for shard in found] == [(9, 9), (10, 10), (11, 12)]


@given(st.lists(st.integers(-3, 12), min_size=1, max_size=30), st.integers(1, 6))
def test_each_row_of_unsorted_events_is_in_one_portion(tmp_path_factory, events, shards):
    rows = [segment((0, 0, 0), event=event) for event in events]
    path = write_segments(tmp_path_factory.getbasetemp() / "unsorted.h5", rows)
    found = survey(SegmentFile(path), shards, preset("singlecube"))
    portions = [portion for shard in found for portion in shard]
    taken = [
        row
        for portion in portions
        for row in range(*portion.rows)
        if portion.events[0] <= events[row] <= portion.events[1]
    ]
    assert sorted(taken) == list(range(len(events)))
    bounds = [event for portion in portions for event in portion.events]
    assert bounds == sorted(bounds)
