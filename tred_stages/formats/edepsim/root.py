"""edep-sim's own ROOT file, in mm, ns and MeV.

uproot finds and unpacks the branch of segments, but does not decode it: ROOT writes it member by
member. The rows made from it are those of larnd-sim's `dumpTree.py`, with the same precision.
"""

from __future__ import annotations

import struct
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.formats.table import ENDS, Table

_TREE, _VOLUMES, _SEGMENTS = "EDepSimEvents", "SegmentDetectors.first", "SegmentDetectors.second"
_MEMBERS = (
    *("TObject", "Contrib", "PrimaryId", "EnergyDeposit", "SecondaryDeposit", "TrackLength"),
    *("Start", "Stop"),
)
_BYTE_COUNT, _MEMBERWISE = 0x4000_0000, 0x4000  # ROOT's flags in a length, and in a version
_OBJECT_BYTES = 10
_LORENTZ = np.dtype([("size", ">u4"), ("headers", "V28"), ("xyzt", ">f8", 4)])
_LEAST_SEGMENT_BYTES = 162
_BYTES_AT_ONCE = 2**25
_ROW = np.dtype(
    [(name, "i8") for name in ("event_id", "segment_id", "traj_id", "file_traj_id", "pdg_id")]
    + [(name, "f4") for name in (*ENDS, "x", "y", "z", "dx", "dE", "dEdx")]
    + [(name, "f8") for name in ("t0_start", "t0_end", "t0")]
)


@dataclass(frozen=True)
class VolumeSegments:
    """The segments of one event in one sensitive volume, as views of the file's bytes."""

    contributors: NDArray[np.int32]  # for each segment a count, then that many track numbers
    primary: NDArray[np.int32]
    energy: NDArray[np.float32]  # MeV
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


def decode_entry(data: NDArray[np.uint8], volumes: int) -> list[VolumeSegments]:
    """The segments in one entry of the branch, volume by volume."""
    at = 0

    def take(dtype: Any, count: int = 1) -> NDArray[Any]:
        nonlocal at
        values = np.frombuffer(data, dtype, count, at)
        at += values.nbytes
        return values

    if volumes == 0:
        return []
    _, version, class_version = struct.unpack(">IHH", take("V8").tobytes())
    if not version & _MEMBERWISE:
        raise ValueError("the segments are not written member by member")
    if class_version == 0:
        take(">u4")  # A checksum stands in for the version.
    found = []
    for _ in range(volumes):
        count = int(take(">u4")[0])
        take(f"V{_OBJECT_BYTES}", count)
        words = 0
        if count:
            size, _ = struct.unpack(">IH", take("V6").tobytes())
            words = ((size ^ _BYTE_COUNT) - 2) // 4
        contributors, primary, energy = take(">i4", words), take(">i4", count), take(">f4", count)
        take(">f4", 2 * count)
        ends = take(_LORENTZ, 2 * count)
        if (ends["size"] != _BYTE_COUNT | (_LORENTZ.itemsize - 4)).any():
            raise ValueError("the segments' ends are not where they should be")
        points = ends["xyzt"]
        found.append(VolumeSegments(contributors, primary, energy, points[:count], points[count:]))
    if at != len(data):
        raise ValueError("the segments do not fill their entry")
    return found


@dataclass(frozen=True)
class _Index:
    """What one pass over the file finds."""

    events: NDArray[np.int64]  # the EventId of each entry
    rows: NDArray[np.int64]  # segments before each entry, then all
    tracks: NDArray[np.int64]  # trajectories before each entry, then all
    volumes: Counter[str]  # segments by sensitive volume


