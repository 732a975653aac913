"""`light.h5`: each event's photoelectrons, and each trigger's waveforms. No torch here."""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.light import BEAM, TICK, LightSystem
from tred_stages.errors import InputError
from tred_stages.files.writing import replacing
from tred_stages.results.folder import append, opened, result_folder
from tred_stages.store.stages import STAGES

(LIGHT_FILE,) = STAGES["collect_light"].files
FORMAT_VERSION = 1

EVENT = np.dtype([("event_id", "i8"), ("photons", "f8")])
TRIGGER = np.dtype([("event_id", "i8"), ("t", "f8"), ("module", "i4"), ("first_channel", "i4")])
_CHUNK_BYTES = 2**19
_SLICE_EVENTS = 512

# A part is some rows of each array in a store of the light stage, by the array's name.
Part = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Light:
    """The datasets of `light.h5`, and the times of a record's samples."""

    events: NDArray[np.void]  # event_id; the photons that were emitted in the TPCs
    photoelectrons: NDArray[np.float32]  # [event, channel], the means
    triggers: NDArray[np.void]  # event_id; t in µs; module, -1 for the beam; first_channel
    waveforms: NDArray[np.float32]  # [trigger, channel − first_channel, sample] ADC counts
    channels: NDArray[np.void]  # tpc; x, y, z of the SiPM in cm
    sample_times: NDArray[np.float64]  # [sample] µs after the trigger

    def __getitem__(self, name: str) -> NDArray[Any]:
        """A dataset by its name, as from the open file."""
        return vars(self)[name]


def read_light(folder: Path | str, event: int | None = None) -> Light:
    """The light in a result folder: all of it, or that of one `event`."""
    path = result_folder(folder) / LIGHT_FILE
    if not path.exists():
        raise InputError(f"{path}: missing; it is written only with light.enabled: true")
    with opened(path, FORMAT_VERSION) as file:
        events, triggers = file["events"][:], file["triggers"][:]
        own, records = _span(events["event_id"], event), _span(triggers["event_id"], event)
        if own.start == own.stop and event is not None:
            raise InputError(f"{path}: has no event {event}")
        return Light(
            events[own],
            file["photoelectrons"][own],
            triggers[records],
            file["waveforms"][records],
            file["channels"][:],
            file["sample_times"][:],
        )


@dataclass(frozen=True)
class LightTotals:
    """The sums of a `light.h5` over its channels, and over its events."""

    events: NDArray[np.void]  # as in `Light`
    by_event: NDArray[np.float64]  # photoelectrons
    by_channel: NDArray[np.float64]  # photoelectrons
    triggers: int
    stages: dict[str, Any]  # the time and memory of the light stage, as in a summary


def light_totals(folder: Path) -> LightTotals:
    """The totals of a result folder's light. The file is read in slices."""
    with opened(folder / LIGHT_FILE, FORMAT_VERSION) as file:
        means = file["photoelectrons"]
        by_event, by_channel = np.zeros(means.shape[0]), np.zeros(means.shape[1])
        for first in range(0, len(means), _SLICE_EVENTS):
            rows = slice(first, first + _SLICE_EVENTS)
            some = means[rows].astype(np.float64)
            by_event[rows] = some.sum(1)
            by_channel += some.sum(0)
        stages = json.loads(file.attrs["stages"])
        return LightTotals(file["events"][:], by_event, by_channel, len(file["triggers"]), stages)


def gathered(system: LightSystem, parts: Iterable[Part]) -> Light:
    """The `Light` that `light.h5` would hold if these parts were written to it."""
    rows = defaultdict(list, {name: [empty] for name, empty in _empty(system).items()})
    for part in parts:
        for name, values in _datasets(system, part).items():
            rows[name].append(values)
    return Light(**{name: np.concatenate(rows[name]) for name in _empty(system)})


def write_light(
    path: Path, system: LightSystem, parts: Iterable[Part], attributes: Mapping[str, Any]
) -> None:
    """Write `light.h5`, a part at a time."""
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        for name, rows in _empty(system).items():
            _extend(file, name, rows)
        for part in parts:
            for name, rows in _datasets(system, part).items():
                _extend(file, name, rows)
        file.attrs.update(attributes, format_version=FORMAT_VERSION)


def _empty(system: LightSystem) -> Part:
    """The datasets of a file without events."""
    adc = system.digitiser
    return {
        "events": np.zeros(0, EVENT),
        "photoelectrons": np.zeros((0, len(system.gain)), np.float32),
        "triggers": np.zeros(0, TRIGGER),
        "waveforms": np.zeros((0, system.record_channels, adc.samples), np.float32),
        "channels": system.channels,
        "sample_times": (np.arange(adc.samples) * adc.period - adc.before) * TICK,
    }


def _datasets(system: LightSystem, part: Part) -> Part:
    """A part's rows under the names, and with the types, of the file."""
    part = dict(part)
    if (module := part.get("triggers/module")) is not None:
        part["triggers/first_channel"] = np.where(
            module == BEAM, 0, module * system.record_channels
        )
    if "waveforms" in part:
        part["waveforms"] = part["waveforms"].astype(np.float32)
    for table, kind in (("events", EVENT), ("triggers", TRIGGER)):
        if f"{table}/event_id" in part:
            columns = [part.pop(f"{table}/{name}") for name in kind.names or ()]
            part[table] = np.asarray(np.rec.fromarrays(columns, dtype=kind)).view(kind)
    return part


def _extend(file: h5py.File, name: str, rows: NDArray[Any]) -> None:
    if name not in file:
        shape = rows.shape[1:]
        chunk = (max(1, _CHUNK_BYTES // 16 // (rows.itemsize * int(np.prod(shape)))), *shape)
        packing = {}
        if name == "waveforms":
            chunk = (1, min(shape[0], max(1, _CHUNK_BYTES // (rows.itemsize * shape[1]))), shape[1])
            packing = {"compression": 1, "shuffle": True}
        file.create_dataset(
            name, (0, *shape), rows.dtype, maxshape=(None, *shape), chunks=chunk, **packing
        )
    append(file[name], rows)


def _span(ascending: NDArray[np.int64], event: int | None) -> slice:
    """The rows of one event, or of all."""
    if event is None:
        return slice(0, len(ascending))
    return slice(int((ascending < event).sum()), int((ascending <= event).sum()))
