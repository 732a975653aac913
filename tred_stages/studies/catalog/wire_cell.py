"""Agreement with the Wire-Cell Toolkit, on the deposits in a reference file.

The reference names its response, wires and argon, so the comparison is like for like. Our side is a
plain run and a plain frame. Only its ADC has more bits, so that rounding hides no difference.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from numpy.typing import NDArray

from tred_stages.api import Simulation
from tred_stages.detector.wires.geometry import COLLECTION, VIEWS
from tred_stages.errors import InputError
from tred_stages.results.window import read_frame
from tred_stages.studies.context import Context
from tred_stages.studies.toolkit_reference import ToolkitReference, read_toolkit_reference
from tred_stages.transport.tables import Segments

READS_SEGMENTS = False

# Our samples show a signal this many µs later than the toolkit's: it samples at the end of a
# period and we in the middle, and we take the response's values as bins of 0.1 µs, not as instants.
_SAMPLING_DELAY = 0.3
_TRUTH_PLANE = 10.0  # cm: the toolkit's truth takes the response plane to be this far from W
# An ADC of 16 bits, whose baseline is a whole count: else its rounding would add up in an integral.
_FINE_ADC = {"bits": 16, "v_min": 200.0, "v_max": 1600.0, "baseline": 900.0}
_PER_COUNT = 2**16 / 4095  # its counts in one of the toolkit's
_SHOWN = 40  # samples on either side of a peak

Image = NDArray[np.floating]  # [channel, sample]


def measure(context: Context) -> dict[str, Any]:
    """Simulate the reference's deposits, and compare signal and truth track by track."""
    if context.given_input is None:
        raise InputError("study wire-cell: needs --input FILE, a reference of the toolkit's")
    reference = read_toolkit_reference(context.given_input)
    own = context.settings.model_dump(exclude_defaults=True)
    fixed = {"continuous": _FINE_ADC, "export.truth": True}
    simulation = Simulation(reference.settings, own, fixed)
    signal, truth = _simulated(simulation, reference)

    grid, speed = simulation.setup.groups[0].grid, simulation.setup.drift_speeds[0]
    truth_delay = (grid.plane - _TRUTH_PLANE) / speed
    tracks: dict[str, dict[str, Any]] = {name: {} for name in reference.tracks}
    for name, columns in reference.tracks.items():
        for number, view in enumerate(VIEWS):
            part = reference.plane == number, columns
            late = _mean_column(truth[part]) - _mean_column(reference.true_charge[part])
            by_channel = truth[part].sum(1), reference.true_charge[part].sum(1)
            tracks[name][view] = {
                "signal": _compared(signal[part], reference.signal[part]),
                "signal_aged": _compared(signal[part], reference.signal_aged[part]),
                "truth_deviation": _deviation(*by_channel),
                "truth_delay_us": late * reference.period + _SAMPLING_DELAY,
                "pulses": _pulses(signal[part], reference.signal_aged[part]),
            }
    on_w = reference.plane == COLLECTION
    return {
        "tick_us": grid.tick,
        "period_us": reference.period,
        "expected_truth_delay_us": truth_delay,
        "w_integral": {
            "signal": signal[on_w].sum() / reference.signal[on_w].sum(),
            "signal_aged": signal[on_w].sum() / reference.signal_aged[on_w].sum(),
        },
        "tracks": tracks,
    }


def _simulated(simulation: Simulation, reference: ToolkitReference) -> tuple[Image, Image]:
    """Our signal in the toolkit's counts, and our truth, for deposits that come early enough."""
    time, place, electrons = np.split(reference.deposits, [1, 4], axis=1)
    points = Segments.of(place, place, 0.0, t0=time[:, 0] - _SAMPLING_DELAY)
    points = replace(points, electrons=torch.tensor(electrons[:, 0], device="cpu"))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = simulation.run(points)
    start = reference.sample0 * reference.period
    frame = read_frame(result, 0, start, start + reference.signal.shape[1] * reference.period)
    if frame.period != reference.period or not np.isin(reference.channel, frame.channel).all():
        raise InputError("study wire-cell: the settings change the reference's channels or period")
    assert frame.true_charge is not None
    rows = np.searchsorted(frame.channel, reference.channel)
    signal = frame.adc[rows] - frame.baseline[rows, None]
    return signal / _PER_COUNT, frame.true_charge[rows]


def _compared(ours: Image, theirs: Image) -> dict[str, float]:
    """Our peak over the toolkit's, and the largest difference over the toolkit's peak."""
    peak = np.abs(ours).max() / np.abs(theirs).max()
    return {"peak": float(peak), "deviation": _deviation(ours, theirs)}


def _deviation(ours: Image, theirs: Image) -> float:
    return float(np.abs(ours - theirs).max() / np.abs(theirs).max())


def _mean_column(charge: Image) -> float:
    return float(np.average(np.arange(charge.shape[1]), weights=charge.sum(0)))


def _pulses(ours: Image, theirs: Image) -> dict[str, list[float]]:
    """Our signal and the toolkit's, around the toolkit's highest sample and on its channel."""
    row, column = np.unravel_index(np.abs(theirs).argmax(), theirs.shape)
    shown = row, slice(max(0, column - _SHOWN), column + _SHOWN)
    return {"ours": ours[shown].round(2).tolist(), "toolkit": theirs[shown].round(2).tolist()}


def draw(result: dict[str, Any], figure: Figure) -> None:
    """Each track's highest pulse on each plane: the toolkit's as a line, and ours as dots."""
    for axes, view in zip(figure.subplots(1, len(VIEWS)), VIEWS, strict=True):
        for number, (name, track) in enumerate(result["tracks"].items()):
            pulses = track[view]["pulses"]
            time = np.arange(len(pulses["ours"])) * result["period_us"]
            axes.plot(time, pulses["toolkit"], f"C{number}-", label=f"{name}: toolkit")
            axes.plot(time, pulses["ours"], f"C{number}.", label=f"{name}: ours")
        worst = max(track[view]["signal_aged"]["deviation"] for track in result["tracks"].values())
        axes.set(title=f"plane {view}: within {worst:.1%} of the peak", xlabel="time, µs")
    figure.axes[0].set_ylabel("counts above the baseline")
    figure.axes[-1].legend()
