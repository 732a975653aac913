"""Hits from a file of any format, which is told by its content."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError, refuse_newer
from tred_stages.files.reading import decode, first_bytes
from tred_stages.formats.csv import CsvRows
from tred_stages.formats.edepsim.hdf5 import open_hdf5
from tred_stages.formats.edepsim.root import RootTable
from tred_stages.formats.hits import flow
from tred_stages.formats.hits.event_display import refuse_event_display
from tred_stages.formats.hits.table import HitFile, read_fields, start_times

_MEASURES = ("y", "z", "t", "charge")
_LARGEST = 1e15  # the largest magnitude of any field's value
_NEWEST_VERSION = 1  # of `hits.h5`
_UNITS = {"event_id": "", "tpc": "", "y": "cm", "z": "cm", "t": "us", "charge": "electrons"}


class CsvHits(CsvRows):
    """A CSV file with one row for each hit."""

    kind, item, other_formats = "hits (CSV)", "hit", "HDF5"
    units, unused = _UNITS, ("x", "iy", "iz", "adc")
    required = tuple((name,) for name in ("event_id", *_MEASURES))


def read_hit_file(path: Path) -> HitFile:
    """The hits of ndlar_flow, module0_flow, a CSV, or our own `hits.h5` or its folder."""
    if (path / "hits.h5").is_file():
        path /= "hits.h5"
    if not first_bytes(path, 1):
        raise InputError(f"{path}: the file is empty (0 bytes)")
    if first_bytes(path, 5) == b"root\0":
        RootTable(path)  # This names the ROOT files that are not edep-sim's.
        raise InputError(f"{path}: holds edep-sim's segments, not hits; `run` makes hits of them")
    if not h5py.is_hdf5(path) and path.suffix.lower() not in (".h5", ".hdf5"):
        return _csv(CsvHits(path))
    with open_hdf5(path) as file:
        refuse_event_display(path, file)
        if flow.NDLAR_HITS in file:
            return flow.ndlar_flow_hits(path, file)
        if flow.MODULE0_HITS in file:
            return flow.module0_flow_hits(path, file)
        if "hits" in file:
            return _simulated(path, file)
    raise InputError(
        f"{path}: holds no hits: expected '{flow.NDLAR_HITS}' (ndlar_flow), "
        f"'{flow.MODULE0_HITS}' (module0_flow) or 'hits' (tred-stages)"
    )


def holds_hits(file: h5py.File) -> bool:
    """Whether `read_hit_file` would find hits in an HDF5 file."""
    return any(name in file for name in (flow.NDLAR_HITS, flow.MODULE0_HITS, "hits"))


def names_hits(path: Path) -> bool:
    """Whether a CSV begins like one of hits, and not like one of segments."""
    head = decode(first_bytes(path, 2**16)).lower()
    words = (set(re.findall("[a-z]+", line)) for line in head.splitlines())
    placed = any({"y", "z", "t"} <= each and "de" not in each for each in words)
    return (placed or "charge" in head) and not re.search(r"[xyz][\s_-]*start", head)


def _simulated(path: Path, file: h5py.File) -> HitFile:
    """The hits in our own `hits.h5`. The first release recorded its settings, but no detector."""
    refuse_newer(path, file.attrs.get("format_version", 0), _NEWEST_VERSION)
    rows = read_fields(file, "hits", "event_id", "tpc", *_MEASURES, optional="adc")
    if not all((np.abs(rows[name]) < _LARGEST).all() for name in _MEASURES):
        raise InputError(f"{path}: 'hits' holds a value that is not a finite number")
    settings, detector = (json.loads(file.attrs.get(n, "{}")) for n in ("settings", "detector"))
    readout = settings.get("readout", {})
    readouts = tuple(readout | tpc["electronics"] for tpc in detector.get("tpcs", ()))
    hits = _plain(path, "tred-stages results (HDF5), with no segments to simulate", rows, [])
    if "starts" in file:  # Earlier releases did not record when events start.
        starts = read_fields(file, "starts", "event_id", "t")
        hits = replace(hits, t=hits.t - start_times(starts, hits.event))
    return replace(hits, readouts=readouts or (readout,))


def _csv(table: CsvHits) -> HitFile:
    if missing := [name for (name,) in table.required if name not in table.names]:
        raise InputError(
            f"{table.path}: has no column '{missing[0]}'; hits need event_id, y, z, t and charge"
        )
    rows = table.read(0, len(table))
    for name in _MEASURES:
        table.refuse(~(np.abs(rows[name]) < _LARGEST), name, "is not a finite number")
    return _plain(table.path, table.kind, rows, table.notices())


def _plain(path: Path, kind: str, rows: NDArray[Any], notices: list[str]) -> HitFile:
    """The hits in rows that already have our names and units."""
    y, z, t, charge = (rows[name].astype(np.float64) for name in _MEASURES)
    names = rows.dtype.names or ()
    tpc, adc = (rows[name].astype(np.int64) if name in names else None for name in ("tpc", "adc"))
    event, timed = rows["event_id"].astype(np.int64), np.ones(len(rows), bool)
    return HitFile(path, kind, event, y, z, t, charge, timed, tpc, adc=adc, notices=tuple(notices))
