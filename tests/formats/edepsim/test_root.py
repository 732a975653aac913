import struct

import h5py
import numpy as np
import pytest
import uproot

from tests.support import QUICK, simulation
from tred_stages.cli.inspection.kinds import describe
from tred_stages.errors import InputError
from tred_stages.formats.census import Census
from tred_stages.formats.edepsim import root, root_tables
from tred_stages.formats.edepsim.root_records import (
    decode_entry,
    decode_spill_map,
    decode_unsplit_entry,
)
from tred_stages.formats.hits.reader import read_hit_file
from tred_stages.formats.segments import SegmentFile
from tred_stages.settings.load import load_settings

CONVERTER = load_settings({"transport.dune_converter": True})
OBJECT = struct.pack(">HII", 1, 0, 0x0200_0000)


def counted(version, body):
    return struct.pack(">IH", 0x4000_0000 | (len(body) + 2), version) + body


def lorentz(x, y, z, t):
    vector = counted(3, OBJECT + struct.pack(">3d", x, y, z))
    return counted(4, OBJECT + vector + struct.pack(">d", t))


def volume(segments):
    """(contributors, primary, energy, start, stop) as ROOT writes them, member by member."""
    data = struct.pack(">I", len(segments))
    if not segments:
        return data
    tracks, primaries, energies, starts, stops = zip(*segments, strict=True)
    data += OBJECT * len(segments)
    data += counted(9, b"".join(np.array([len(t), *t], ">i4").tobytes() for t in tracks))
    data += np.array(primaries, ">i4").tobytes() + np.array([energies] * 3, ">f4").tobytes()
    return data + b"".join(lorentz(*point) for point in (*starts, *stops))


def entry(*volumes):
    return np.frombuffer(counted(0x4009, b"\0\1" + b"".join(map(volume, volumes))), np.uint8)


FIRST = [([4, 8, 9], 0, 1.5, (1, 2, 3, 4), (5, 6, 7, 8)), ([], 2, 2.5, (0,) * 4, (9,) * 4)]
LAST = [([7], 0, 3.5, (-1, -2, -3, -4), (0,) * 4)]


def test_an_entry_with_several_volumes_and_contributors():
    first, empty, last = decode_entry(entry(FIRST, [], LAST), 3)
    assert (first.tracks(), empty.tracks(), last.tracks()) == ([4, 2], [], [7])
    assert (first.energy.tolist(), last.energy.tolist()) == ([1.5, 2.5], [3.5])
    assert first.stop.tolist() == [[5, 6, 7, 8], [9] * 4]
    assert last.start.tolist() == [[-1, -2, -3, -4]]


@pytest.mark.parametrize(("data", "volumes"), [(entry(FIRST, LAST), 1), (entry(FIRST)[:-1], 1)])
def test_an_entry_of_another_layout_is_never_misread(data, volumes):
    with pytest.raises(ValueError, match=r"do not fill|smaller than"):
        decode_entry(data, volumes)


@pytest.mark.parametrize("span", [(0, 13_396), (2100, 3900), (2107, 2108), (13_396, 13_396)])
def test_the_root_file_is_its_hdf5_twin_bit_for_bit_but_for_dedx(data, span):
    ours, twin = (SegmentFile(data / f"segments/muons_2025.{kind}") for kind in ("root", "h5"))
    assert len(ours) == len(twin)
    np.testing.assert_equal(ours.read(*span) | {"dedx": 0}, twin.read(*span) | {"dedx": 0})
    converted = ours.selected(CONVERTER).read(*span)
    np.testing.assert_equal(converted["dedx"], twin.read(*span)["dedx"])
    assert ours.table.notices() == []


@pytest.mark.parametrize(
    ("name", "config", "escaping", "warned"),
    [
        ("muons_2025.root", {}, 0.700, False),
        ("muons_2025.root", "larnd-sim-2024", 0.668, True),
        ("muons_2025.root", "larnd-sim-today", 0.668, True),
        ("muons_2025.h5", {}, 0.668, True),
    ],
)
def test_merged_steps_recombine_over_their_whole_path(data, name, config, escaping, warned):
    file = SegmentFile(data / "segments" / name).selected(load_settings(config))
    rows, census = file.read(0, len(file)), Census()
    birks = 0.8 / (1 + 0.0486 * rows["dedx"] / 0.69)
    assert np.average(birks, weights=rows["energy"]) == pytest.approx(escaping, abs=5e-4)
    census.add(rows)
    assert any("TrackLength" in text for text in census.dedx_notices(False)) == warned


