import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support import few_tracks, write_segments
from tred_stages.errors import InputError
from tred_stages.formats.segments import SegmentFile

HEADER = "event_id,x_start,y_start,z_start,x_end,y_end,z_end,dE,t0"
CLEAN = f"{HEADER}\n1,-10.5,0,0,-7.5,4,0,12.5,1000\n2,0,0,0,0,0,1,2,0\n"


def read(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    (rows,) = SegmentFile(path).slices()
    return rows


def test_csv_is_read_as_hdf5_is(tmp_path):
    rows = few_tracks()
    text = "\n".join([",".join(rows[0]), *(",".join(map(str, r.values())) for r in rows)])
    expected = SegmentFile(write_segments(tmp_path / "a.h5", rows)).read(0, len(rows))
    np.testing.assert_equal(read(tmp_path / "a.csv", text), expected)


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "code page": ("Spuren für Prüfung\n" + CLEAN.replace("t0", "t0 (µs)")).encode("cp1252"),
    "old Mac": CLEAN.replace("\n", "\r"),
    "exponent": CLEAN.replace("1000", "1e3").replace("\n1,", "\n1.0E+00,"),
    "letter case": CLEAN.upper(),
    "old names": CLEAN.replace("event_id", "eventID"),
    "decimal commas": "sep=;\n" + CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": CLEAN.replace("-10.5", '"-10,5"')
    .replace("-7.5", '"-7,5"')
    .replace("12.5", '"12,5"'),
    "title": 'Tracks: x_start, dE and "more,,\n\n' + CLEAN,
    "blank rows and comments": CLEAN.replace("\n", "\n,,,\n \n# one, two\n"),
    "savetxt": "# " + CLEAN.replace(",", "  "),
    "spaces": CLEAN.replace(",", " , "),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "index column": "".join(f"{n or ''},{line}\n" for n, line in enumerate(CLEAN.split())),
    "units": CLEAN.replace("x_start", "X start [cm]").replace("dE", "dE (MeV)"),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
}


@pytest.mark.parametrize("form", SAVED)
def test_csv_as_people_save_it(tmp_path, form):
    found = read(tmp_path / "a.csv", SAVED[form])
    assert found["start"].tolist() == [[-10.5, 0, 0], [0, 0, 0]]
    assert found["end"].tolist() == [[-7.5, 4, 0], [0, 0, 1]]
    columns = [found[name].tolist() for name in ("event", "energy", "dedx", "t0")]
    assert columns == [[1, 2], [12.5, 2], [2.5, 2], [1000, 0]]
    assert SegmentFile(tmp_path / "a.csv").table.notices() == []


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace(".", ","), "line 2 has 12 cells.*decimal commas"),
        (CLEAN[:-5], "line 3 has 7 cells"),
        ("T\n\n" + CLEAN.replace(",2,", ",,"), r"'dE' is empty in row 1 \(line 5\)"),
        (CLEAN.replace("12.5", "#N/A"), r"'dE' is not a number \('#N/A'\) in row 0"),
        (CLEAN.replace("12.5", "nan"), r"'dE' is not a finite number in row 0 \(line 2\)"),
        (CLEAN.replace("12.5", "-1"), "'dE' is negative"),
        (CLEAN.replace("\n2,", "\n2.5,"), "'event_id' is not a whole number"),
        (CLEAN.replace("1000", '"1,000"'), "has both '-10.5'.*'1,000' in field 't0' of line 2"),
        (CLEAN.replace(".5", "").replace("1000", '"1,000"'), "decimal mark or a thousands"),
        (CLEAN.replace(".5", "").replace(",", ";").replace("1000", "1.000"), "or a thousands"),
        (CLEAN.replace("1000", "1 000"), "thousands separators"),
        (CLEAN.replace("x_end", "x_end (mm)"), "must be in cm"),
        (CLEAN.replace("t0", "DE"), "two columns are named 'dE'"),
        (CLEAN.replace("dE", "energy"), "no field 'dE'"),
        (CLEAN.replace("t0", "note").replace("1000", '"open'), "quote above is not closed"),
        (CLEAN.partition("\n")[2], "no header such as event_id,x_start"),
    ],
)
def test_what_cannot_be_read_for_sure_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"a\.csv: .*{message}"):
        read(tmp_path / "a.csv", text)


def test_a_misspelt_column_does_not_pass_in_silence(tmp_path):
    read(tmp_path / "a.csv", CLEAN.replace("t0", "time"))
    (notice,) = SegmentFile(tmp_path / "a.csv").table.notices()
    assert "'time'" in notice


@given(
    st.lists(st.lists(st.floats(0, 1e4), min_size=8, max_size=8), max_size=4),
    st.permutations(range(9)),
    st.sampled_from([",.", ";,", ";.", "\t.", "\t,", " .", "|."]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
)
def test_numbers_survive_any_dialect(tmp_path_factory, rows, order, marks, newline, encoding):
    delimiter, point = marks
    cells = [[str(n), *(f"{v:.17e}".replace(".", point) for v in r)] for n, r in enumerate(rows)]
    lines = (delimiter.join(line[n] for n in order) for line in (HEADER.split(","), *cells))
    found = read(tmp_path_factory.getbasetemp() / "any.csv", newline.join(lines).encode(encoding))
    columns = np.column_stack([found[name] for name in ("start", "end", "energy", "t0")])
    assert (columns.tolist(), found["event"].tolist()) == (rows, list(range(len(rows))))
