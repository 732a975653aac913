import struct

import numpy as np
import pytest
import uproot

from tred_stages.errors import InputError
from tred_stages.formats.edepsim.root import decode_entry
from tred_stages.formats.segments import SegmentFile

OBJECT = struct.pack(">HII", 1, 0, 0x0200_0000)


def counted(version, body):
    return struct.pack(">IH", 0x4000_0000 | (len(body) + 2), version) + body


def volume(segments):
    """(contributors, primary, energy, start, stop) as ROOT writes them, member by member."""
    data = struct.pack(">I", len(segments))
    if not segments:
        return data
    tracks, primaries, energies, starts, stops = zip(*segments, strict=True)
    data += OBJECT * len(segments)
    data += counted(9, b"".join(np.array([len(t), *t], ">i4").tobytes() for t in tracks))
    data += np.array(primaries, ">i4").tobytes() + np.array([energies] * 3, ">f4").tobytes()
    for *xyz, t in (*starts, *stops):
        vector = counted(3, OBJECT + struct.pack(">3d", *xyz))
        data += counted(4, OBJECT + vector + struct.pack(">d", t))
    return data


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
def test_the_root_file_is_its_hdf5_twin_bit_for_bit(data, span):
    root, twin = (SegmentFile(data / f"segments/muons_2025.{kind}") for kind in ("root", "h5"))
    assert len(root) == len(twin)
    np.testing.assert_equal(root.read(*span), twin.read(*span))
    assert root.table.notices() == []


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
