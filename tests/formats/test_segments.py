import pytest

from tests.support import segment, write_segments
from tred_stages.errors import InputError
from tred_stages.formats.segments import SegmentFile


def without(row, *names):
    return {name: value for name, value in row.items() if name not in names}


def test_old_names_and_missing_optional_fields(tmp_path):
    rows = [segment((0, 0, 0), (0, 3, 4), energy=10.0), segment((1, 1, 1))]
    old = [without(r, "event_id", "pdg_id", "dEdx", "t0") | {"eventID": 5, "t": 2.0} for r in rows]
    found = SegmentFile(write_segments(tmp_path / "a.h5", old, "tracks")).read(0, 2)
    assert found["event"].tolist() == [5, 5]
    assert found["dedx"].tolist() == [2, 0]
    assert found["t0"].tolist() == [2, 2]
    assert found["segment_id"].tolist() == [0, 1]


def test_a_missing_field_is_named(tmp_path):
    path = write_segments(tmp_path / "a.h5", [without(segment((0, 0, 0)), "y_end")])
    with pytest.raises(InputError, match=r"a\.h5.*'y_end'"):
        SegmentFile(path)


def test_the_benchmark_sample(data):
    file = SegmentFile(data / "segments/module0_mixed.h5")
    (rows,) = file.slices()
    assert (len(file), len(set(rows["event"]))) == (73_789, 100)
