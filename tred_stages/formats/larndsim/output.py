"""The hits in a file that larnd-sim wrote."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.formats.edepsim.hdf5 import open_hdf5
from tred_stages.formats.larndsim.layout import ADDRESS
from tred_stages.formats.larndsim.packets import format_of
from tred_stages.formats.segments import SLICE_ROWS, SegmentFile

LARND_HIT = np.dtype([("event_id", "i8"), ("address", ADDRESS), ("timestamp", "i8"), ("adc", "i4")])


def read_larnd_hits(file: SegmentFile) -> NDArray[np.void]:
    """The hit packets in a file of larnd-sim's, with the event of each."""
    parts = [np.zeros(0, LARND_HIT)]
    row_events = None
    with open_hdf5(file.path) as source:
        packets, sources = source["packets"], source.get("mc_packets_assn")
        names = (sources.dtype.names or ()) if isinstance(sources, h5py.Dataset) else ()
        if not {"event_ids", "track_ids"} & set(names) or len(sources) != len(packets):
            raise InputError(f"{file.path}: no 'mc_packets_assn' gives each packet its event")
        # Old files name only the rows of the segments behind a packet.
        if "event_ids" not in names:
            row_events = np.concatenate([rows["event"] for rows in file.slices()])
        for first in range(0, len(packets), SLICE_ROWS):
            span = slice(first, first + SLICE_ROWS)
            rows = packets[span]
            is_hit = rows["packet_type"] == format_of(source).data_type
            rows, behind = rows[is_hit], sources[span][is_hit]
            hits = np.zeros(len(rows), LARND_HIT)
            hits["address"] = rows[["io_group", "io_channel", "chip_id", "channel_id"]]
            hits["timestamp"], hits["adc"] = rows["timestamp"], rows["dataword"]
            if row_events is None:
                hits["event_id"] = behind["event_ids"].ravel()
            else:
                hits["event_id"] = np.take(row_events, behind["track_ids"].max(1), mode="clip")
            parts.append(hits)
    return np.concatenate(parts)


def read_larnd_constants(path: Path) -> dict[str, Any]:
    """The constants that a file of larnd-sim's was simulated with, under its own names."""
    with open_hdf5(path) as source:
        return dict(source["configs"].attrs) if "configs" in source else {}
