"""One pixel's current, accumulated charge, threshold and hits."""

import numpy as np
from matplotlib.figure import Figure

from tred_stages.detector.pixels import first_pixels
from tred_stages.errors import InputError
from tred_stages.plots.scene import ResultView
from tred_stages.plots.style import COLOURS
from tred_stages.resolve.pixels.channels import pixel_values
from tred_stages.results.hits import event_hits
from tred_stages.results.waveforms import read_waveforms

# The picture leaves out the times at which the current is below this share of its peak.
_FAINT = 0.003
_MARGIN = 3.0  # µs


def draw_pixel(figure: Figure, view: ResultView, event: int, pixel: tuple[int, int, int]) -> None:
    """The noiseless signal on `pixel` (TPC, iy, iz), with the hits that it gave."""
    waveforms, hits = read_waveforms(view.folder, event), event_hits(view.folder, event)
    places = np.column_stack([waveforms[name] for name in ("tpc", "iy", "iz")])
    rows = (places == pixel).all(1)
    if not rows.any():
        busiest = ",".join(map(str, places[waveforms["charge"].sum(1).argmax()]))
        raise InputError(
            f"--pixel {','.join(map(str, pixel))}: no signal in event {event}; try {busiest}"
        )
    hits = hits[(hits["tpc"] == pixel[0]) & (hits["iy"] == pixel[1]) & (hits["iz"] == pixel[2])]

    # A zero at both ends of each stretch of ticks keeps the lines flat in between.
    tick, charge = float(waveforms["tick"]), waveforms["charge"][rows]
    filled = (waveforms["tick0"][rows, None] + np.arange(charge.shape[1])).ravel()
    ticks = np.unique([filled - 1, filled, filled + 1])
    per_tick = np.bincount(np.searchsorted(ticks, filled), charge.ravel(), len(ticks))
    time = (ticks + 1) * tick

    upper, lower = figure.subplots(2, 1, sharex=True)
    upper.step(time, per_tick / tick, where="pre")
    upper.set_ylabel("current (electrons/µs)")
    lower.plot(time, per_tick.cumsum(), label="accumulated, without noise or resets")
    if (threshold := _threshold(view, *pixel)) is not None:
        lower.axhline(threshold, color="0.3", linestyle="--", label="threshold")
    lower.plot(hits["t"], hits["charge"], "o", color=COLOURS[1], label=f"hits ({len(hits)})")
    shown = np.r_[time[np.abs(per_tick) >= _FAINT * np.abs(per_tick).max()], hits["t"]]
    lower.set_xlim(shown.min() - _MARGIN, shown.max() + _MARGIN)
    lower.set(xlabel="time (µs)", ylabel="charge (electrons)")
    lower.legend()


def _threshold(view: ResultView, tpc: int, iy: int, iz: int) -> float | None:
    """The threshold of this very channel, or a Q-Pix's quantum. None, with a note, if unknown."""
    settings, detector = view.settings.readout, view.detector
    if settings.scheme == "qpix":
        return settings.quantum
    if not settings.thresholds_file:
        return detector.tpcs[tpc].electronics.threshold
    try:
        values = pixel_values("threshold", settings.thresholds_file, detector, [])
    except InputError as error:
        view.notes.append(f"{error}. The threshold is left out.")
        return None
    return float(values[first_pixels(detector)[tpc] + iy * detector.planes[tpc].shape[1] + iz])
