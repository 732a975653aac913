"""larnd-sim's files about single channels: tables of values by pixel, and lists of bad channels."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.files.reading import read_json, read_yaml
from tred_stages.formats.arrays import ArrayFile

_MOST_KEYS = 50_000_000  # ND-LAr has 14 million pixels
_CHANNELS = 64  # of a chip
_CHIP_KEY = re.compile(r"\s*([0-9]{1,3})-([0-9]{1,3})-([0-9]{1,3})\s*")


@dataclass(frozen=True)
class Quantity:
    """A quantity that a table may hold. Files name no unit, but the units in use are far apart."""

    units: dict[str, float]  # each in our unit, which comes first
    usual: tuple[float, float]  # the range of a typical value, in our unit
    positive: bool


QUANTITIES = {
    "threshold": Quantity({"electrons": 1, "coulombs": 1 / 1.602176634e-19}, (50, np.inf), True),
    "gain": Quantity({"mV/ke": 1, "mV/e": 1e3, "MV/e": 1e12}, (0.1, 100), True),
    "pedestal": Quantity({"mV": 1}, (-np.inf, np.inf), False),
}


@dataclass(frozen=True)
class PixelTable:
    """Values in our units, by `key = iz + n_z·(iy + n_y·tpc)`."""

    keys: NDArray[np.int64]  # ascending
    values: NDArray[np.float64]
    default: float
    unit: str  # of the values in the file


@dataclass(frozen=True)
class BadChannels:
    """The channels that are switched off."""

    addresses: NDArray[np.int64]  # [n, 4] io group, io channel, chip, channel
    on_all_chips: tuple[int, ...]  # the entry "All"
    whole_chips: bool = False  # the file lists chips, so `addresses` has unrouted channels too


def read_pixel_table(path: Path, name: str) -> PixelTable:
    """Read the quantity `name` from a `.npz` with the arrays `keys`, `values` and `default`."""
    file = ArrayFile(path)
    keys, values = (file.read(array, _MOST_KEYS) for array in ("keys", "values"))
    if keys.ndim != 1 or keys.shape != values.shape:
        raise InputError(
            f"{path}: 'keys' and 'values' must be lists of one length, not of the shapes "
            f"{keys.shape} and {values.shape}"
        )
    if len(wrong := np.flatnonzero(~((keys >= 0) & (keys < 2**53) & (keys == keys.round())))):
        raise InputError(f"{path}: keys, row {wrong[0]}: {keys[wrong[0]]} is no pixel's number")
    default = file.read("default", 1).ravel()
    if len(default) == 0:
        raise InputError(f"{path}: 'default' is empty")
    values, unit = _converted(values, name, f"{path}: values")
    order = keys.argsort(kind="stable")
    keys, values = keys[order].astype(np.int64), values[order]
    if len(wrong := np.flatnonzero((keys[1:] == keys[:-1]) & (values[1:] != values[:-1]))):
        raise InputError(f"{path}: the key {keys[wrong[0]]} has two different values")
    return PixelTable(keys, values, _converted(default, name, f"{path}: default")[0].item(), unit)


def read_bad_channels(path: Path) -> BadChannels:
    """Read a JSON or YAML mapping from "io_group-io_channel-chip" to a list of channels.

    A JSON list of such keys switches off whole chips.
    """
    tree = read_yaml(path) if path.suffix.lower() in (".yaml", ".yml") else read_json(path)
    whole_chips = lists_chips(tree)
    if whole_chips:
        tree = {chip: list(range(_CHANNELS)) for chip in tree}
    if not isinstance(tree, dict):
        raise InputError(
            f'{path}: expected bad channels, like {{"1-5-20": [1, 2]}}, or chips, like ["1-5-20"]'
        )
    addresses, on_all_chips = [], []
    for key, listed in tree.items():
        channels = _channels(listed, f"{path}: {key!r:.40}")
        found = _CHIP_KEY.fullmatch(str(key))
        if str(key).strip().lower() == "all":
            on_all_chips += channels
        elif found and max(chip := [int(part) for part in found.groups()]) < 256:
            addresses += [[*chip, channel] for channel in channels]
        else:
            raise InputError(f"{path}: {key!r:.40} is not io_group-io_channel-chip, like '1-5-20'")
    return BadChannels(
        np.array(addresses, np.int64).reshape(-1, 4), tuple(on_all_chips), whole_chips
    )


def lists_chips(tree: object) -> bool:
    """Whether a file's content is a list of names, as that of disabled chips is."""
    return isinstance(tree, list) and all(isinstance(entry, str) for entry in tree)


def _channels(listed: object, where: str) -> list[int]:
    if not isinstance(listed, list):
        raise InputError(f"{where}: expected a list of channels, like [1, 2]")
    for channel in listed:
        if isinstance(channel, bool) or channel not in range(_CHANNELS):
            raise InputError(f"{where}: {channel!r:.40} is not a channel number from 0 to 63")
    return [int(channel) for channel in listed]


def _converted(
    values: NDArray[np.number], name: str, where: str
) -> tuple[NDArray[np.float64], str]:
    """`values` in our unit, and the unit that they were in."""
    quantity, numbers = QUANTITIES[name], values.astype(np.float64)
    good = np.isfinite(numbers) & ((numbers > 0) | (not quantity.positive))
    if not good.all():
        row, kind = good.argmin(), "positive" if quantity.positive else "finite"
        raise InputError(
            f"{where}, row {row}: a {name} must be a {kind} number, not {numbers[row]}"
        )
    if len(numbers) == 0:
        return numbers, next(iter(quantity.units))
    typical, (low, high) = float(np.median(numbers)), quantity.usual
    for unit, factor in quantity.units.items():
        if low <= typical * factor < high and (factor == 1 or typical * factor < 1e9):
            return numbers * factor, unit
    raise InputError(f"{where}: {typical:g} is no {name} in {' or '.join(quantity.units)}")
