"""edep-sim's own ROOT file, read into the tables that larnd-sim's `dumpTree.py` makes of it."""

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
from tred_stages.formats.edepsim import root_tables as tables
from tred_stages.formats.edepsim.root_records import (
    Spills,
    VolumeSegments,
    decode_entry,
    decode_spill_map,
    decode_unsplit_entry,
)
from tred_stages.formats.table import Table

_TREE, _VOLUMES, _SEGMENTS = "EDepSimEvents", "SegmentDetectors.first", "SegmentDetectors.second"
_UNSPLIT = "SegmentDetectors"  # in files of ROOT 6.12, one branch holds volumes and segments
_SPILL_MAP, _SPILL_PERIOD, _GENIE = "event_spill_map", "spillPeriod_s", "DetSimPassThru/gRooTracker"
_MEMBERS = (
    *("TObject", "Contrib", "PrimaryId", "EnergyDeposit", "SecondaryDeposit", "TrackLength"),
    *("Start", "Stop"),
)
_LEAST_SEGMENT_BYTES = 162
_BYTES_AT_ONCE = 2**25
_EVENTS_PER_RUN = 10**6  # an interaction's number is RunId times this, plus EventId


@dataclass(frozen=True)
class _Index:
    """What one pass over the file finds, entry by entry."""

    events: NDArray[np.int64]
    interactions: NDArray[np.int64] | None  # None for a file of one run and no spills
    repeats: int  # entries that have the number of an earlier one
    rows: NDArray[np.int64]  # segments before each entry, then all
    tracks: NDArray[np.int64]  # trajectories before each entry that has segments
    vertices: NDArray[np.int64]  # vertices before each such entry
    volumes: Counter[str]  # segments by sensitive volume


