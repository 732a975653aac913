"""`frames.h5`: the regions of wire channels that hold signal, and their truth. No torch here.

With its tables of channels and noise filters, the file is all that is needed to render any window.
"""

import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.wires.digitiser import REGION_SAMPLES, CoherentNoise, Digitiser
from tred_stages.detector.wires.geometry import VIEWS, Wiring
from tred_stages.errors import InputError
from tred_stages.files.writing import replacing
from tred_stages.formats.segments import SegmentArrays
from tred_stages.resolve import WireSetup
from tred_stages.results.folder import append, opened, provenance, result_folder

# A file states the oldest version whose readers render it rightly: 1, or 2 with droop, or 3 with
# coherent noise.
FORMAT_VERSION = 3

REGION = np.dtype(
    [("event_id", "i8"), ("channel", "i8"), ("sample0", "i8"), ("adc", "u2", (REGION_SAMPLES,))]
)
DROOPING_REGION = np.dtype([*REGION.descr, ("sag", "f8")])
EVENT = np.dtype([(name, "i8") for name in ("event_id", "first_region", "regions")])
WIRE = np.dtype([("tpc", "i4"), ("plane", "i4"), ("wire", "i4"), ("channel", "i8")])
_CELL = ("event_id", "channel", "sample", "row", "segment_id")
TRUTH = np.dtype([*((name, "i8") for name in _CELL), ("electrons", "f4")])
TRUTH_EVENT = np.dtype([(name, "i8") for name in ("event_id", "first", "count")])
PARTICLE = ("traj_id", "vertex_id", "pdg")  # Within an event, these tell particles apart.
SEGMENT = np.dtype([(name, "i8") for name in ("row", *PARTICLE)])
_UNITS = {"period": "µs", "gain": "counts per electron per sample", "adc": "counts"}
_SLICE_ROWS = {"regions": 2**17, "truth": 2**20}
_TRUTH_STORAGE = {"chunks": (2**14,), "compression": "gzip", "compression_opts": 1, "shuffle": True}

Table = NDArray[np.void]


@dataclass(frozen=True, eq=False)
class Frames:
    """The index of a `frames.h5`, or of a result in memory. Regions are read on demand."""

    path: Path  # for a result in memory, only its name in messages
    events: Table  # of type EVENT, ascending: those that left signal
    wires: Table  # of type WIRE, by TPC, plane and wire
    digitiser: Digitiser
    seed: int
    stem: str
    shared: NDArray[np.int64] = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    truth_events: Table | None = None  # of type TRUTH_EVENT, if there is truth
    held: Mapping[str, Table] | None = None  # in memory: the file's long tables, by name

    @property
    def anodes(self) -> list[int]:
        """The numbers of the anodes, ascending."""
        return np.union1d(self.digitiser.channels["anode"], self.shared[:, 0]).tolist()

    def on_anode(self, anode: int) -> NDArray[np.bool_]:
        """Which of the digitiser's channels have a wire on an anode. Split anodes share some."""
        table, others = self.digitiser.channels, self.shared[self.shared[:, 0] == anode, 1]
        return (table["anode"] == anode) | np.isin(table["channel"], others)

    def regions(self, event: int) -> Iterator[Table]:
        """One event's regions, in slices of bounded size."""
        found = self.events[self.events["event_id"] == event]
        if len(found) == 0:
            raise InputError(f"{self.path}: event {event} is not in the input, or left no signal")
        return self._slices("regions", int(found["first_region"][0]), int(found["regions"][0]))

    def truth(self, event: int) -> Iterator[Table]:
        """One event's rows of the table `truth`, in slices of bounded size."""
        index = self._truth_index()
        for _, first, count in index[index["event_id"] == event].tolist():
            yield from self._slices("truth", first, count)

    def whole(self, name: str) -> Table:
        """All of the table `truth`, or of the `segments` that it names."""
        self._truth_index()
        with self._tables() as tables:
            return tables[name][:]

    def _truth_index(self) -> Table:
        if self.truth_events is None:
            raise InputError(f"{self.path}: holds no truth; run again with export.truth=true")
        return self.truth_events

    def _slices(self, name: str, first: int, count: int) -> Iterator[Table]:
        with self._tables() as tables:
            for start in range(first, first + count, _SLICE_ROWS[name]):
                yield tables[name][start : min(start + _SLICE_ROWS[name], first + count)]

    def _tables(self) -> AbstractContextManager[Any]:
        return opened(self.path, FORMAT_VERSION) if self.held is None else nullcontext(self.held)


def region_type(digitiser: Digitiser) -> np.dtype[np.void]:
    """The fields of the regions that a digitiser gives."""
    return DROOPING_REGION if digitiser.droop else REGION


def joined(parts: Sequence[Mapping[str, NDArray[Any]]], dtype: np.dtype[np.void]) -> Table:
    """The columns of `parts` as one table, by ascending event and otherwise in their order."""
    table = np.empty(sum(len(part["event_id"]) for part in parts), dtype)
    for name in dtype.names if parts and dtype.names else ():
        np.concatenate([part[name] for part in parts], out=table[name], casting="unsafe")
    event = table["event_id"]
    return table.take(np.argsort(event, kind="stable")) if (event[1:] < event[:-1]).any() else table


def wire_table(wiring: Wiring) -> Table:
    """The channel of each wire that faces a drift volume."""
    plane, wire = np.nonzero(wiring.rows >= 0)
    table = np.zeros(len(wire), WIRE)
    table["tpc"], table["plane"] = np.divmod(plane, len(VIEWS))
    table["wire"], table["channel"] = wire, wiring.channel[wiring.rows[plane, wire]]
    return table


