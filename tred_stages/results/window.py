"""Any time window of a wire detector's channels, as a dense frame."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.lib.recfunctions import repack_fields
from numpy.typing import NDArray

from tred_stages.detector.wires.digitiser import REGION_SAMPLES
from tred_stages.errors import InputError
from tred_stages.readout.wires.adc import WireAdc
from tred_stages.results.frames import Frames, read_frames

MOST_SAMPLES = 10**9  # in one frame, over all its channels: 2 GB
_TILE_SAMPLES = 2**17  # that are rendered together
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

    @property
    def times(self) -> NDArray[np.float64]:
        """When each column is sampled, in µs on the input's clock."""
        return (self.sample0 + np.arange(self.adc.shape[1]) + 0.5) * self.period

    def planes(self) -> list[Frame]:
        """The frames of U, V and W."""
        by_channel = ("adc", *_BY_CHANNEL)
        return [
            replace(self, **{name: getattr(self, name)[self.plane == view] for name in by_channel})
            for view in np.unique(self.plane)
        ]


def read_frame(
    folder: Path | str,
    event: int,
    start: float | None = None,
    stop: float | None = None,
    anode: int | None = None,
) -> Frame:
    """The samples of an event from `start` to `stop` µs, on one anode or on all.

    The window defaults to the event's signal. Noise is everywhere, and windows that overlap agree.
    """
    frames = read_frames(folder)
    table = frames.digitiser.channels
    if anode is not None and anode not in frames.anodes:
        known = ", ".join(map(str, frames.anodes))
        raise InputError(f"{frames.path}: there is no anode {anode}; choose from {known}")
    rows = np.arange(len(table)) if anode is None else np.flatnonzero(frames.on_anode(anode))
    table = table[rows]
    if anode is not None:
        table["anode"] = anode
    first, count = _window(frames, event, start, stop, len(rows))
    adc = _background(frames, event, rows, first, count)
    for regions in frames.regions(event):
        near = (regions["sample0"] > first - REGION_SAMPLES) & (regions["sample0"] < first + count)
        regions = regions[near & np.isin(regions["channel"], table["channel"])]
        column = regions["sample0"][:, None] - first + np.arange(REGION_SAMPLES)
        inside = (column >= 0) & (column < count)
        row = np.searchsorted(table["channel"], regions["channel"]).repeat(inside.sum(1))
        adc[row, column[inside]] = regions["adc"][inside]
    columns: dict[str, Any] = {name: table[name].copy() for name in _BY_CHANNEL}
    return Frame(adc, event=event, sample0=first, period=frames.digitiser.period, **columns)


def signal_span(frames: Frames, event: int) -> tuple[float, float]:
    """The times, in µs, between which an event's regions lie."""
    ends = [(int(r["sample0"].min()), int(r["sample0"].max())) for r in frames.regions(event)]
    period = frames.digitiser.period
    return min(ends)[0] * period, (max(last for _, last in ends) + REGION_SAMPLES) * period


def _window(
    frames: Frames, event: int, start: float | None, stop: float | None, channels: int
) -> tuple[int, int]:
    """The first sample and the number of samples."""
    period, span = frames.digitiser.period, signal_span(frames, event)
    start, stop = span[0] if start is None else start, span[1] if stop is None else stop
    signal = f"event {event} has signal from {span[0]:.12g} to {span[1]:.12g} µs"
    if not -_LATEST < start < stop < _LATEST:
        raise InputError(f"the window from {start:.12g} to {stop:.12g} µs is no window; {signal}")
    # Times on a sample's edge belong to it, whichever way the division rounds.
    first = math.floor(start / period + 1e-5)
    count = max(1, math.ceil(stop / period - 1e-5) - first)
    if channels * count > MOST_SAMPLES:
        raise InputError(
            f"a frame of {channels:,} channels holds at most "
            f"{MOST_SAMPLES // channels * period:,.0f} µs, not {count * period:,.0f}; {signal}: "
            "choose a start and a stop, or one anode"
        )
    return first, count


def _background(
    frames: Frames, event: int, rows: NDArray[np.intp], first: int, count: int
) -> NDArray[np.uint16]:
    """Baseline, noise and droop on the channels in `rows` of the digitiser's table."""
    module = WireAdc(frames.digitiser, frames.seed, frames.stem)
    tails = _Tails(frames, event)
    adc = np.empty((len(rows), count), np.uint16)
    width = min(count, _TILE_SAMPLES)
    height = _TILE_SAMPLES // width
    for top in range(0, len(rows), height):
        row = torch.as_tensor(rows[top : top + height], device="cpu")
        for left in range(0, count, width):
            tile = adc[top : top + height, left : left + width]
            events, firsts = torch.full_like(row, event), torch.full_like(row, first + left)
            signal = tails(rows[top : top + height], first + left, tile.shape[1])
            tile[:] = module(events, row, firsts, torch.as_tensor(signal, device="cpu")).numpy()
    return adc


class _Tails:
    """What the droop leaves between an event's regions. No window is needed to know it."""

    def __init__(self, frames: Frames, event: int) -> None:
        self.digitiser, self.ends = frames.digitiser, {}
        if self.digitiser.droop:
            fields = ["channel", "sample0", "sag"]
            ends = np.concatenate([repack_fields(part[fields]) for part in frames.regions(event)])
            ends = ends[np.lexsort((ends["sample0"], ends["channel"]))]
            channels, starts = np.unique(ends["channel"], return_index=True)
            rows = np.searchsorted(self.digitiser.channels["channel"], channels)
            self.ends = dict(zip(rows.tolist(), np.split(ends, starts[1:]), strict=True))

    def __call__(self, rows: NDArray[np.intp], first: int, count: int) -> NDArray[np.float32]:
        """The droop's tail [rows, samples], in counts above the baseline."""
        signal = np.zeros((len(rows), count), np.float32)
        latest = first - REGION_SAMPLES + np.arange(count)  # start of a region that is over by then
        for tail, row in zip(signal, rows.tolist(), strict=True):
            if (ends := self.ends.get(row)) is not None:
                last = np.searchsorted(ends["sample0"], latest, "right") - 1
                elapsed = (latest - ends["sample0"][last]).clip(0) * self.digitiser.period
                tail -= ends["sag"][last] * (last >= 0) * np.exp(-elapsed / self.digitiser.droop)
        return signal
