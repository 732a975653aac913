"""The three planes of a wire detector. No torch until a frame is rendered."""

from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from tred_stages.detector.wires.digitiser import REGION_SAMPLES
from tred_stages.detector.wires.geometry import VIEWS
from tred_stages.plots.style import DIVERGING
from tred_stages.results.frames import Frames

_LONGEST = 12_000  # samples in a picture
_MOST_COLUMNS = 800
_SPARE_CHANNELS = 20
# The picture is cropped to the regions that reach this share of the largest signal.
_FAINT = 0.03


@dataclass(frozen=True)
class Window:
    """The anode, time and channels in which an event of wires has most of its signal."""

    anode: int
    start: float  # µs
    stop: float
    channels: NDArray[np.int64]  # that have signal there
    whole: bool  # whether the window holds all of the event's clear signal


def busiest_window(frames: Frames, event: int) -> Window:
    """The anode with the most signal, and on it the best stretch that fits a picture."""
    table = frames.digitiser.channels
    parts = []
    for regions in frames.regions(event):
        row = np.searchsorted(table["channel"], regions["channel"])
        peak = np.abs(regions["adc"] - table["baseline"][row, None]).max(1)
        parts.append((row, regions["sample0"], peak))
    row, sample, peak = map(np.concatenate, zip(*parts, strict=True))
    # Most regions hold only faint induction, so their usual peak is that of the noise.
    clear = peak >= min(max(_FAINT * peak.max(), 2 * np.percentile(peak, 25)), peak.max())
    row, sample, peak = (a[clear][np.argsort(sample[clear])] for a in (row, sample, peak))
    anode = max(frames.anodes, key=lambda number: peak[frames.on_anode(number)[row]].sum())
    here = frames.on_anode(anode)[row]
    row, sample, total = row[here], sample[here], np.r_[0, peak[here].cumsum()]
    ends = np.searchsorted(sample, sample + _LONGEST)
    first = int((total[ends] - total[:-1]).argmax())
    span = np.array([sample[first] - REGION_SAMPLES, sample[ends[first] - 1] + 2 * REGION_SAMPLES])
    start, stop = (span * frames.digitiser.period).tolist()
    channels = np.unique(table["channel"][row[first : ends[first]]])
    return Window(anode, start, stop, channels, bool(ends[first] - first == clear.sum()))


def draw_planes(figure: Figure, frames: Frames, event: int) -> str:
    """Draw the planes U, V and W as channel against time. Returns a caption for the part shown."""
    from tred_stages.results.window import read_frame

    window = busiest_window(frames, event)
    frame = read_frame(frames.path.parent, event, window.start, window.stop, window.anode)
    planes = frame.planes()
    for axes, name, plane in zip(
        figure.subplots(len(planes), sharex=True), VIEWS, planes, strict=True
    ):
        busy = np.flatnonzero(np.isin(plane.channel, window.channels))
        rows = (
            slice(max(0, busy[0] - _SPARE_CHANNELS), busy[-1] + _SPARE_CHANNELS)
            if len(busy)
            else slice(None)
        )
        counts = _thinned((plane.adc[rows] - plane.baseline[rows, None]).astype(np.float32))
        limit = max(10.0, 0.6 * float(np.abs(counts).max()))
        channels = plane.channel[rows]
        edges = np.linspace(window.start, window.stop, counts.shape[1] + 1)
        mesh = axes.pcolorfast(
            edges,
            np.r_[channels, channels[-1] + 1] - 0.5,
            counts,
            cmap=DIVERGING,
            vmin=-limit,
            vmax=limit,
        )
        axes.set(ylabel=f"{name} channel")
        axes.grid(False)
        figure.colorbar(mesh, ax=axes, label="ADC − baseline (counts)", extend="both", pad=0.01)
    axes.set_xlabel("time (µs)")
    return f"anode {window.anode}" + ("" if window.whole else ", the event's busiest part")


def _thinned(counts: NDArray[np.float32]) -> NDArray[np.float32]:
    """An image with fewer columns. Each keeps its extreme sample, so that no pulse is lost."""
    factor = -(-counts.shape[1] // _MOST_COLUMNS)
    groups = np.pad(counts, ((0, 0), (0, -counts.shape[1] % factor))).reshape(
        len(counts), -1, factor
    )
    return np.take_along_axis(groups, np.abs(groups).argmax(2)[..., None], 2)[..., 0]
