"""The records of edep-sim's ROOT file that uproot unpacks but does not decode.

ROOT writes a vector of objects member by member: all of the first member, then all of the second.
ROOT 6.12 wrote the segments object by object. A record of another layout raises ValueError.
"""

import struct
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

_BYTE_COUNT, _MEMBERWISE = 0x4000_0000, 0x4000  # ROOT's flags in a length, and in a version
_NEW_CLASS = 0xFFFF_FFFF  # the tag before the first object of a class, which its name follows
_OBJECT = np.dtype("V10")  # the members of TObject
_HEADER = np.dtype("V16")  # a length and a version, then the members of TObject
_LORENTZ = np.dtype([("size", ">u4"), ("headers", "V28"), ("xyzt", ">f8", 4)])
_VECTOR = np.dtype([("size", ">u4"), ("headers", "V12"), ("xyz", ">f8", 3)])
_POINT_MEMBERS = (_OBJECT, _LORENTZ, _VECTOR, np.dtype(">i4"), np.dtype(">i4"))
# The members of a segment that follow its contributors, where it is written as one object.
_SEGMENT_END = np.dtype(
    [
        ("primary", ">i4"),
        *((name, ">f4") for name in ("energy", "secondary", "path")),
        *((name, _LORENTZ) for name in ("start", "stop")),
    ]
)
_SEGMENT_HEAD_BYTES = 18  # its version, TObject, and the header of its contributors

Bytes = NDArray[np.uint8]
Spills = dict[tuple[int, ...], int]  # by RunId and EventId; in old files by EventId alone


class _Cursor:
    """A reader that moves through the bytes of one record."""

    def __init__(self, data: Bytes) -> None:
        self.data, self.at = data, 0

    def take(self, dtype: Any, count: int = 1) -> NDArray[Any]:
        values = np.frombuffer(self.data, dtype, count, self.at)
        self.at += values.nbytes
        return values

    def count(self) -> int:
        return int(self.take(">u4")[0])

    def text(self) -> str:
        return self.take("u1", int(self.take("u1")[0])).tobytes().decode()

    def memberwise(self) -> None:
        """Pass the header of an entry's vectors."""
        _, version, class_version = struct.unpack(">IHH", self.take("V8").tobytes())
        if not version & _MEMBERWISE:
            raise ValueError("its objects are not written member by member")
        if class_version == 0:
            self.count()  # A checksum stands in for the version.

    def block(self, count: int) -> Bytes:
        """The bytes of one member of `count` objects, where that member varies in length."""
        return self.take("u1", self.count() ^ _BYTE_COUNT)[2:] if count else self.data[:0]

    def end(self, what: str) -> None:
        if self.at != len(self.data):
            raise ValueError(f"the {what} do not fill their entry")


def _values(vectors: NDArray[np.void]) -> NDArray[np.float64]:
    if (vectors["size"] != _BYTE_COUNT | (vectors.itemsize - 4)).any():
        raise ValueError("positions or momenta are not where they should be")
    return vectors["xyzt" if vectors.dtype == _LORENTZ else "xyz"]


def decode_four_vectors(data: Bytes) -> NDArray[np.float64]:
    """The four-vectors [n, 4] in one entry of a branch of TLorentzVector."""
    return _values(np.frombuffer(data, _LORENTZ))


@dataclass(frozen=True)
class VolumeSegments:
    """The segments of one event in one sensitive volume, as views of the file's bytes."""

    contributors: NDArray[np.int32]  # for each segment a count, then that many track numbers
    primary: NDArray[np.int32]
    energy: NDArray[np.float32]  # MeV
    path: NDArray[np.float32]  # mm, over which the energy was lost: edep-sim's TrackLength
    start: NDArray[np.float64]  # [n, 4] mm and ns
    stop: NDArray[np.float64]

    def tracks(self) -> list[int]:
        """Each segment's first contributor, or its primary if it has none."""
        words, at, tracks = self.contributors.tolist(), 0, []
        for primary in self.primary.tolist():
            tracks.append(words[at + 1] if words[at] else primary)
            at += 1 + words[at]
        if at != len(words):
            raise ValueError("the contributors do not fill their record")
        return tracks


