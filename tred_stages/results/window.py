"""Any time window of a wire detector's channels, as a dense frame."""

import math
import os
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from numpy.lib.recfunctions import repack_fields
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from tred_stages.compiled.threads import in_threads
from tred_stages.detector.wires.digitiser import REGION_SAMPLES
from tred_stages.errors import InputError
from tred_stages.readout.wires.compiled_adc import CompiledWireAdc
from tred_stages.results.frames import Frames, read_frames
from tred_stages.results.wires.true_charge import dense_truth, resolution

MOST_SAMPLES = 10**9  # in one frame, over all its channels: 2 GB
_TILE_SAMPLES = 2**19  # that are rendered together
_LATEST = 1e15  # µs
_BY_CHANNEL = ("channel", "anode", "plane", "baseline")


@dataclass(frozen=True, eq=False)
class Frame:
    """ADC values by channel and sample. Column k is sample `sample0 + k`."""

    adc: NDArray[np.uint16]  # [channels, samples]
    channel: NDArray[np.int64]  # [channels], ascending
    anode: NDArray[np.int32]  # [channels]
    plane: NDArray[np.int32]  # [channels] 0, 1 and 2 for U, V and W
    baseline: NDArray[np.float64]  # [channels] counts
    event: int
    sample0: int
    period: float  # µs
    # With `export.truth`: the electrons that arrive, and the particle that gave the most of them.
    true_charge: NDArray[np.float32] | None = None  # [channels, samples]
    true_particle: NDArray[np.int32] | None = None  # [channels, samples] a row of `particles`
    particles: NDArray[np.void] | None = None  # `traj_id`, `vertex_id`, `pdg`; row 0 is for none

    def __post_init__(self) -> None:
        # `vars(frame)` is written as the frame's file. So fields that are None are removed from it,
        # and read as the class's defaults.
        for name in [name for name, value in vars(self).items() if value is None]:
            del vars(self)[name]

    @property
    def times(self) -> NDArray[np.float64]:
        """When each column is sampled, in µs on the input's clock."""
        return (self.sample0 + np.arange(self.adc.shape[1]) + 0.5) * self.period

    def planes(self) -> list[Frame]:
        """The frames of U, V and W."""
        truth = () if self.true_charge is None else ("true_charge", "true_particle")
        by_channel = ("adc", *_BY_CHANNEL, *truth)
        return [
            replace(self, **{name: getattr(self, name)[self.plane == view] for name in by_channel})
            for view in np.unique(self.plane)
        ]


class _InMemory(Protocol):
    """What `read_frame` needs of the `Result` of a simulation."""

    @property
    def _frames(self) -> Frames | None: ...


def read_frame(
    folder: Path | str | _InMemory,
    event: int,
    start: float | None = None,
    stop: float | None = None,
    anode: int | None = None,
    smear: bool | tuple[float, float] = False,
) -> Frame:
    """The samples of an event from `start` to `stop` µs, on one anode or on all.

    `folder` is a result folder, or a `Result`. The window defaults to the event's signal. Noise is
    everywhere, and windows that overlap agree. `smear` blurs the truth: if true to the resolution
    of signal processing, or else by two standard deviations, in µs and in pitches.
    """
    frames = _frames_of(folder)
    blur = resolution(smear, frames.digitiser.period)
    table = frames.digitiser.channels
    if anode is not None and anode not in frames.anodes:
        known = ", ".join(map(str, frames.anodes))
        raise InputError(f"{frames.path}: there is no anode {anode}; choose from {known}")
    rows = np.arange(len(table)) if anode is None else np.flatnonzero(frames.on_anode(anode))
    table = table[rows]
    if anode is not None:
        table["anode"] = anode
    first, count = _window(frames, event, start, stop, len(rows))
    columns: dict[str, Any] = {name: table[name].copy() for name in _BY_CHANNEL}
    if blur or frames.truth_events is not None:
        columns |= dense_truth(frames, event, rows, first, count, blur)
    slices = frames.regions(event)
    adc = _background(frames, event, rows, first, count)
    for regions in slices:
        _paste(regions, adc, columns["channel"], first)
    return Frame(adc, event=event, sample0=first, period=frames.digitiser.period, **columns)


def _frames_of(source: Path | str | _InMemory) -> Frames:
    if isinstance(source, str | os.PathLike):
        return read_frames(source)
    if not hasattr(source, "_frames"):
        raise InputError(f"give a result folder or a Result, not a {type(source).__name__}")
    if source._frames is None:
        raise InputError("the result holds the hits of a pixel detector, and no frames")
    return source._frames


