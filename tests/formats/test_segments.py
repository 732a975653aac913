import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import QUICK, few_tracks, segment, simulation, write_segments
from tred_stages import read_segments
from tred_stages.errors import InputError
from tred_stages.files.reading import plain_stem
from tred_stages.formats import segments
from tred_stages.formats.segments import SegmentFile
from tred_stages.formats.table import ENDS


def without(row, *names):
    return {name: value for name, value in row.items() if name not in names}


def read(path):
    (rows,) = SegmentFile(path).slices()
    return rows


def test_old_names_and_missing_optional_fields(tmp_path):
    rows = [segment((0, 0, 0), (0, 3, 4), energy=10.0), segment((1, 1, 1))]
    old = {"eventID": 5, "t": 2.0, "trackID": 9}
    old = [without(r, "event_id", "pdg_id", "dEdx", "t0") | old for r in rows]
    found = read(write_segments(tmp_path / "a.h5", old, "tracks"))
    assert found["event"].tolist() == [5, 5]
    assert found["dedx"].tolist() == [2, 0]
    assert found["t0"].tolist() == [2, 2]
    assert found["segment_id"].tolist() == [0, 1]
    assert (found["traj_id"].tolist(), found["file_traj_id"].tolist()) == ([9, 9], [-1, -1])
    assert np.isnan(found["electrons"]).all()


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        ({}, (0, 0)),
        ({"t0_start": 3}, (3, 0)),
        ({"t0_start": 3, "t0_end": 5, "t": 90}, (4, 2)),
        ({"t0": 7, "t_start": 90, "t_end": 95}, (7, 0)),
        ({"t_start": 1, "t_end": 2}, (1.5, 1)),
    ],
)
def test_birth_times(tmp_path, times, expected):
    found = read(write_segments(tmp_path / "a.h5", [without(segment((0, 0, 0)), "t0") | times]))
    assert (found["t0"][0], found["duration"][0]) == expected


@pytest.mark.parametrize(
    ("dataset", "zbeam", "swapped"),
    [("tracks", None, True), ("tracks", True, False), ("segments", None, False)],
)
def test_larnd_sim_output_has_no_birth_time_in_t_and_once_swapped_its_axes(
    tmp_path, dataset, zbeam, swapped
):
    row = without(segment((1, 2, 3), (4, 5, 6)), "t0") | {"t": 120.0, "x": 2.5, "z": 4.5}
    path = write_segments(tmp_path / "out.h5", [row], dataset)
    with h5py.File(path, "a") as file:
        file["packets"] = np.zeros(3)
        if zbeam:
            file[dataset].attrs["zbeam"] = zbeam
    found, file = read(path), SegmentFile(path)
    order = slice(None, None, -1 if swapped else 1)
    assert found["start"].tolist() == [[1, 2, 3][order]]
    assert found["end"].tolist() == [[4, 5, 6][order]]
    assert found["t0"].tolist() == [0]
    (own,) = file.own_slices()
    assert (own["x"][0], own["z"][0], own["t"][0]) == (*(2.5, 4.5)[order], 120)
    assert len(file.table.notices()) == swapped


@pytest.mark.parametrize("fields", [[(n, "f4") for n in segment((0, 0, 0))], "f8"])
def test_a_file_without_rows_gives_no_hits(tmp_path, fields):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["segments"] = np.zeros(0, fields)
    with pytest.warns(UserWarning, match="no rows"):
        result = simulation(QUICK).run(tmp_path / "a.h5")
    assert (len(result.hits), result.summary["events"]) == (0, 0)


def test_a_missing_field_is_named(tmp_path):
    path = write_segments(tmp_path / "a.h5", [without(segment((0, 0, 0)), "y_end")])
    with pytest.raises(InputError, match=r"a\.h5.*'y_end'"):
        SegmentFile(path)


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        *((name, np.nan, "is not a finite number") for name in (*ENDS, "dE", "dEdx", "t0")),
        ("t0_end", -np.inf, "is not a finite number"),
        ("dE", -1, "is negative"),
        ("dEdx", -1, "is negative"),
        ("dE", 1e30, r"is past the limit of 1e\+06 MeV"),
        ("y_start", 1e300, r"is past the limit of 1e\+07 cm"),
        ("z_end", 2e5, "makes a segment longer than the limit"),
        ("event_id", 1.5, "is not a whole number"),
        ("pdg_id", np.nan, "is not a whole number"),
    ],
)
def test_a_bad_value_is_named_with_its_first_row(tmp_path, monkeypatch, field, value, cause):
    monkeypatch.setattr(segments, "SLICE_ROWS", 2)
    row = segment((0, 0, 0)) | {"t0_start": 0, "t0_end": 0}
    rows = np.array([tuple(row.values())] * 6, [(name, "f8") for name in row])
    rows[field][[3, 5]] = value
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["segments"] = rows
    with pytest.raises(InputError, match=rf"a\.h5: field '{field}' {cause}.* in row 3$"):
        list(SegmentFile(tmp_path / "a.h5").slices())


def test_a_slow_neutron_is_ordinary(tmp_path):
    row = segment((0, 0, 0), pdg=2112) | {"t0_start": 0, "t0_end": 5e4}
    assert read(write_segments(tmp_path / "a.h5", [row]))["duration"].tolist() == [5e4]


