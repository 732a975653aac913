"""The table of hits, and `hits.h5`. No torch here."""

from __future__ import annotations

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.model import Detector
from tred_stages.errors import InputError
from tred_stages.files import replacing

FORMAT_VERSION = 1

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

# The fields that a readout gives; the others follow from the detector.
MEASURED = ("event_id", "tpc", "iy", "iz", "t", "charge", "adc")


def hit_order(columns: Mapping[str, NDArray[Any]]) -> NDArray[np.intp]:
    """The order of hits in a table: by event, TPC, time and pixel."""
    return np.lexsort([columns[name] for name in ("iz", "iy", "t", "tpc", "event_id")])


def hit_table(columns: Mapping[str, NDArray[Any]], detector: Detector) -> NDArray[np.void]:
    """A readout's columns as a sorted table, with the pixels' centres."""
    order = hit_order(columns)
    table = np.zeros(len(order), HIT)
    for name in MEASURED:
        table[name] = columns[name][order]
    origin = np.array([plane.origin for plane in detector.planes])[table["tpc"]]
    pitch = np.array([plane.pitch for plane in detector.planes])[table["tpc"]]
    table["y"] = origin[:, 0] + (table["iy"] + 0.5) * pitch
    table["z"] = origin[:, 1] + (table["iz"] + 0.5) * pitch
    return table


def write_hits(path: Path, tables: Iterable[NDArray[np.void]], summary: Mapping[str, Any]) -> None:
    """Write consecutive tables as `hits.h5`, with the summary's provenance."""
    attributes = {name: json.dumps(summary[name]) for name in ("settings", "versions")}
    attributes |= {"units": json.dumps(UNITS), "key": summary["key"]}
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        hits = file.create_dataset("hits", (0,), HIT, maxshape=(None,), chunks=(4096,))
        for holder in (file, hits):
            holder.attrs.update(attributes, format_version=FORMAT_VERSION)
        for table in tables:
            hits.resize(len(hits) + len(table), axis=0)
            hits[len(hits) - len(table) :] = table


def read_hits(folder: Path | str) -> NDArray[np.void]:
    """The hits in a result folder."""
    path = Path(folder) / "hits.h5"
    try:
        with h5py.File(path, "r") as file:
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path}: written by a newer tred-stages; upgrade to read it")
            return np.asarray(file["hits"][:])
    except (OSError, KeyError):
        raise InputError(f"{path}: missing, or not a whole file of hits") from None


def hits_key(path: Path) -> str | None:
    """The key of the run that wrote a `hits.h5`, if there is a readable one."""
    try:
        with h5py.File(path, "r") as file:
            return str(file.attrs["key"])
    except (OSError, KeyError):
        return None