def _paste(
    regions: NDArray[np.void], adc: NDArray[np.uint16], channels: NDArray[np.int64], first: int
) -> None:
    """Copy what `regions` have of the `channels` into `adc`, which begins at sample `first`."""
    count, column = adc.shape[1], regions["sample0"] - first
    row = np.searchsorted(channels, regions["channel"]).clip(max=len(channels) - 1)
    near = (channels[row] == regions["channel"]) & (column > -REGION_SAMPLES) & (column < count)
    whole = near & (column >= 0) & (column + REGION_SAMPLES <= count)
    if whole.any():
        places = sliding_window_view(adc, REGION_SAMPLES, axis=1, writeable=True)
        places[row[whole], column[whole]] = regions["adc"][whole]
    cut = near & ~whole
    columns = column[cut, None] + np.arange(REGION_SAMPLES)
    inside = (columns >= 0) & (columns < count)
    adc[row[cut].repeat(inside.sum(1)), columns[inside]] = regions["adc"][cut][inside]


def signal_span(frames: Frames, event: int) -> tuple[float, float]:
    """The times, in µs, between which an event's regions lie."""
    ends = [(int(r["sample0"].min()), int(r["sample0"].max())) for r in frames.regions(event)]
    period = frames.digitiser.period
    return min(ends)[0] * period, (max(last for _, last in ends) + REGION_SAMPLES) * period


def _window(
    frames: Frames, event: int, start: float | None, stop: float | None, channels: int
) -> tuple[int, int]:
    """The first sample and the number of samples."""
    period = frames.digitiser.period
    if start is None or stop is None:
        span = signal_span(frames, event)
        start, stop = span[0] if start is None else start, span[1] if stop is None else stop

    def signal() -> str:
        begin, end = signal_span(frames, event)
        return f"event {event} has signal from {begin:.12g} to {end:.12g} µs"

    if not -_LATEST < start < stop < _LATEST:
        raise InputError(f"the window from {start:.12g} to {stop:.12g} µs is no window; {signal()}")
    # Times on a sample's edge belong to it, whichever way the division rounds.
    first = math.floor(start / period + 1e-5)
    count = max(1, math.ceil(stop / period - 1e-5) - first)
    if channels * count > MOST_SAMPLES:
        raise InputError(
            f"a frame of {channels:,} channels holds at most "
            f"{MOST_SAMPLES // channels * period:,.0f} µs, not {count * period:,.0f}; {signal()}: "
            "choose a start and a stop, or one anode"
        )
    return first, count


def _background(
    frames: Frames, event: int, rows: NDArray[np.intp], first: int, count: int
) -> NDArray[np.uint16]:
    """Baseline, noise and droop on the channels in `rows` of the digitiser's table."""
    module = CompiledWireAdc(frames.digitiser, frames.seed, frames.stem)
    tails = _Tails(frames, event) if frames.digitiser.droop else None
    adc = np.empty((len(rows), count), np.uint16)
    width = min(count, _TILE_SAMPLES)
    height = _TILE_SAMPLES // width  # A tile is whole rows or a part of one, and so is contiguous.

    def render(corner: tuple[int, int]) -> None:
        top, left = corner
        tile, own = adc[top : top + height, left : left + width], rows[top : top + height]
        row = torch.from_numpy(own)
        events, firsts = torch.full_like(row, event), torch.full_like(row, first + left)
        signal = torch.from_numpy(tails(own, first + left, tile.shape[1])) if tails else None
        module.fill(tile, events, row, firsts, signal)

    corners = product(range(0, len(rows), height), range(0, count, width))
    for _ in in_threads(render, corners, torch.get_num_threads()):
        pass
    return adc


class _Tails:
    """The tails that the amplifier's droop leaves on a channel after each region of an event.

    The tails follow from the regions alone, and so are the same in any window.
    """

    def __init__(self, frames: Frames, event: int) -> None:
        self.digitiser, fields = frames.digitiser, ["channel", "sample0", "sag"]
        ends = np.concatenate([repack_fields(part[fields]) for part in frames.regions(event)])
        ends = ends[np.lexsort((ends["sample0"], ends["channel"]))]
        channels, starts = np.unique(ends["channel"], return_index=True)
        rows = np.searchsorted(self.digitiser.channels["channel"], channels)
        self.ends = dict(zip(rows.tolist(), np.split(ends, starts[1:]), strict=True))

    def __call__(self, rows: NDArray[np.intp], first: int, count: int) -> NDArray[np.float32]:
        """The droop's tail [rows, samples], in counts above the baseline."""
        signal = np.zeros((len(rows), count), np.float32)
        # For each sample, the latest start of a region that has ended by then.
        latest = first - REGION_SAMPLES + np.arange(count)
        for tail, row in zip(signal, rows.tolist(), strict=True):
            if (ends := self.ends.get(row)) is not None:
                last = np.searchsorted(ends["sample0"], latest, "right") - 1
                elapsed = (latest - ends["sample0"][last]).clip(0) * self.digitiser.period
                tail -= ends["sag"][last] * (last >= 0) * np.exp(-elapsed / self.digitiser.droop)
        return signal