def test_a_file_of_root_6_12_is_read(data):
    file = SegmentFile(data / "segments/singlecube_2021.root")
    rows = file.read(0, len(file))
    assert (len(np.unique(rows["event"])), len(file)) == (100, 3111)
    assert rows["energy"].sum() == pytest.approx(6885.3, abs=0.05)
    assert set(rows["pdg"]) == {-11, 11, 13, 22}
    assert len(table(file, "vertices")) == 100


def test_segments_that_are_written_object_by_object():
    def whole(tracks, primary, energy, start, stop):
        contributors = counted(9, np.array([len(tracks), *tracks], ">i4").tobytes())
        members = struct.pack(">i3f", primary, energy, 0, 2 * energy)
        return counted(1, OBJECT + contributors + members + lorentz(*start) + lorentz(*stop))

    volumes = b"\1a\0\0\0\2" + b"".join(whole(*each) for each in FIRST) + b"\1b\0\0\0\0"
    data = np.frombuffer(counted(9, b"\0\0\0\2" + volumes), np.uint8)
    names, (first, empty) = decode_unsplit_entry(data)
    assert (names, first.tracks(), empty.tracks()) == (["a", "b"], [4, 2], [])
    assert (first.path.tolist(), first.stop.tolist()) == ([3, 5], [[5, 6, 7, 8], [9] * 4])
    with pytest.raises(ValueError, match="smaller than"):
        decode_unsplit_entry(data[:-9])


def test_a_file_without_segments_has_no_rows(data, monkeypatch):
    # ROOT then leaves out the description of their class too.
    described = uproot.ReadOnlyFile.streamer_named

    def without_segments(file, name, *more):
        return None if name == "TG4HitSegment" else described(file, name, *more)

    monkeypatch.setattr(uproot.ReadOnlyFile, "streamer_named", without_segments)
    monkeypatch.setattr(root, "decode_unsplit_entry", lambda data: ([], []))
    file = SegmentFile(data / "segments/singlecube_2021.root")
    with pytest.warns(UserWarning, match="no rows"):
        assert len(simulation(QUICK).run(file.path).hits) == 0
    assert len(table(file, "trajectories")) == 0


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("segments/qpix_muon.root", "Q-Pix's Geant4.*Make a CSV"),
        ("measured/evd_2021.h5", "old event-display format.*make a CSV"),
    ],
)
@pytest.mark.parametrize("read", [SegmentFile, describe, read_hit_file])
def test_a_known_file_without_a_reader_is_named(data, name, cause, read):
    with pytest.raises(InputError, match=cause):
        read(data / name)


def test_a_truncated_or_damaged_file_is_refused(data, tmp_path):
    whole = (data / "segments/muons_2025.root").read_bytes()
    middle = len(whole) // 2
    holed = whole[:50_000] + bytes(middle) + whole[50_000 + middle :]
    for content in (whole[:20], whole[:middle], whole[:-10], holed):
        (tmp_path / "a.root").write_bytes(content)
        with pytest.raises(InputError, match=r"a\.root: .*truncated or damaged"):
            list(SegmentFile(tmp_path / "a.root").slices())


def test_another_root_file_is_refused(tmp_path):
    with uproot.recreate(tmp_path / "a.root") as file:
        file["note"] = "text"
    with pytest.raises(InputError, match=r"no tree 'EDepSimEvents'.*it holds note"):
        SegmentFile(tmp_path / "a.root")


def table(file, name):
    return np.concatenate(
        list(file.own_slices() if name == "segments" else file.table.beside(name))
    )


@pytest.mark.parametrize("name", ["segments", "trajectories", "vertices"])
def test_the_tables_are_the_converters(data, name):
    ours = table(SegmentFile(data / "segments/muons_2025.root").selected(CONVERTER), name)
    with h5py.File(data / "segments/muons_2025.h5") as file:
        theirs = file[name][:]
    for field in ours.dtype.names if name == "segments" else theirs.dtype.names:
        if field == "vertex_id":  # This twin's converter counts them from 0 in each event.
            assert (ours[field] == ours["event_id"]).all()
            continue
        # The converter sums a path in float32.
        error = 1e-5 if field == "dist_travel" else 2e-7 * (ours[field].dtype.kind == "f")
        np.testing.assert_allclose(
            ours[field], theirs[field], error, 1e-7 * bool(error), True, field
        )