def held_frames(
    tables: Mapping[str, Table],
    slices: Iterable[SegmentArrays],
    setup: WireSetup,
    stem: str,
) -> Frames:
    """The frames of `regions` and any `truth` in memory. `slices` hold the input's rows."""
    events = _index(event_counts(tables["regions"]["event_id"]), EVENT)
    wiring = setup.detector.wiring
    about = wire_table(wiring), setup.digitiser, setup.settings.seed, stem, wiring.shared
    frames = Frames(Path("the result"), events, *about, held=dict(tables))
    if (truth := tables.get("truth")) is None:
        return frames
    held = {**tables, "segments": _segment_table([_rows_named(truth)], slices)}
    return replace(
        frames, truth_events=_index(event_counts(truth["event_id"]), TRUTH_EVENT), held=held
    )


def write_frames(
    path: Path,
    tables: Iterable[Table],
    wiring: Wiring,
    digitiser: Digitiser,
    stem: str,
    summary: Mapping[str, Any],
    truth: tuple[Iterable[Table], Iterable[SegmentArrays]] | None = None,
) -> None:
    """Write tables of regions, in ascending order of event, with the summary's provenance.

    `truth` holds tables of truth in that order too, and the input's rows in slices.
    """
    attributes = {"units": _UNITS, "noise": {"seed": summary["settings"]["seed"], "stem": stem}}
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs.update({name: json.dumps(value) for name, value in attributes.items()})
        file.attrs.update({name: getattr(digitiser, name) for name in ("period", "bits", "gain")})
        file.attrs.update(provenance(summary), format_version=1)
        if "starts" in summary:
            file["starts"] = summary["starts"]
        if digitiser.droop:
            file.attrs.update(droop=digitiser.droop, format_version=2)
        if digitiser.coherent:
            file.attrs.update(format_version=3)
            file["coherent_groups"] = digitiser.coherent.channels
            file["coherent_filters"] = digitiser.coherent.filters
        file["channels"], file["noise_filters"] = digitiser.channels, digitiser.filters
        file["wires"] = wire_table(wiring)
        if len(wiring.shared):
            file["shared_channels"] = wiring.shared
        dtype = region_type(digitiser)
        regions = file.create_dataset("regions", (0,), dtype, maxshape=(None,), chunks=(1024,))
        counts: Counter[int] = Counter()
        for table in tables:
            append(regions, table)
            counts.update(event_counts(table["event_id"]))
        file["events"] = _index(counts, EVENT)
        if truth is not None:
            _write_truth(file, *truth)


def _write_truth(file: h5py.File, tables: Iterable[Table], slices: Iterable[SegmentArrays]) -> None:
    truth = file.create_dataset("truth", (0,), TRUTH, maxshape=(None,), **_TRUTH_STORAGE)
    counts: Counter[int] = Counter()
    rows = []
    for table in tables:
        append(truth, table)
        counts.update(event_counts(table["event_id"]))
        rows.append(_rows_named(table))
    file["truth_events"] = _index(counts, TRUTH_EVENT)
    file["segments"] = _segment_table(rows, slices)


def event_counts(event: NDArray[np.int64]) -> Counter[int]:
    """How many times each event stands in a sorted column of events."""
    firsts = np.flatnonzero(np.r_[True, event[1:] != event[:-1]][: len(event)])
    counts = np.diff(firsts, append=len(event))
    return Counter(dict(zip(event[firsts].tolist(), counts.tolist(), strict=True)))


def _index(counts: Counter[int], dtype: np.dtype[np.void]) -> Table:
    """Each event with its first row and its number of rows, in the three fields of `dtype`."""
    sizes = np.array(list(counts.values()), np.int64)
    return np.array(list(zip(counts, sizes.cumsum() - sizes, sizes, strict=True)), dtype)


def _rows_named(truth: Table) -> NDArray[np.int64]:
    """The input's rows that a table of truth names. A row may stand more than once."""
    row = truth["row"]
    return np.r_[row[:1], row[1:][row[1:] != row[:-1]]]


def _segment_table(named: list[NDArray[np.int64]], slices: Iterable[SegmentArrays]) -> Table:
    """The particle of each of the `named` rows of an input, by ascending row."""
    rows = np.unique(np.concatenate([np.zeros(0, np.int64), *named]))
    table = np.zeros(len(rows), SEGMENT)
    table["row"] = rows
    for part in slices if len(rows) else ():
        place = np.searchsorted(rows, part["row"]).clip(max=len(rows) - 1)
        wanted = rows[place] == part["row"]
        for name in PARTICLE:
            table[name][place[wanted]] = part[name][wanted]
    return table


def read_frames(folder: Path | str) -> Frames:
    """The index of the frames in a result folder."""
    path = result_folder(folder) / "frames.h5"
    if not path.exists() and path.with_name("hits.h5").exists():
        raise InputError(f"{folder}: holds the hits of a pixel detector, and no frames")
    with opened(path, FORMAT_VERSION) as file:
        coherent = None
        if "coherent_groups" in file:
            coherent = CoherentNoise(file["coherent_groups"][:], file["coherent_filters"][:])
        digitiser = Digitiser(
            float(file.attrs["period"]),
            int(file.attrs["bits"]),
            float(file.attrs["gain"]),
            file["channels"][:],
            file["noise_filters"][:],
            float(file.attrs.get("droop", 0)) or None,
            coherent,
        )
        more = json.loads(file.attrs["noise"])
        if "shared_channels" in file:
            more["shared"] = file["shared_channels"][:]
        if "truth_events" in file:
            more["truth_events"] = file["truth_events"][:]
        return Frames(path, file["events"][:], file["wires"][:], digitiser, **more)
