"""The table of hits, and `hits.h5`. No torch here."""

import json
from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from operator import itemgetter
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.model import Detector
from tred_stages.detector.pixels import hit_order, pixel_centres
from tred_stages.errors import InputError
from tred_stages.files.writing import replacing
from tred_stages.results.folder import append, opened, provenance, result_folder
from tred_stages.results.pixels.labels import LABEL

FORMAT_VERSION = 1
_SLICE_HITS = 10**6

HIT = np.dtype(
    [
        ("event_id", "i8"),
        ("tpc", "i4"),
        ("iy", "i4"),
        ("iz", "i4"),
        ("y", "f8"),
        ("z", "f8"),
        ("t", "f8"),
        ("charge", "f4"),
        ("adc", "i4"),
    ]
)
UNITS = {"y": "cm", "z": "cm", "t": "µs", "charge": "electrons", "adc": "counts"}

# The table `truth` has a row for each pair of a hit and a segment that contributed to it. `hit` is
# a row of the hits, and `row` is a row of the input.
SOURCE = np.dtype(
    [("hit", "i8"), ("row", "i8"), ("segment_id", "i8"), ("electrons", "f4"), ("fraction", "f4")]
)

# The fields that a readout gives; the others follow from the detector.
MEASURED = ("event_id", "tpc", "iy", "iz", "t", "charge", "adc")


def hit_table(columns: Mapping[str, NDArray[Any]], detector: Detector) -> NDArray[np.void]:
    """A readout's columns as a sorted table, with the pixels' centres."""
    order = hit_order(columns)
    table = np.zeros(len(order), HIT)
    for name in MEASURED:
        table[name] = columns[name][order]
    table["y"], table["z"] = pixel_centres(detector, table["tpc"], table["iy"], table["iz"]).T
    return table


def truth_table(columns: Mapping[str, NDArray[Any]], first_hit: int) -> NDArray[np.void]:
    """A shard's columns of truth as a table. `first_hit` is the row of the shard's first hit."""
    table = np.zeros(len(columns["hit"]), SOURCE)
    for name, values in columns.items():
        table[name] = values
    table["hit"] += first_hit
    return table


def write_hits(
    path: Path,
    hits: Iterable[NDArray[np.void]],
    truth: Iterable[NDArray[np.void]] | None,
    summary: Mapping[str, Any],
    labels: Iterable[NDArray[np.void]] | None = None,
) -> None:
    """Write consecutive tables as `hits.h5`, with the summary's provenance and `starts`."""
    streams = ("hits", HIT, hits), ("truth", SOURCE, truth), ("labels", LABEL, labels)
    attributes = provenance(summary) | {"units": json.dumps(UNITS)}
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        for name, kind, tables in streams:
            if tables is not None:
                rows = file.create_dataset(name, (0,), kind, maxshape=(None,), chunks=(4096,))
                for table in tables:
                    append(rows, table)
        if "starts" in summary:
            file["starts"] = summary["starts"]
        for holder in (file, file["hits"]):
            holder.attrs.update(attributes, format_version=FORMAT_VERSION)


def read_hits(folder: Path | str) -> NDArray[np.void]:
    """The hits in a result folder."""
    with _dataset(folder, "hits") as hits:
        return hits[:]


def read_truth(folder: Path | str) -> NDArray[np.void]:
    """The segments that made each hit, in a result folder made with `export.truth`."""
    with _dataset(folder, "truth") as truth:
        return truth[:]


def hit_slices(folder: Path) -> Iterator[NDArray[np.void]]:
    """The hits in a result folder, in slices of whole events and about a million hits."""
    with _dataset(folder, "hits") as hits:
        start = 0
        while start < len(hits):
            last = min(start + _SLICE_HITS, len(hits)) - 1
            stop = bisect_right(hits, hits[last]["event_id"], last, key=itemgetter("event_id"))
            yield hits[start:stop]
            start = stop


def event_hits(folder: Path, event: int) -> NDArray[np.void]:
    """The hits of one event in a result folder."""
    with _dataset(folder, "hits") as hits:
        start = bisect_left(hits, event, key=itemgetter("event_id"))
        return hits[start : bisect_right(hits, event, start, key=itemgetter("event_id"))]


@contextmanager
def hits_file(folder: Path | str) -> Iterator[h5py.File]:
    """The open `hits.h5` of a result folder."""
    path = result_folder(folder) / "hits.h5"
    if not path.exists() and path.with_name("frames.h5").exists():
        raise InputError(f"{folder}: holds the frames of a wire detector, and no hits")
    with opened(path, FORMAT_VERSION) as file:
        yield file


@contextmanager
def _dataset(folder: Path | str, name: str) -> Iterator[h5py.Dataset]:
    with hits_file(folder) as file:
        if name == "truth" and name not in file:
            advice = "run again with --set export.truth=true"
            raise InputError(f"{file.filename}: holds no truth; {advice}")
        yield file[name]
