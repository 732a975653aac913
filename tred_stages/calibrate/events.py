"""Events with their reference waveforms, read from their files one at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from tred_stages.calibrate.compare import Reference
from tred_stages.calibrate.electrodes import electrodes_of
from tred_stages.errors import InputError
from tred_stages.formats.segments import SegmentFile
from tred_stages.formats.waveforms import WaveformFile, read_waveform_file
from tred_stages.resolve import Setup
from tred_stages.resolve.shards import event_rows
from tred_stages.sparse import Blocks
from tred_stages.sparse.ticks import BLOCK_TICKS
from tred_stages.transport.tables import Segments


@dataclass(frozen=True)
class Event:
    """The segments of one event, and the waveforms that they should induce."""

    name: str  # for messages
    segments: Segments
    reference: Reference


class EventFiles:
    """An input file, and a waveform file for each of some events. Building it checks them all."""

    def __init__(
        self, segments: Path, references: Sequence[Path], setup: Setup, device: torch.device
    ) -> None:
        self._file = SegmentFile(segments).selected(setup.settings)
        self._setup, self._device = setup, device
        self._electrodes = electrodes_of(setup.detector)
        self.stem = self._file.stem
        self._rows = {e: (start, stop) for e, _, start, stop in event_rows(self._file).T.tolist()}
        self._paths: dict[int, Path] = {}
        for path in references:
            event = self._event_of(path, self._read(path))
            if event in self._paths:
                raise InputError(
                    f"{path}: holds event {event}, as {self._paths[event]} does; give each once"
                )
            self._paths[event] = path

    @property
    def numbers(self) -> list[int]:
        """The events that have a reference."""
        return sorted(self._paths)

    def __len__(self) -> int:
        return len(self._paths)

    def __iter__(self) -> Iterator[Event]:
        return (self._load(event, path) for event, path in sorted(self._paths.items()))

    def _load(self, event: int, path: Path) -> Event:
        slices = self._file.slices(*self._rows[event])
        tables = (Segments.from_numpy(arrays, self._device) for arrays in slices)
        segments = Segments.cat([table[table.event == event] for table in tables])
        file = self._read(path)
        corners = np.column_stack([np.full_like(file.tick0, event), file.electrodes, file.tick0])
        rows = Blocks.from_rows(
            *(torch.as_tensor(array, device=self._device) for array in (corners, file.charge))
        )
        return Event(str(path), segments, Reference.of(rows, BLOCK_TICKS))

    def _read(self, path: Path) -> WaveformFile:
        columns = self._electrodes.columns
        file = read_waveform_file(path, columns)
        planes = self._electrodes.planes(file.electrodes)
        if (planes < 0).any():
            row = int(planes.argmin())
            where = ", ".join(
                f"{n} {v}" for n, v in zip(columns, file.electrodes[row], strict=True)
            )
            raise InputError(
                f"{path}: row {row} is on {where}, which the detector {self._setup.detector.name} "
                "does not have; choose the reference's detector with --detector"
            )
        for group in self._setup.groups:
            tick = group.grid.tick
            if np.isin(planes, group.planes).any() and abs(file.tick / tick - 1) > 1e-6:
                raise InputError(
                    f"{path}: has ticks of {file.tick:g} µs, but the response has {tick:g} µs; "
                    "give the reference's response.tick or response.file"
                )
        return file

    def _event_of(self, path: Path, file: WaveformFile) -> int:
        if file.event is None:
            if len(self._rows) == 1:
                return next(iter(self._rows))
            raise InputError(
                f"{path}: has no array 'event' to say which of the {len(self._rows):,} events of "
                f"{self._file.path} it holds"
            )
        if file.event not in self._rows:
            raise InputError(f"{path}: holds event {file.event}, which {self._file.path} lacks")
        return file.event
