"""`frames.h5`: the regions of wire channels that hold signal. No torch here.

With its tables of channels and noise filters, the file is all that is needed to render any window.
"""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.wires.digitiser import REGION_SAMPLES, Digitiser
from tred_stages.detector.wires.geometry import VIEWS, Wiring
from tred_stages.errors import InputError
from tred_stages.files.writing import replacing
from tred_stages.results.folder import append, opened, provenance, result_folder

FORMAT_VERSION = 2  # A file without droop says 1, because the first release renders it rightly.

REGION = np.dtype(
    [("event_id", "i8"), ("channel", "i8"), ("sample0", "i8"), ("adc", "u2", (REGION_SAMPLES,))]
)
DROOPING_REGION = np.dtype([*REGION.descr, ("sag", "f8")])
EVENT = np.dtype([(name, "i8") for name in ("event_id", "first_region", "regions")])
WIRE = np.dtype([("tpc", "i4"), ("plane", "i4"), ("wire", "i4"), ("channel", "i8")])
_UNITS = {"period": "µs", "gain": "counts per electron per sample", "adc": "counts"}
_SLICE_REGIONS = 2**17


@dataclass(frozen=True, eq=False)
class Frames:
    """The index of a `frames.h5`. Regions are read on demand."""

    path: Path
    events: NDArray[np.void]  # of type EVENT, ascending: those that left signal
    wires: NDArray[np.void]  # of type WIRE, by TPC, plane and wire
    digitiser: Digitiser
    seed: int
    stem: str
    shared: NDArray[np.int64] = field(default_factory=lambda: np.zeros((0, 2), np.int64))

    @property
    def anodes(self) -> list[int]:
        """The numbers of the anodes, ascending."""
        return np.union1d(self.digitiser.channels["anode"], self.shared[:, 0]).tolist()

    def on_anode(self, anode: int) -> NDArray[np.bool_]:
        """Which of the digitiser's channels have a wire on an anode. Split anodes share some."""
        table, others = self.digitiser.channels, self.shared[self.shared[:, 0] == anode, 1]
        return (table["anode"] == anode) | np.isin(table["channel"], others)

    def regions(self, event: int) -> Iterator[NDArray[np.void]]:
        """One event's regions, in slices of bounded size."""
        found = self.events[self.events["event_id"] == event]
        if len(found) == 0:
            raise InputError(f"{self.path}: event {event} is not in the input, or left no signal")
        first, count = int(found["first_region"][0]), int(found["regions"][0])
        with opened(self.path, FORMAT_VERSION) as file:
            for start in range(first, first + count, _SLICE_REGIONS):
                yield file["regions"][start : min(start + _SLICE_REGIONS, first + count)]


def region_type(digitiser: Digitiser) -> np.dtype[np.void]:
    """The fields of the regions that a digitiser gives."""
    return DROOPING_REGION if digitiser.droop else REGION


def region_table(columns: Mapping[str, NDArray[Any]]) -> NDArray[np.void]:
    """A readout's columns as a table."""
    table = np.zeros(len(columns["event_id"]), DROOPING_REGION if "sag" in columns else REGION)
    for name in table.dtype.names or ():
        table[name] = columns[name]
    return table


def wire_table(wiring: Wiring) -> NDArray[np.void]:
    """The channel of each wire that faces a drift volume."""
    plane, wire = np.nonzero(wiring.rows >= 0)
    table = np.zeros(len(wire), WIRE)
    table["tpc"], table["plane"] = np.divmod(plane, len(VIEWS))
    table["wire"], table["channel"] = wire, wiring.channel[wiring.rows[plane, wire]]
    return table


def write_frames(
    path: Path,
    tables: Iterable[NDArray[np.void]],
    wiring: Wiring,
    digitiser: Digitiser,
    stem: str,
    summary: Mapping[str, Any],
) -> None:
    """Write tables of regions, in ascending order of event, with the summary's provenance."""
    attributes = {"units": _UNITS, "noise": {"seed": summary["settings"]["seed"], "stem": stem}}
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs.update({name: json.dumps(value) for name, value in attributes.items()})
        file.attrs.update({name: getattr(digitiser, name) for name in ("period", "bits", "gain")})
        file.attrs.update(provenance(summary), format_version=1)
        if digitiser.droop:
            file.attrs.update(droop=digitiser.droop, format_version=FORMAT_VERSION)
        file["channels"], file["noise_filters"] = digitiser.channels, digitiser.filters
        file["wires"] = wire_table(wiring)
        if len(wiring.shared):
            file["shared_channels"] = wiring.shared
        dtype = region_type(digitiser)
        regions = file.create_dataset("regions", (0,), dtype, maxshape=(None,), chunks=(1024,))
        counts: dict[int, int] = {}
        for table in tables:
            append(regions, table)
            for event, count in zip(*np.unique(table["event_id"], return_counts=True), strict=True):
                counts[int(event)] = counts.get(int(event), 0) + int(count)
        events = np.zeros(len(counts), EVENT)
        events["event_id"], events["regions"] = list(counts), list(counts.values())
        events["first_region"] = events["regions"].cumsum() - events["regions"]
        file["events"] = events


def read_frames(folder: Path | str) -> Frames:
    """The index of the frames in a result folder."""
    path = result_folder(folder) / "frames.h5"
    if not path.exists() and path.with_name("hits.h5").exists():
        raise InputError(f"{folder}: holds the hits of a pixel detector, and no frames")
    with opened(path, FORMAT_VERSION) as file:
        digitiser = Digitiser(
            float(file.attrs["period"]),
            int(file.attrs["bits"]),
            float(file.attrs["gain"]),
            file["channels"][:],
            file["noise_filters"][:],
            float(file.attrs.get("droop", 0)) or None,
        )
        more = json.loads(file.attrs["noise"])
        if "shared_channels" in file:
            more["shared"] = file["shared_channels"][:]
        return Frames(path, file["events"][:], file["wires"][:], digitiser, **more)
