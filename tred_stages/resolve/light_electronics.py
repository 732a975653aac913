"""The SiPMs' impulse, the noise and the ADCs of the light system. No torch here."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.light import DECAYS_FOLLOWED, TICK, Digitiser
from tred_stages.errors import InputError
from tred_stages.files.reading import require_file
from tred_stages.formats.arrays import ArrayFile
from tred_stages.formats.larndsim.light_properties import LightProperties

_LONGEST_IMPULSE = 50.0  # µs
_MOST_NUMBERS = 10**7
_MODULE_0_BITS = 10
# The r.m.s. of larnd-sim's noise files in counts, for LCMs and ArCLights.
_MODULE_0_NOISE, _2X2_NOISE = (34.0, 74.0), (12.4, 12.4)


def digitiser(entries: LightProperties, origin: str) -> Digitiser:
    """The ADCs. `origin` names where the entries come from, for a message."""
    spacing, (before, after) = entries.light_digit_sample_spacing, entries.light_trig_window
    period = round(spacing / TICK)
    if not math.isclose(period * TICK, spacing, rel_tol=1e-6):
        raise InputError(
            f"{origin}: light_digit_sample_spacing: must be a whole number of ns, not {spacing} µs"
        )
    # In whole ticks, since (0.96 + 8.64) / 0.016 is just above 600 in floating point.
    samples = -(-round((before + after) / TICK) // period)
    if samples < 4:
        raise InputError(
            f"light.window: {before:g} + {after:g} µs is shorter than four samples of {spacing} µs"
        )
    return Digitiser(period, round(before / TICK), samples, entries.light_nbit)


def impulse(entries: LightProperties, path: Path | None) -> NDArray[np.float64]:
    """The share of a pulse's area in each tick: from a file, or else larnd-sim's damped sine."""
    if path is None:
        decay, swing = entries.light_response_time, entries.light_oscillation_period
        t = np.arange(math.ceil(DECAYS_FOLLOWED * decay / TICK)) * TICK
        area = swing * decay**2 / (swing**2 + decay**2)
        return np.exp(-t / decay) * np.sin(t / swing) * TICK / area
    values, step = _array(path, 1, "[steps]"), entries.impulse_tick_size
    length = (len(values) - 1) * step
    if length > _LONGEST_IMPULSE:
        raise InputError(f"{path}: lasts {length:g} µs, past the limit of {_LONGEST_IMPULSE:g}")
    if values.sum() <= 0:
        raise InputError(f"{path}: an impulse should sum to 1, but this one to {values.sum():.3g}")
    t = np.arange(math.floor(length / TICK + 1e-6) + 1) * TICK
    return np.interp(t / step, np.arange(len(values)), values) * TICK / step


def noise_amplitudes(
    entries: LightProperties, adc: Digitiser, path: Path | None, is_arclight: NDArray[np.bool_]
) -> NDArray[np.float64]:
    """The amplitudes [rows, frequencies] of the real FFT of a record's noise, in counts.

    A file's spectra keep their shape and their r.m.s., whatever the record's length.
    """
    of_module_0 = adc.bits == _MODULE_0_BITS
    frequencies = np.fft.rfftfreq(adc.samples, adc.period * TICK)
    if path is None:
        lcm, arclight = _MODULE_0_NOISE if of_module_0 else _2X2_NOISE
        rms = np.where(is_arclight, arclight, lcm)
        shapes = np.ones((len(rms), len(frequencies)))
    else:
        spectra = np.abs(_array(path, 2, "[channels, frequencies]"))
        length = 2 * (spectra.shape[1] - 1)
        # larnd-sim takes every file to be in steps of the ADC, but Module 0's is in counts.
        unit = 1 if of_module_0 else adc.step
        rms = unit * np.sqrt(2 * (spectra**2).sum(1)) / length
        known = np.fft.rfftfreq(length, entries.light_det_noise_sample_spacing)
        shapes = np.stack([np.interp(frequencies, known, row, right=0) for row in spectra])
    # The mean and the highest frequency have no phase, so a random phase halves their power.
    weights = np.full(len(frequencies), 2.0)
    weights[[0] if adc.samples % 2 else [0, -1]] = 0.5
    unscaled = np.sqrt(shapes**2 @ weights) / adc.samples
    return shapes * np.divide(rms, unscaled, out=np.zeros_like(rms), where=unscaled > 0)[:, None]


def _array(path: Path, axes: int, expected: str) -> NDArray[np.float64]:
    require_file(path)
    file = ArrayFile(path, "arr")
    values = file.read(file.names[0] if len(file.names) == 1 else "arr", _MOST_NUMBERS)
    if values.ndim != axes or values.shape[-1] < 2 or not values.size:
        raise InputError(f"{path}: has the shape {values.shape}, not {expected}")
    if not np.isfinite(values).all():
        raise InputError(f"{path}: holds a value that is not a finite number")
    return values.astype(np.float64)
