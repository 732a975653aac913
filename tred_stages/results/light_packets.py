"""The light in `packets.h5`, as larnd-sim writes it and ndlar_flow reads it. No torch here."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.formats.larndsim.geometry import ChannelMap
from tred_stages.formats.larndsim.packets import SECOND
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import Setup
from tred_stages.results.light import LIGHT_FILE
from tred_stages.results.packets.copied import with_fields
from tred_stages.results.packets.schedule import Schedule, Triggers

LIGHT_DAT = np.dtype([("segment_id", "u4"), ("n_photons_det", "f4"), ("t0_det", "f4")])
_CHUNK_ROWS = 128
_SLICE_BYTES = 2**25
# With more channels than this, as in ND-LAr, `light_dat` is stored sparsely: where a block of
# segments gives a module no light, nothing is written. Those cells read as zeros, and so does their
# `segment_id`.
_MOST_DENSE_CHANNELS = 512


class PacketLight:
    """What a result folder's `light.h5` adds to its packets."""

    def __init__(self, folder: Path, setup: Setup, schedule: Schedule) -> None:
        self._path, self._system = folder / LIGHT_FILE, setup.light
        self._clock = clock = setup.settings.readout.clock
        with h5py.File(self._path, "r") as light:
            self._triggers = light["triggers"][:]
            self._rows = light["segments/row"][:] if "segments" in light else np.zeros(0, np.int64)
            self._photons = light["segments/photons"][:] if len(self._rows) else np.zeros(0)
        self._by_row = np.argsort(self._rows, kind="stable")
        self._rows = self._rows[self._by_row]
        shift = schedule.shift[schedule.place(self._triggers["event_id"])]
        # As for hits, an event is moved by whole cycles.
        self._times = self._triggers["t"] + np.rint(shift / clock) * clock

    def trigger_packets(self, channels: ChannelMap) -> Triggers | None:
        """The packets of threshold triggers: one for each io group of the triggered module.

        Returns None with the beam trigger, whose packets the stream has already.
        """
        if self._system.thresholds is None:
            return None
        modules = self._system.modules
        groups = [channels.groups[modules[number].tpcs[0]] for number in self._triggers["module"]]
        counts = [len(each) for each in groups]
        return Triggers(
            cycle=self._cycles().repeat(counts),
            event=self._triggers["event_id"].repeat(counts),
            io_group=np.array([group for each in groups for group in each], np.uint8),
        )

    def with_photons(
        self, segments: Iterable[NDArray[np.void]], source: SegmentFile
    ) -> Iterator[NDArray[np.void]]:
        """The slices of `source`'s segments, with the `n_photons` that each emits in the TPCs."""
        for own, rows in zip(segments, source.slices(), strict=True):
            entries, place = self._entries(rows["row"])
            photons = np.bincount(place, self._photons[entries], len(own))
            yield with_fields(own, {"n_photons": photons.astype(np.float32)})

    def write(self, file: h5py.File, source: SegmentFile, lead_seconds: int) -> None:
        """Add the light's three datasets to `packets.h5`.

        `lead_seconds` is the time by which all packets in the file have been delayed.
        """
        width = self._system.record_channels
        kind = [("op_channel", "i4", (width,)), ("ts_s", "f8"), ("ts_sync", "u8")]
        triggers = np.zeros(len(self._triggers), kind)
        triggers["op_channel"] = self._triggers["first_channel"][:, None] + np.arange(width)
        triggers["ts_s"] = self._times / SECOND + lead_seconds
        triggers["ts_sync"] = self._cycles() % round(SECOND / self._clock)
        file.create_dataset("light_trig", data=triggers, maxshape=(None,), compression=1)
        with h5py.File(self._path, "r") as light:
            light.copy("waveforms", file, "light_wvfm")
            self._write_means(file, light, source)

    def _cycles(self) -> NDArray[np.int64]:
        """The cycle in which each trigger falls. ndlar_flow takes the rest from `ts_s`."""
        return np.floor(self._times / self._clock + 1e-3).astype(np.int64)

    def _entries(self, rows: NDArray[np.int64]) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
        """Find some ascending `rows` of the input in the file's table `segments`.

        Returns the positions in that table, ascending, and for each position its index in `rows`.
        """
        if not len(rows):
            return np.zeros(0, np.intp), np.zeros(0, np.intp)
        first, stop = np.searchsorted(self._rows, [rows[0], rows[-1] + 1])
        entries = self._by_row[first:stop]
        order = np.argsort(entries)
        return entries[order], np.searchsorted(rows, self._rows[first:stop])[order]

    def _write_means(self, file: h5py.File, light: h5py.File, source: SegmentFile) -> None:
        """`light_dat`: a row for each of the file's `segments`, and a column for each channel."""
        channels = len(self._system.gain)
        width = (
            channels if channels <= _MOST_DENSE_CHANNELS else len(self._system.modules[0].channels)
        )
        table = file.create_dataset(
            "light_dat/light_dat_allmodules",
            (len(file["segments"]), channels),
            LIGHT_DAT,
            maxshape=(None, channels),
            chunks=(_CHUNK_ROWS, width),
            compression=1,
        )
        step = max(1, _SLICE_BYTES // (width * LIGHT_DAT.itemsize * _CHUNK_ROWS)) * _CHUNK_ROWS
        step, done = step if width == channels else _CHUNK_ROWS, 0
        for part in source.slices():
            for start in range(0, len(part["row"]), step):
                rows, ids = (part[name][start : start + step] for name in ("row", "segment_id"))
                for first, block in self._blocks(light, rows, width):
                    block["segment_id"] = ids[:, None]
                    table[done : done + len(rows), first : first + width] = block
                done += len(rows)

    def _blocks(
        self, light: h5py.File, rows: NDArray[np.int64], width: int
    ) -> Iterator[tuple[int, NDArray[np.void]]]:
        """The blocks of `light_dat`, `width` channels wide, that hold the light of `rows`."""
        entries, place = self._entries(rows)
        if not len(entries):
            if width == len(self._system.gain):
                yield 0, np.zeros((len(rows), width), LIGHT_DAT)
            return
        names = ("first_channel", "photoelectrons", "first_arrival")
        channel, means, arrivals = (_picked(light[f"segments/{name}"], entries) for name in names)
        per_tpc = self._system.channels_per_tpc
        for first in np.unique(channel // width * width).tolist():
            own = channel // width * width == first
            block = np.zeros((len(rows), width // per_tpc, per_tpc), LIGHT_DAT)
            cells = place[own], (channel[own] - first) // per_tpc
            block["n_photons_det"][cells] = means[own]
            if self._system.thresholds is not None:  # larnd-sim leaves it 0 with the beam trigger.
                block["t0_det"][cells] = arrivals[own]
            yield first, block.reshape(len(rows), width)


def _picked(dataset: h5py.Dataset, rows: NDArray[np.intp]) -> NDArray[Any]:
    """Some ascending rows of a dataset. Rows that lie close together are read at once."""
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > _CHUNK_ROWS) + 1)
    return np.concatenate([dataset[run[0] : run[-1] + 1][run - run[0]] for run in runs])