@pytest.mark.parametrize("source", [Path, read_segments])
def test_a_simulated_neutron_that_lasts_most_of_a_second_is_skipped_and_counted(tmp_path, source):
    neutron = segment((-10, 0, 0), (-5, 5, 5), pdg=2112) | {"t0_start": 0, "t0_end": 9e5}
    muon = segment((-10, 1, 1), (-10, 2, 1), energy=4.0) | {"t0_start": 0, "t0_end": 0}
    path = write_segments(tmp_path / "a.h5", [neutron, muon])
    with pytest.warns(UserWarning, match="1 of 2 rows are skipped.* absurd"):
        result = simulation(QUICK).run(source(path), {"transport.skip_pdg": []})
    assert result.summary["skipped_segments"] == 1
    assert len(result.hits) == len(simulation(QUICK).run(source(path)).hits) > 0


def test_values_at_the_limits_are_simulated(tmp_path):
    def hits(t0, event):
        row = segment((-10, 1, 1), (-10, 2, 1), energy=4.0, t0=t0, event=event)
        far = segment((1e7, -1e7, 1e7), energy=1e-3, event=event)
        path = write_segments(tmp_path / "a.h5", [row, far])
        return simulation(QUICK | {"readout.noise": False}).run(path).hits

    usual = hits(0, 0)
    assert len(usual) > 1
    for t0, event in ((segments.MOST_TIME, 2**63 - 1), (-segments.MOST_TIME, -5)):
        found = hits(t0, event)
        assert set(found["event_id"]) == {event}
        assert found["t"] - t0 == pytest.approx(usual["t"], abs=0.11)


def _dataset(**options):
    def write(path):
        with h5py.File(path, "w") as file:
            file.create_dataset("segments", **options)

    return write


def _linked(path):
    with h5py.File(path, "w") as file:
        file["segments"] = h5py.ExternalLink("other.h5", "segments")


_FIELDS = [(name, "f4") for name in segment((0, 0, 0))]


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda p: None, "no such file"),
        (lambda p: p.mkdir(), "is a folder"),
        (lambda p: p.touch(), "empty"),
        (lambda p: p.write_text("hello"), "not a whole HDF5 file"),
        (lambda p: p.write_bytes(pickle.dumps([1])), "pickles are never loaded"),
        (lambda p: p.write_text("version https://git-lfs.github.com/spec/v1"), "Git LFS"),
        (lambda p: p.write_bytes(write_segments(p, few_tracks()).read_bytes()[:-9]), "truncated"),
        (lambda p: h5py.File(p, "w").close(), "no dataset 'segments' or 'tracks'"),
        (_dataset(shape=(3,), dtype="f4"), "named fields"),
        (_dataset(shape=(2, 2), dtype=_FIELDS), "named fields"),
        (_dataset(shape=(10**13,), dtype=_FIELDS, chunks=(64,)), "more rows than the limit"),
        (_dataset(shape=(1,), dtype=[*_FIELDS, ("w", "f8", 999)]), "limit of 4096 bytes"),
        (_dataset(shape=(1,), dtype=[("event_id", "S4"), *_FIELDS[1:]]), "'event_id' holds"),
        (_linked, "lies in other files"),
    ],
)
def test_a_file_that_is_no_table_of_segments_is_refused(tmp_path, write, cause):
    write(tmp_path / "a.h5")
    with pytest.raises(InputError, match=rf"a\.h5: .*{cause}"):
        read(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("name", "stem"),
    [("x.json.bz2", "x"), ("run.01.csv.gz", "run.01"), ("run.01.h5", "run.01"), ("..h5", "..h5")],
)
def test_the_stem_drops_format_and_compression(tmp_path, name, stem):
    assert plain_stem(tmp_path / name) == stem


@given(st.data())
def test_field_order_widths_padding_and_slices_do_not_matter(tmp_path_factory, data):
    count = data.draw(st.integers(0, 9))
    values = st.lists(st.integers(0, 2000), min_size=count, max_size=count)
    columns = {name: data.draw(values) for name in ("event_id", *ENDS, "dE", "dEdx", "t0")}
    kinds = st.sampled_from(["<f4", ">f4", "<f8", ">f8", "<u2", "<i4", ">i8", "<u8"])
    fields = [(name, data.draw(kinds)) for name in data.draw(st.permutations(list(columns)))]
    rows = np.zeros(count, np.dtype(fields, align=data.draw(st.booleans())))
    for name, column in columns.items():
        rows[name] = column
    path = tmp_path_factory.getbasetemp() / "dialect.h5"
    with h5py.File(path, "w") as file:
        file["segments"] = rows
    first = data.draw(st.integers(0, count))
    found = SegmentFile(path).read(first, count)
    assert found["row"].tolist() == list(range(first, count))
    for ours, theirs in (("event", "event_id"), ("energy", "dE"), ("dedx", "dEdx"), ("t0", "t0")):
        assert found[ours].tolist() == columns[theirs][first:]
    ends = np.concatenate([found["start"], found["end"]], 1)
    assert ends.T.tolist() == [columns[name][first:] for name in ENDS]


@pytest.mark.parametrize(
    ("name", "rows", "events"),
    [
        ("segments/module0_mixed.h5", 73_789, 100),
        ("segments/module0_corsika.h5", 1095, 25),
        ("larndsim_output/singlecube_small.h5", 335, 10),
    ],
)
def test_real_files(data, name, rows, events):
    found = read(data / name)
    assert (len(found["row"]), len(set(found["event"]))) == (rows, events)
    assert found["t0"].max() < 1  # larnd-sim's `t` reaches 190 µs.