class RootTable(Table):
    """The segments of all sensitive volumes in an edep-sim file."""

    kind = "edep-sim output (ROOT)"
    fixed_units = True
    names = tuple(_ROW.names or ())

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with self._tree() as tree:
            self._bytes = int(tree[_SEGMENTS].uncompressed_bytes)
            self._spills = "event_spill_map" in tree.file.root_directory
            members = tuple(e.name for e in tree.file.streamer_named("TG4HitSegment").elements)
        if members != _MEMBERS:
            raise InputError(
                f"{path}: its TG4HitSegment has the members {', '.join(members)}, from another "
                "version of edep-sim; convert the file to HDF5 with larnd-sim's dumpTree.py"
            )

    def __len__(self) -> int:
        return int(self._index.rows[-1])

    def estimated_rows(self) -> int:
        """About as many as there are, without a pass over the file."""
        return self._bytes // _LEAST_SEGMENT_BYTES

    def read(self, start: int, stop: int) -> NDArray[np.void]:
        """Those rows, as a structured array."""
        index = self._index
        if start >= stop:
            return np.zeros(0, _ROW)
        first = int(np.searchsorted(index.rows, start, "right")) - 1
        last = int(np.searchsorted(index.rows, stop, "left"))
        parts = []
        with self._tree() as tree:
            ids, pdgs = (
                tree[f"Trajectories.{name}"].array(entry_start=first, entry_stop=last, library="np")
                for name in ("TrackId", "PDGCode")
            )
            for n, volumes in enumerate(self._entries(tree, first, last)):
                for _, segments in volumes:
                    rows = _rows(segments, ids[n], pdgs[n], int(index.tracks[first + n]))
                    rows["event_id"] = index.events[first + n]
                    parts.append(rows)
        rows = np.concatenate(parts)[start - index.rows[first] : stop - index.rows[first]]
        rows["segment_id"] = np.arange(start, stop)
        return rows

    def notices(self) -> list[str]:
        """What the user should know about how the file is read."""
        index, found = self._index, []
        if len(index.volumes) > 1:
            listed = ", ".join(f"{name} ({n:,})" for name, n in index.volumes.most_common(6))
            found.append(
                f"segments of all {len(index.volumes)} sensitive volumes are read: {listed}"
            )
        if repeats := len(index.events) - len(np.unique(index.events)):
            found.append(f"{repeats:,} entries repeat an EventId, and are merged into its event")
        if self._spills:
            found.append(
                "'event_spill_map' is not read, so the interactions of a spill do not pile up; "
                "for that, give the HDF5 file in which an event is a spill"
            )
        return found

    def place(self, row: int) -> str:
        """Where a user finds a row."""
        entry = int(np.searchsorted(self._index.rows, row, "right")) - 1
        return f"row {row} (segment {row - self._index.rows[entry]} of entry {entry})"

    @cached_property
    def _index(self) -> _Index:
        by_volume: Counter[str] = Counter()
        rows = [0]
        with self._tree() as tree:
            events = tree["EventId"].array(library="np").astype(np.int64)
            tracks = [0, *map(len, tree["Trajectories.TrackId"].array(library="np"))]
            for volumes in self._entries(tree, 0, len(events)):
                counts = {name: len(segments.energy) for name, segments in volumes}
                by_volume.update(counts)
                rows.append(sum(counts.values()))
        return _Index(events, np.cumsum(rows), np.cumsum(tracks), +by_volume)

    def _entries(
        self, tree: Any, first: int, last: int
    ) -> Iterator[list[tuple[str, VolumeSegments]]]:
        import uproot

        raw = uproot.AsJagged(uproot.AsDtype("u1"))
        step = max(1, tree.num_entries * _BYTES_AT_ONCE // max(1, self._bytes))
        for entry in range(first, last, step):
            span = {"entry_start": entry, "entry_stop": min(entry + step, last), "library": "np"}
            entries = tree[_VOLUMES].array(**span), tree[_SEGMENTS].array(raw, **span)
            for names, data in zip(*entries, strict=True):
                yield list(zip(names, decode_entry(data, len(names)), strict=True))

    @contextmanager
    def _tree(self) -> Iterator[Any]:
        import uproot

        try:
            with self.path.open("rb") as stream, uproot.open(stream, array_cache=None) as file:
                if file.file.fEND > self.path.stat().st_size:
                    raise ValueError(f"it should have {file.file.fEND:,} bytes")
                if _TREE not in file or _SEGMENTS not in file[_TREE]:
                    holds = ", ".join(file.keys(cycle=False)[:12]) or "nothing"
                    raise InputError(
                        f"{self.path}: no tree '{_TREE}' with a branch '{_SEGMENTS}', so not "
                        f"edep-sim's output; it holds {holds}"
                    )
                yield file[_TREE]
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Damage surfaces as whatever uproot or a codec raises.
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            raise InputError(
                f"{self.path}: not a whole ROOT file of edep-sim: truncated or damaged ({cause})"
            ) from None


def _rows(
    segments: VolumeSegments, ids: NDArray[np.int32], pdgs: NDArray[np.int32], tracks_before: int
) -> NDArray[np.void]:
    """Rows in cm and µs, for an event whose trajectories have those `ids` and `pdgs`."""
    rows = np.zeros(len(segments.energy), _ROW)
    rows["traj_id"] = tracks = segments.tracks()
    numbers = {track: number for number, track in enumerate(ids.tolist())}
    number = np.array([numbers.get(track, -1) for track in tracks], np.int64)
    rows["file_traj_id"] = np.where(number < 0, -1, tracks_before + number)
    rows["pdg_id"] = np.append(pdgs, 0)[number]
    for end, points in (("start", segments.start), ("end", segments.stop)):
        for axis, values in zip("xyz", points.T, strict=False):
            rows[f"{axis}_{end}"] = values * 0.1
        rows[f"t0_{end}"] = points[:, 3] * 0.001
    for name in ("x", "y", "z", "t0"):
        rows[name] = (rows[f"{name}_start"] + rows[f"{name}_end"]) / 2
    steps = np.stack([rows[f"{axis}_end"] - rows[f"{axis}_start"] for axis in "xyz"])
    rows["dx"] = length = np.linalg.norm(steps.astype(np.float64), axis=0)
    rows["dE"] = segments.energy
    rows["dEdx"] = np.divide(segments.energy, length, out=np.zeros_like(length), where=length > 0)
    return rows