# What ROOT wrote for a TMap of two pairs of TObjString.
SPILL_MAP = bytes.fromhex(
    "4000009800030001000000000000000000000000024000002dffffffff544f626a537472696e6700"
    "4000001a0001000100000000000000000d31303030303030303037203132400000198000005c4000"
    "00110001000100000000000000000431303031400000188000005c40000010000100010000000000"
    "00000003372030400000198000005c400000110001000100000000000000000431303030"
)


def test_the_spill_map_is_decoded():
    found = decode_spill_map(np.frombuffer(SPILL_MAP, np.uint8))
    assert found == {(7, 0): 1000, (1_000_000_007, 12): 1001}


@pytest.fixture
def renumbered(data, monkeypatch):
    """The real file of ten entries, with other numbers and a spill map."""
    array = uproot.TBranch.array

    def file(runs, events, spills=None):
        given = {"RunId": np.array(runs, np.int32), "EventId": np.array(events, np.int32)}

        def read(branch, *args, **options):
            return given[branch.name] if branch.name in given else array(branch, *args, **options)

        monkeypatch.setattr(uproot.TBranch, "array", read)
        monkeypatch.setattr(root, "_spills", lambda folder: spills)
        return SegmentFile(data / "segments/muons_2025.root")

    return file


FIVE = [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("runs", "events", "numbers", "notices"),
    [
        ([7] * 10, range(10), list(range(10)), 0),
        ([3] * 5 + [10**9] * 5, FIVE * 2, [run + n for run in (3e6, 1e15) for n in FIVE], 0),
        ([7] * 10, FIVE * 2, [run + n for run in (0, 1e6) for n in FIVE], 1),
    ],
    ids=["one run", "two runs", "one run twice"],
)
def test_entries_stay_events_of_their_own(renumbered, runs, events, numbers, notices):
    file = renumbered(runs, events)
    assert file.events.numbers.tolist() == table(file, "vertices")["event_id"].tolist() == numbers
    assert len(file.table.notices()) == notices


def test_the_converters_numbers_hold_the_run_even_if_there_is_only_one(renumbered):
    file = renumbered([7] * 10, range(10))
    assert file.events.numbers[0] == 0
    file, numbers = file.selected(CONVERTER), list(range(7_000_000, 7_000_010))
    assert file.events.numbers.tolist() == table(file, "vertices")["vertex_id"].tolist() == numbers


def test_the_interactions_of_a_spill_are_one_event(renumbered):
    spills = {(2, n): 1000 + n // 4 for n in range(10)}
    file = renumbered([2] * 10, range(10), spills)
    for name in ("segments", "trajectories", "vertices"):
        pairs = np.unique(table(file, name)[["event_id", "vertex_id", "file_vertex_id"]])
        assert pairs.tolist() == [(1000 + n // 4, 2_000_000 + n, n) for n in range(10)]
    with pytest.raises(InputError, match="no spill to entry 9, which has RunId 2 and EventId 10"):
        len(renumbered([2] * 10, [*range(9), 10], spills))
    with pytest.raises(InputError, match="5 entries repeat"):
        len(renumbered([2] * 10, FIVE * 2, spills))


def test_a_track_belongs_to_the_vertex_of_its_primary():
    def particles(*tracks):
        n, names = len(tracks), counted(9, b"\2e-" * len(tracks))
        numbers = np.array(tracks, ">i4").tobytes()
        return (
            struct.pack(">I", n) + OBJECT * n + numbers + names + numbers + lorentz(0, 0, 0, 1) * n
        )

    raw = {
        "Primaries.Position": lorentz(10, 20, 30, 2.4e9 + 5e3) * 2,
        "Primaries.Particles": counted(0x4009, b"\0\1" + particles(0, 1) + particles(2)),
    }
    tracks = {"TrackId": [0, 1, 2, 4, 7], "ParentId": [-1, -1, -1, 1, 2], "PDGCode": FIVE}
    branches = {name: np.frombuffer(data, np.uint8) for name, data in raw.items()}
    branches |= {f"Trajectories.{name}": np.array(values) for name, values in tracks.items()}
    found = root_tables.Entry(branches, decode_entry(entry(FIRST, LAST), 2), 9, None, 50, 6, 1.2e6)
    rows = found.segments()[["vertex_id", "file_vertex_id", "file_traj_id", "pdg_id"]]
    assert rows.tolist() == [(0, 6, 53, 3), (1, 7, 52, 2), (1, 7, 54, 4)]
    assert found.vertices().tolist() == [(9, n, 6 + n, 1, 2, 3, 2.4e6 + 5, 2.4e6) for n in (0, 1)]
