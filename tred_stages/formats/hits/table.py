"""What every format of hits provides."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError

MOST_HITS = 10_000_000


@dataclass(frozen=True)
class HitFile:
    """A file's hits, as columns in cm, µs and electrons."""

    path: Path
    kind: str
    event: NDArray[np.int64]
    y: NDArray[np.float64]
    z: NDArray[np.float64]
    t: NDArray[np.float64]  # from the event's start to digitisation
    charge: NDArray[np.float64]
    timed: NDArray[np.bool_]  # if not, the event's start is unknown, and `t` counts from a guess
    tpc: NDArray[np.int64] | None = None
    # The x of each hit's anode, if the file tells TPCs apart by that.
    anode: NDArray[np.float64] | None = None
    adc: NDArray[np.int64] | None = None  # where `charge` is from before the amplifier's gain
    # The readout settings that a simulated file records: for each TPC, or one set for all.
    readouts: tuple[Mapping[str, Any], ...] = ()
    centred: bool = False  # y and z may count from the middle of the anode
    disabled: NDArray[np.float64] | None = None  # [n, 2] y and z of pixels that were switched off
    left_out: int = 0  # rows that are no hits; the notices say why
    notices: tuple[str, ...] = ()
    # The gain in mV/ke at which `charge` was decoded. None stands for the detector's nominal gain.
    gain: float | None = None
    gain_is_known: bool = False  # the file holds mV, and its reader chose `gain`
    field: float | None = None  # kV/cm, if the file records it
    speed: float | None = None  # of the drift, cm/µs, if the file records it
    simulated: bool = False  # a flow file that was made from simulated packets


def read_fields(file: h5py.File, name: str, *needed: str, optional: str = "") -> NDArray[Any]:
    """The wanted fields of the table `name` in an HDF5 file."""
    dataset = file.get(name)
    if not isinstance(dataset, h5py.Dataset) or dataset.ndim != 1:
        raise InputError(f"{file.filename}: has no table '{name}'")
    names = dataset.dtype.names or ()
    if missing := [each for each in needed if each not in names]:
        raise InputError(f"{file.filename}: '{name}' has no field '{missing[0]}'")
    if len(dataset) > MOST_HITS:
        raise InputError(
            f"{file.filename}: '{name}' has {len(dataset):,} rows, and the limit is {MOST_HITS:,}"
        )
    wanted = [*needed, *[optional] * (optional in names)]
    if len(dataset) == 0:
        return np.zeros(0, [(each, dataset.dtype[each]) for each in wanted])
    return dataset.fields(wanted)[:]


def start_times(starts: NDArray[np.void], event: NDArray[np.int64]) -> NDArray[np.float64]:
    """The start of each of the events `event`, in µs. One that `starts` lacks starts at 0."""
    listed = np.isin(event, starts["event_id"])
    times = np.zeros(len(event))
    times[listed] = starts["t"][np.searchsorted(starts["event_id"], event[listed])]
    return times