class RootTable(Table):
    """The segments of all sensitive volumes in an edep-sim file."""

    kind = "edep-sim output (ROOT)"
    fixed_units = True
    names = tuple(tables.SEGMENT.names or ())

    def __init__(self, path: Path, converter: bool = False) -> None:
        """With `converter`, dE/dx and the events' and vertices' numbers are DUNE's converter's."""
        super().__init__(path)
        self._converter = converter
        with self._tree() as tree:
            folder = tree.file.root_directory
            self._split = _SEGMENTS in tree
            self._bytes = int(tree[_SEGMENTS if self._split else _UNSPLIT].uncompressed_bytes)
            self._genie, self._spill_period = _GENIE in folder, None
            if _SPILL_PERIOD in folder:
                self._spill_period = folder[_SPILL_PERIOD].member("fVal") * 1e6
            # ROOT describes only the classes that it has written, so a file may lack this one.
            described = tree.file.streamer_named("TG4HitSegment")
            members = _MEMBERS if described is None else tuple(e.name for e in described.elements)
        if members != _MEMBERS:
            raise InputError(
                f"{path}: its TG4HitSegment has the members {', '.join(members)}, from another "
                "version of edep-sim; convert the file to HDF5 with larnd-sim's dumpTree.py"
            )

    def __len__(self) -> int:
        return int(self._index.rows[-1])

    def as_converted(self) -> RootTable:
        """This file with the conventions of DUNE's converter."""
        return RootTable(self.path, converter=True)

    def estimated_rows(self) -> int:
        """Roughly the number of segments, found without a pass over the file."""
        return self._bytes // _LEAST_SEGMENT_BYTES

    def read(self, start: int, stop: int) -> NDArray[np.void]:
        """The rows from `start` to `stop`, as a structured array."""
        index = self._index
        if start >= stop:
            return np.zeros(0, tables.SEGMENT)
        first = int(np.searchsorted(index.rows, start, "right")) - 1
        last = int(np.searchsorted(index.rows, stop, "left"))
        with self._tree() as tree:
            rows = np.concatenate([entry.segments() for entry in self._entries(tree, first, last)])
        rows = rows[start - index.rows[first] : stop - index.rows[first]]
        rows["segment_id"] = np.arange(start, stop)
        return rows

    def beside(self, name: str) -> Iterator[NDArray[np.void]]:
        """The table `vertices` or `trajectories`, in one slice for each entry of the tree."""
        if name in ("vertices", "trajectories"):
            yield np.zeros(0, tables.VERTEX if name == "vertices" else tables.TRAJECTORY)
            more = tables.RAW_TRAJECTORIES if name == "trajectories" else ()
            with self._tree() as tree:
                for entry in self._entries(tree, 0, len(self._index.events), *more):
                    yield getattr(entry, name)()

    def notices(self) -> list[str]:
        """What the user should know about how the file is read."""
        index, found = self._index, []
        if len(index.volumes) > 1:
            listed = ", ".join(f"{name} ({n:,})" for name, n in index.volumes.most_common(6))
            found.append(
                f"segments of all {len(index.volumes)} sensitive volumes are read: {listed}"
            )
        if index.repeats:
            found.append(
                f"{index.repeats:,} entries repeat a RunId and EventId, as after hadd; they are "
                "numbered as if they were of later runs"
            )
        if self._genie:
            found.append("GENIE's record is not read, so packets.h5 has no mc_hdr and no mc_stack")
        return found

    def place(self, row: int) -> str:
        """A row's place in the file, as a message to the user names it."""
        entry = int(np.searchsorted(self._index.rows, row, "right")) - 1
        return f"row {row} (segment {row - self._index.rows[entry]} of entry {entry})"

    @cached_property
    def _index(self) -> _Index:
        by_volume: Counter[str] = Counter()
        sizes = [(0, 0, 0)]
        counted = ("Trajectories.TrackId", "Primaries.InteractionNumber")
        with self._tree() as tree:
            runs, events = (tree[n].array(library="np").tolist() for n in ("RunId", "EventId"))
            spills = _spills(tree.file.root_directory)
            for branches in self._branches(tree, 0, len(events), counted, ()):
                volumes = zip(*self._volumes(branches), strict=True)
                counts = {name: len(segments.energy) for name, segments in volumes}
                by_volume.update(counts)
                rows = sum(counts.values())
                tracks, vertices = (len(branches[name]) * (rows > 0) for name in counted)
                sizes.append((rows, tracks, vertices))
        numbers = _numbers(self.path, runs, events, spills, self._converter)
        rows_before, tracks_before, vertices_before = np.cumsum(sizes, axis=0).T
        return _Index(*numbers, rows_before, tracks_before, vertices_before, +by_volume)

    def _entries(self, tree: Any, first: int, last: int, *more: str) -> Iterator[tables.Entry]:
        """The entries from `first` to `last` that have segments."""
        index = self._index
        read = self._branches(tree, first, last, tables.PLAIN, (*tables.RAW, *more))
        for n, branches in enumerate(read, first):
            if index.rows[n + 1] > index.rows[n]:
                yield tables.Entry(
                    branches,
                    self._volumes(branches)[1],
                    int(index.events[n]),
                    None if index.interactions is None else int(index.interactions[n]),
                    int(index.tracks[n]),
                    int(index.vertices[n]),
                    self._spill_period,
                    self._converter,
                )

    def _volumes(self, branches: dict[str, Any]) -> tuple[list[str], list[VolumeSegments]]:
        """The names of an entry's sensitive volumes, and the segments in each."""
        if not self._split:
            return decode_unsplit_entry(branches[_UNSPLIT])
        names = list(branches[_VOLUMES])
        return names, decode_entry(branches[_SEGMENTS], len(names))

    def _branches(
        self, tree: Any, first: int, last: int, plain: tuple[str, ...], raw: tuple[str, ...]
    ) -> Iterator[dict[str, Any]]:
        """For each entry, its segments and the `plain` and `raw` branches, the latter as bytes."""
        import uproot

        plain = (_VOLUMES, *plain) if self._split else plain
        raw = (_SEGMENTS if self._split else _UNSPLIT, *raw)
        kinds = dict.fromkeys(plain) | dict.fromkeys(raw, uproot.AsJagged(uproot.AsDtype("u1")))
        size = sum(tree[name].uncompressed_bytes for name in kinds)
        step = max(1, tree.num_entries * _BYTES_AT_ONCE // max(1, size))
        for entry in range(first, last, step):
            span = {"entry_start": entry, "entry_stop": min(entry + step, last), "library": "np"}
            arrays = [tree[name].array(kind, **span) for name, kind in kinds.items()]
            for values in zip(*arrays, strict=True):
                yield dict(zip(kinds, values, strict=True))

    @contextmanager
    def _tree(self) -> Iterator[Any]:
        import uproot

        try:
            with self.path.open("rb") as stream, uproot.open(stream, array_cache=None) as file:
                if file.file.fEND > self.path.stat().st_size:
                    raise ValueError(f"it should have {file.file.fEND:,} bytes")
                if _TREE not in file or _UNSPLIT not in file[_TREE]:
                    _refuse_qpix(self.path, file)
                    holds = ", ".join(file.keys(cycle=False)[:12]) or "nothing"
                    raise InputError(
                        f"{self.path}: no tree '{_TREE}' with a branch '{_UNSPLIT}', so not "
                        f"edep-sim's output; it holds {holds}"
                    )
                yield file[_TREE]
        except InputError, MemoryError:
            raise
        except Exception as error:  # Damage surfaces as whatever uproot or a codec raises.
            cause = str(error).strip().partition("\n")[0] or type(error).__name__
            raise InputError(
                f"{self.path}: not a whole ROOT file of edep-sim: truncated or damaged ({cause})"
            ) from None


def _refuse_qpix(path: Path, file: Any) -> None:
    """Refuse the output of Q-Pix's own Geant4 program, with the way to a CSV."""
    for name, kind in file.classnames(cycle=False).items():
        if kind == "TTree" and {"hit_start_x", "hit_energy_deposit"} <= set(file[name].keys()):
            raise InputError(
                f"{path}: is the output of Q-Pix's Geant4 program, which is not read. Make a CSV "
                f"of its tree '{name}' with one row for each hit, and the columns event_id "
                "(event), x_start, y_start, z_start, x_end, y_end and z_end in cm (hit_start_x and "
                "so on, with x and z swapped, as the drift is along x here), dE in MeV "
                "(hit_energy_deposit) and t0 in µs (hit_start_t / 1000)"
            )


def _spills(folder: Any) -> Spills | None:
    """The spill map. `hadd` keeps that of each file, under one name."""
    names = [name for name in folder.keys(recursive=False) if name.startswith(f"{_SPILL_MAP};")]
    found: Spills = {}
    for name in sorted(names, key=lambda name: folder.key(name).fCycle):
        chunk, _ = folder.key(name).get_uncompressed_chunk_cursor()
        own, later = decode_spill_map(chunk.raw_data), 0
        if not set(own.values()).isdisjoint(found.values()):  # Unrelated spills stay apart.
            later = (max(found.values()) // _EVENTS_PER_RUN + 1) * _EVENTS_PER_RUN
        found |= {interaction: spill + later for interaction, spill in own.items()}
    return found if names else None


def _numbers(
    path: Path, runs: list[int], events: list[int], spills: Spills | None, converter: bool
) -> tuple[NDArray[np.int64], NDArray[np.int64] | None, int]:
    """Each entry's event and interaction numbers, and the count of repeats, for `_Index`."""
    several = converter or spills is not None or len(set(runs)) > 1
    numbers = np.array(runs, np.int64) * _EVENTS_PER_RUN * several + np.array(events, np.int64)
    later = (int(np.ptp(numbers)) // _EVENTS_PER_RUN + 1) * _EVENTS_PER_RUN if runs else 0
    seen: Counter[int] = Counter()
    for entry, number in enumerate(numbers.tolist()):
        numbers[entry] += seen[number] * later
        seen[number] += 1
    repeats = len(numbers) - len(seen)
    if spills is None:
        return numbers, numbers if several else None, repeats
    if repeats:
        raise InputError(
            f"{path}: {repeats:,} entries repeat a RunId and EventId, so '{_SPILL_MAP}' cannot "
            "tell their spills; give the files that were joined one by one"
        )
    found = []
    for entry, (run, event) in enumerate(zip(runs, events, strict=True)):
        if (spill := spills.get((run, event), spills.get((event,)))) is None:
            raise InputError(
                f"{path}: '{_SPILL_MAP}' gives no spill to entry {entry}, which has RunId {run} "
                f"and EventId {event}"
            )
        found.append(spill)
    return np.array(found, np.int64), numbers, 0