def decode_entry(data: Bytes, volumes: int) -> list[VolumeSegments]:
    """The segments in one entry of their branch, volume by volume."""
    if volumes == 0:
        return []
    cursor, found = _Cursor(data), []
    cursor.memberwise()
    for _ in range(volumes):
        count = cursor.count()
        cursor.take(_OBJECT, count)
        contributors = np.frombuffer(cursor.block(count), ">i4")
        primary, energy = cursor.take(">i4", count), cursor.take(">f4", count)
        _, path = cursor.take(">f4", count), cursor.take(">f4", count)
        ends = _values(cursor.take(_LORENTZ, 2 * count))
        start, stop = ends[:count], ends[count:]
        found.append(VolumeSegments(contributors, primary, energy, path, start, stop))
    cursor.end("segments")
    return found


def decode_unsplit_entry(data: Bytes) -> tuple[list[str], list[VolumeSegments]]:
    """The volumes' names and segments in one entry of a branch that holds their whole map."""
    cursor, names, found = _Cursor(data), [], []
    _, version = struct.unpack(">IH", cursor.take("V6").tobytes())
    if version & _MEMBERWISE:
        raise ValueError("its map of volumes is not written object by object")
    for _ in range(cursor.count()):
        names.append(cursor.text())
        objects = [cursor.take("u1", cursor.count() ^ _BYTE_COUNT) for _ in range(cursor.count())]
        size = _SEGMENT_END.itemsize
        tracks = b"".join(each[_SEGMENT_HEAD_BYTES:-size].tobytes() for each in objects)
        rows = np.frombuffer(b"".join(each[-size:].tobytes() for each in objects), _SEGMENT_END)
        members = rows["primary"], rows["energy"], rows["path"]
        ends = _values(rows["start"]), _values(rows["stop"])
        found.append(VolumeSegments(np.frombuffer(tracks, ">i4"), *members, *ends))
    cursor.end("segments")
    return names, found


def decode_particles(data: Bytes, vertices: int) -> dict[int, int]:
    """By the track number of each primary particle, its vertex within the entry."""
    if vertices == 0:
        return {}
    cursor = _Cursor(data)
    found: dict[int, int] = {}
    cursor.memberwise()
    for vertex in range(vertices):
        count = cursor.count()
        cursor.take(_OBJECT, count)
        found |= dict.fromkeys(cursor.take(">i4", count).tolist(), vertex)
        cursor.block(count)  # their names
        cursor.take(">i4", count)
        _values(cursor.take(_LORENTZ, count))
    cursor.end("primary particles")
    return found


@dataclass(frozen=True)
class Points:
    """The points of all trajectories of one entry, one trajectory after another."""

    counts: NDArray[np.int64]  # per trajectory
    position: NDArray[np.float64]  # [n, 4] mm and ns
    momentum: NDArray[np.float64]  # [n, 3] MeV
    process: NDArray[np.int32]
    subprocess: NDArray[np.int32]


def decode_points(data: Bytes, trajectories: int) -> Points:
    """The points in one entry of their branch, which has at least one trajectory."""
    cursor, counts = _Cursor(data), np.zeros(trajectories, np.int64)
    members: list[list[Bytes]] = [[] for _ in _POINT_MEMBERS]
    cursor.memberwise()
    for number in range(trajectories):
        counts[number] = count = cursor.count()
        for parts, kind in zip(members, _POINT_MEMBERS, strict=True):
            parts.append(cursor.take(np.uint8, count * kind.itemsize))
    cursor.end("trajectories' points")
    _, position, momentum, *processes = (
        np.frombuffer(b"".join(parts), kind)
        for parts, kind in zip(members, _POINT_MEMBERS, strict=True)
    )
    return Points(counts, _values(position), _values(momentum), *processes)


def decode_spill_map(data: Bytes) -> Spills:
    """A TMap from texts such as "7 12" to texts such as "1001"."""
    cursor = _Cursor(data)

    def string() -> str:
        cursor.count()  # its length
        if cursor.count() == _NEW_CLASS and cursor.take("S11")[0] != b"TObjString":
            raise ValueError("event_spill_map holds other objects than strings")
        cursor.take(_HEADER)
        return cursor.text()

    cursor.take(_HEADER)
    cursor.text()  # its name
    found = {}
    for _ in range(cursor.count()):
        interaction = tuple(map(int, string().split()))
        found[interaction] = int(string())
    cursor.end("spills")
    return found
