import bz2
import json
import tarfile

import numpy as np
import pytest

from tests.support import QUICK, run_in_process, simulation
from tred_stages import read_summary
from tred_stages.errors import InputError
from tred_stages.formats.segments import SegmentFile


def deposits(count):
    """Rows of t, q, x, y, z, σ_L, σ_T, and their info."""
    data = np.tile([2000.0, -9000, -100, 20, 30, 0.5, 0.25], (count, 1))
    data[:, 1] -= np.arange(count)
    return data, np.tile([3, 13, 0, 0], (count, 1))


@pytest.mark.parametrize("count", [4, 7, 9])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_npz_either_way_round_without_earlier_copies(tmp_path, count, turn):
    data, info = deposits(count)
    info[1, 2] = 1
    arrays = {"depo_data": turn(data), "depo_info": turn(info)}
    np.savez(tmp_path / "d.npz", **{f"{k}_{n}": v for n in (10, 2) for k, v in arrays.items()})
    file = SegmentFile(tmp_path / "d.npz")
    found = file.read(1, len(file) - 1)
    kept = [9000, *range(9002, 9000 + count)]
    assert found["electrons"].tolist() == (kept * 2)[1:-1]
    assert found["event"].tolist() == [2] * (count - 2) + [10] * (count - 2)
    assert found["start"][0].tolist() == found["end"][0].tolist() == [-10, 2, 3]
    names = ("t0", "sigma_long", "sigma_tran", "traj_id", "pdg", "energy")
    assert [found[name][0] for name in names] == [2, 0.05, 0.025, 3, 13, 0]


def write_tar(path, arrays, folder=""):
    with tarfile.open(
        path, f"w:{path.suffix[1:].removeprefix('tar')}", format=tarfile.GNU_FORMAT
    ) as tar:
        for name, array in arrays.items():
            np.save(path.with_name("member.npy"), array)
            tar.add(path.with_name("member.npy"), f"{folder}{name}.npy")
    return path


EVENTS = {
    f"depo_{kind}_{n}": array
    for n in (3, 1)
    for kind, array in zip(("data", "info"), deposits(n + 1), strict=True)
}


@pytest.mark.parametrize(
    ("ending", "folder"), [("", ""), (".gz", "./"), (".bz2", ""), (".xz", "d/")]
)
def test_a_tar_archive_gives_what_its_arrays_give_as_npz(tmp_path, ending, folder):
    np.savez(tmp_path / "d.npz", **EVENTS)
    ours, theirs = map(
        SegmentFile, (write_tar(tmp_path / f"d.tar{ending}", EVENTS, folder), tmp_path / "d.npz")
    )
    assert (ours.stem, len(ours)) == ("d", 6)
    np.testing.assert_equal(ours.read(0, 6), theirs.read(0, 6))


@pytest.mark.parametrize(("ending", "length"), [("", 600), ("", 2300), ("", 2560), (".gz", -9)])
def test_a_truncated_tar_archive_is_refused(tmp_path, ending, length):
    path = write_tar(tmp_path / f"d.tar{ending}", EVENTS)
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(InputError, match="truncated"):
        SegmentFile(path)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        (1, np.nan, "'q' is not a finite number"),
        (1, 5, "'q' is positive among negative ones"),
        (3, np.inf, "'y' is not a finite number"),
        (5, 500, "'sigma_long' is past the limit of 1 cm"),
    ],
)
def test_a_bad_deposit_is_named_by_its_row_in_the_file(tmp_path, column, value, message):
    data, info = deposits(5)
    info[0, 2], data[3, column] = 1, value
    np.savez(tmp_path / "d.npz", depo_data_6=data, depo_info_6=info)
    with pytest.raises(InputError, match=f"{message} in row 3 of 'depo_data_6'"):
        list(SegmentFile(tmp_path / "d.npz").slices())


POINT = {"t": 2000, "x": -100, "y": 20, "z": 30}


@pytest.mark.parametrize(
    ("fields", "expected", "notices"),
    [
        ({"n": 9000, "q": 0.3, "s": 1.0}, [9000, 0, 0], 0),
        ({"n": -9000}, [9000, 0, 0], 0),
        ({"n": 0, "q": 0.3, "s": 1.0}, [np.nan, 0.3, 3], 0),
        ({"q": 0.3}, [np.nan, 0.3, 2.1], 1),
    ],
)
def test_json_gives_electrons_or_energy(tmp_path, fields, expected, notices):
    (tmp_path / "d.json").write_text(json.dumps({"depos": [POINT | fields]}))
    file = SegmentFile(tmp_path / "d.json")
    found = file.read(0, 1)
    np.testing.assert_allclose([found[n][0] for n in ("electrons", "energy", "dedx")], expected)
    assert (found["start"].tolist(), found["t0"].tolist()) == ([[-10, 2, 3]], [2])
    assert len(file.table.notices()) == notices


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (json.dumps({"depos": [POINT | {"n": 1}, POINT]}), "'n' is missing .* in row 1"),
        (json.dumps({"depos": [POINT | {"n": 1, "x": "1"}]}), "'x' is missing or not a finite"),
        (json.dumps({"depos": [POINT | {"q": -1}]}), "'q' is negative in row 0"),
        ('{"depos": [{"t": 1', "truncated"),
        ('{"Store": {}}', "no list 'depos'"),
        ('{"a":' * 100_000, "nested too deeply"),
    ],
    ids=range(6),
)
def test_bad_json_is_refused(tmp_path, text, message):
    (tmp_path / "d.json").write_text(text)
    with pytest.raises(InputError, match=message):
        list(SegmentFile(tmp_path / "d.json").slices())


def test_electrons_skip_recombination_and_results_drop_both_suffixes(tmp_path):
    path = tmp_path / "x.json.bz2"
    path.write_bytes(bz2.compress(json.dumps({"depos": [POINT | {"n": 30_000}]}).encode()))
    run_in_process(QUICK, {"inputs": path, "output": tmp_path / "out"})
    summary = read_summary(tmp_path / "out" / "x")
    survival = np.exp(-5.13 / 0.15964525 / 2200)
    assert summary["electrons"]["arrived"] == pytest.approx(30_000 * survival)
    assert summary["electrons"]["recombined"] == 0
    assert summary["hits"] == len(simulation(QUICK).run(path).hits) > 0


def test_real_deposits(data):
    (found,) = SegmentFile(data / "wirecell/muon-depos.npz").slices()
    charge = np.load(data / "wirecell/muon-depos.npz")["depo_data_0"][1]
    assert found["electrons"].tolist() == (-charge).tolist()
    path = data / "wirecell/g4tuple-qsn-v1-fixed.json.bz2"
    (found,) = SegmentFile(path).slices()
    assert (len(found["row"]), found["electrons"][0]) == (9647, 3380)
    assert found["start"][0] == pytest.approx([107.42, -23.175, 58.1284])
