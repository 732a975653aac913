import gzip

import h5py
import numpy as np
import pytest

from tests.support import DATA
from tred_stages.cli.inspection.kinds import describe
from tred_stages.errors import InputError
from tred_stages.formats.hits.reader import read_hit_file
from tred_stages.results.hits import FORMAT_VERSION, HIT

PLAIN = "event_id,y,z,t,charge\n3,0.2217,-0.6651,12.5,16000\n4,1.1085,0.2217,80.25,-300\n"
measured = pytest.mark.skipif(not (DATA / "measured").exists(), reason="needs ../shared/data")


def written(tmp_path, content):
    path = tmp_path / "hits.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        gzip.compress(PLAIN.encode()),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        "Run 7\n\n" + PLAIN.replace(",", ";").replace(".", ","),
        PLAIN.replace("event_id,y,z,t,charge", "Event ID,Y [cm],Z (cm),T [µs],Charge [electrons]"),
    ],
    ids=["plain", "gzip", "utf-16", "semicolons", "headings"],
)
def test_a_csv_is_read_as_people_save_it(tmp_path, content):
    file = read_hit_file(written(tmp_path, content))
    assert np.array([file.event, file.y, file.z, file.t, file.charge]).T.tolist() == [
        [3, 0.2217, -0.6651, 12.5, 16000],
        [4, 1.1085, 0.2217, 80.25, -300],
    ]
    facts = describe(file.path)
    assert (facts.kind, facts.lines["t"]) == ("hits (CSV)", "12.5 to 80.25 µs")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("charge", "q", "no column 'charge'"),
        ("y,", "y [mm],", "must be in cm"),
        ("80.25", "nan", r"'t' is not a finite number in row 1 \(line 3\)"),
        (PLAIN, "a,b\n1,2\n", "not a file of hits"),
        (PLAIN, "", "empty"),
    ],
)
def test_a_bad_csv_is_refused_with_its_cause(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=cause):
        read_hit_file(written(tmp_path, PLAIN.replace(old, new)))


@pytest.mark.parametrize(
    ("header", "cause"),
    [("event_id,y,z,t,Q", "no column 'charge'"), ("event_id,y,z,t,dE", "no field 'x_start'")],
)
def test_inspect_tells_hits_that_lack_a_column_from_segments(tmp_path, header, cause):
    with pytest.raises(InputError, match=cause):
        describe(written(tmp_path, f"{header}\n1,2,3,4,5\n"))


def test_our_own_hits_are_read_up_to_todays_version(tmp_path):
    def of_version(version):
        with h5py.File(tmp_path / "hits.h5", "w") as file:
            file["hits"], file.attrs["format_version"] = np.zeros(3, HIT), version
        return read_hit_file(tmp_path)

    assert len(of_version(FORMAT_VERSION).t) == 3
    with pytest.raises(InputError, match="newer tred-stages"):
        of_version(FORMAT_VERSION + 1)


def flow_file(path, name, rows, links):
    """Two events, of which only the first has a trigger."""
    with h5py.File(path, "w") as file:
        file[f"{name}/data"] = np.rec.fromarrays(list(rows.values()), names=list(rows))
        file["charge/events/data"] = np.rec.fromarrays([[7, 9], [900, 5e3]], names="id,ts_start")
        file["combined/t0/data"] = np.rec.fromarrays([[5e3, 800], [0, 1]], names="ts,type")
        file["charge/events/ref/combined/t0/ref"] = [[0, 1], [1, 0]]
        file[f"charge/events/ref/{name}/ref"] = links
    return path


def test_module0_flow_is_turned_into_our_axes_and_units(tmp_path):
    rows = {"px": [20.0, 30], "py": [-50.0, 0], "ts": [5e3, 900], "q": [60.0, 8], "iogroup": [2, 1]}
    file = read_hit_file(flow_file(tmp_path / "a.h5", "charge/hits", rows, [[0, 1], [1, 0]]))
    columns = file.event, file.timed, file.tpc, file.y, file.z, file.t, file.charge
    assert np.array(columns).T.tolist() == [[9, 0, 1, -5, 2, 2, 15000], [7, 1, 0, 0, 3, 12, 2000]]


def test_ndlar_flow_gives_each_hits_anode_and_counts_rows_that_are_no_hits(tmp_path):
    rows = {"x": [62.3, 47.9, 3.1, 5, 5], "y": [1, 1, 1, np.nan, 1], "z": [2.0] * 5}
    rows |= {"t_drift": [100.0, 1000, 0, 9, 9], "Q": [9.5] * 5, "io_group": [1, 1, 2, 2, 2]}
    links = [[0, 0], [0, 1], [1, 2], [1, 3]]
    file = read_hit_file(flow_file(tmp_path / "a.h5", "charge/calib_prompt_hits", rows, links))
    assert file.anode == pytest.approx([63.9, 63.9, 3.1])
    assert (file.t.tolist(), file.charge[0], file.left_out) == ([12, 102, 2], 9500, 2)
    assert len(describe(file.path).warnings) == 2
    with pytest.raises(InputError, match="points to rows"):
        read_hit_file(flow_file(file.path, "charge/calib_prompt_hits", rows, [[0, 5]]))


@measured
@pytest.mark.parametrize(
    ("name", "kind", "hits", "untimed"),
    [("2x2_flow.h5", "ndlar_flow", 15297, 19), ("singlecube_flow.h5", "module0_flow", 5072, 109)],
)
def test_real_flow_files_are_described(name, kind, hits, untimed):
    facts = describe(DATA / "measured" / name)
    assert (facts.kind, facts.lines["hits"]) == (f"hits ({kind})", f"{hits:,} rows")
    assert f"{untimed} have no start time" in facts.lines["events"]
