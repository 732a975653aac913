"""What the user's files say about each pixel's channel. No torch here."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.model import Detector
from tred_stages.detector.pixels import PixelFiles, Status, first_pixels
from tred_stages.errors import InputError
from tred_stages.formats.larndsim.channels import QUANTITIES, read_bad_channels, read_pixel_table
from tred_stages.formats.larndsim.geometry import ChannelMap, channel_map
from tred_stages.settings import Settings

USUAL_SCHEME = "larpix"
_CHIP_BITS = 2**24 - 1  # of an address as one number: all but its channel
# Settings that only some schemes use.
_TRIGGER = ("threshold", "thresholds_file", "hold_cycles", "reset_cycles", "busy_cycles")
_BURST = ("burst_samples", "burst_cycles")
_UNUSED = {
    "larpix": (*_BURST, "quantum"),
    "burst": ("quantum",),
    "qpix": (*_TRIGGER, "threshold_spread", "periodic_reset_cycles", *_BURST),
}


def read_pixel_files(settings: Settings, detector: Detector) -> PixelFiles:
    """Read and check the layout and the per-channel files that the settings name."""
    notices: list[str] = []
    values = {
        name: pixel_values(name, paths, detector, notices)
        for name in QUANTITIES
        if (paths := getattr(settings.readout, f"{name}s_file"))
    }
    for name in values:
        if getattr(settings.readout, name) is not None:
            notices.append(f"readout.{name} has no effect: readout.{name}s_file takes its place")
    status = _status(settings, notices)
    return PixelFiles(values, status, tuple(notices))


def check_pixel_readout(settings: Settings, detector: Detector) -> Iterator[str]:
    """Refuse bad per-channel files. Yields notices about them, and about unused settings."""
    readout, scheme = settings.readout, settings.readout.scheme or USUAL_SCHEME
    for name in _UNUSED.get(scheme, ()):
        if getattr(readout, name) != type(readout).model_fields[name].default:
            hint = "; readout.quantum takes its place" if name == "threshold" else ""
            yield f"readout.{name} has no effect on the scheme {scheme}{hint}"
    fronts = [tpc.electronics for tpc in detector.tpcs]
    if any(front.decoded(front.adc_counts - 1) <= 0 for front in fronts):
        yield "the ADC is full without any charge: check readout.pedestal, v_ref and adc_offset"
    if readout.window_period and not readout.window:
        yield "readout.window_period has no effect without readout.window"
    if readout.bad_channels_file or any(getattr(readout, f"{name}s_file") for name in QUANTITIES):
        yield from read_pixel_files(settings, detector).notices


def pixel_values(
    name: str, given: Path | list[Path], detector: Detector, notices: list[str]
) -> NDArray[np.float32]:
    """A quantity on every pixel, from one table or from one per module."""
    planes, paths = detector.planes, detector.per_tpc(f"readout.{name}s_file", given)
    firsts, numbers = first_pixels(detector), detector.larnd_tpcs
    values = np.empty(firsts[-1], np.float32)
    for path in dict.fromkeys(paths):
        tpcs = [tpc for tpc in range(len(planes)) if paths[tpc] == path]
        # The keys count only the pixels of tiles, and not those that stand for gaps.
        counted = {tpc: [planes[tpc].on_tiles(axis) for axis in (0, 1)] for tpc in tpcs}
        if len(shapes := {(int(y.sum()), int(z.sum())) for y, z in counted.values()}) > 1:
            raise InputError(
                f"{path}: cannot serve anodes of different sizes, because its keys count pixels "
                f"anode by anode; give readout.{name}s_file one file per module"
            )
        table, size, listed = read_pixel_table(path, name), math.prod(shapes.pop()), 0
        for tpc in tpcs:
            first = numbers[tpc] * size
            own = slice(*table.keys.searchsorted([first, first + size]))
            anode = values[firsts[tpc] : firsts[tpc + 1]]
            anode[:] = min(table.default, 1e30)
            pixels = np.flatnonzero(np.outer(*counted[tpc]))[table.keys[own] - first]
            anode[pixels] = table.values[own].clip(-1e30, 1e30)
            listed += own.stop - own.start
        if len(table.keys) and (not listed or table.keys[-1] >= len(planes) * size):
            raise InputError(
                f"{path}: its keys, {table.keys[0]} to {table.keys[-1]}, were made for another "
                f"detector or module: those of TPCs {tpcs[0]} to {tpcs[-1]} of '{detector.name}' "
                f"are {tpcs[0] * size} to {(tpcs[-1] + 1) * size - 1}"
            )
        ours = next(iter(QUANTITIES[name].units))
        if table.unit == "coulombs":
            notices.append(f"{path.name}: the values are read as coulombs, and turned into {ours}")
        if (missing := len(tpcs) * size - listed) > 0:
            notices.append(
                f"{path.name}: {missing:,} of {len(tpcs) * size:,} pixels are not listed, and take "
                f"the file's default {name}, {table.default:g} {ours}"
            )
    return values


def _status(settings: Settings, notices: list[str]) -> NDArray[np.uint8] | None:
    channels, path = channel_map(settings.detector), settings.readout.bad_channels_file
    if channels is None:
        if path:
            raise InputError(
                "readout.bad_channels_file: needs detector.layout, larnd-sim's pixel layout file, "
                "which says what pixel each channel reads"
            )
        return None
    statuses = []
    for tpc in range(len(channels.anodes)):
        wired = channels.of(tpc)["io_group"].ravel() > 0
        statuses.append(np.where(wired, np.uint8(Status.WORKING), np.uint8(Status.NO_CHANNEL)))
    if path:
        notices += _mark_bad_channels(path, channels, statuses)
    return np.concatenate(statuses)


def _mark_bad_channels(
    path: Path, channels: ChannelMap, statuses: list[NDArray[np.uint8]]
) -> list[str]:
    """Mark a file's channels in the `statuses` of each TPC's pixels. Returns notices."""
    bad = read_bad_channels(path)
    listed = np.unique(_numbers(channels.as_laid_out(bad.addresses)))
    found, spared = [], 0
    for tpc, status in enumerate(statuses):
        addresses = channels.of(tpc).ravel()
        numbers = addresses.view("<u4")
        off = (status == Status.WORKING) & np.isin(numbers, listed)
        status[off] = Status.BAD_CHANNEL
        found.append(numbers[off])
        named = np.isin(addresses["channel"], bad.on_all_chips)
        spared += int((named & (status == Status.WORKING)).sum())

    notices = []
    things, bits = ("chips", _CHIP_BITS) if bad.whole_chips else ("channels", 2**32 - 1)
    wanted, matched = (len(np.unique(each & bits)) for each in (listed, np.concatenate(found)))
    if matched < wanted:
        notices.append(
            f"{path.name}: {wanted - matched:,} of its {wanted:,} bad {things} read no pixel of "
            "this layout"
        )
    if spared:
        notices.append(
            f"{path.name}: the entry 'All' is passed over, as in larnd-sim; it names the channels "
            f"of {spared:,} working pixels"
        )
    return notices


def _numbers(addresses: NDArray[np.int64]) -> NDArray[np.uint32]:
    """Addresses [n, 4] as one number each, whose highest byte is the channel."""
    return np.ascontiguousarray(addresses, np.uint8).view("<u4").ravel()
