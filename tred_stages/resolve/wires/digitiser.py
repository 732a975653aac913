"""The digitiser that the settings describe. No torch here."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.wires.digitiser import CHANNEL, Digitiser, pulse_width
from tred_stages.detector.wires.geometry import Wiring
from tred_stages.errors import InputError
from tred_stages.formats.wirecell.json_file import FEMTOCOULOMB
from tred_stages.formats.wirecell.noise import Spectrum, amplifier_notices, read_spectra
from tred_stages.settings import Settings

# Of a filter for coloured noise. At 2 MHz it resolves 16 kHz.
_TAPS = 129
_OVERSAMPLING = 16


def build_digitiser(settings: Settings, wiring: Wiring, notices: list[str]) -> Digitiser:
    """The channels of `wiring`, with the electronics of the settings. May add to `notices`."""
    given = settings.continuous
    per_millivolt = 2**given.bits / (given.v_max - given.v_min)
    height = given.gain * given.post_gain / FEMTOCOULOMB * per_millivolt  # counts per electron
    channels = np.zeros(len(wiring.channel), CHANNEL)
    channels["channel"], channels["anode"] = wiring.channel, wiring.anode
    channels["plane"] = wiring.view
    channels["baseline"] = (np.array(given.baseline)[wiring.view] - given.v_min) * per_millivolt
    if not settings.readout.noise:
        filters = np.zeros((1, 0))
    elif given.noise_file is None:
        channels["filter"], filters = wiring.view, np.array(given.white_noise)[:, None] * height
    else:
        spectra = _spectra(given.noise_file, settings.response.shaping)
        notices += [f"{given.noise_file.name}: {text}" for text in amplifier_notices(spectra)]
        kinds = np.stack([wiring.view, wiring.length.round().astype(np.int64)], 1)
        kinds, channels["filter"] = np.unique(kinds, axis=0, return_inverse=True)
        filters = per_millivolt * np.stack(
            [_filter(spectra[view], length, given.gain, given.period) for view, length in kinds]
        )
    gain = height * pulse_width(settings.response.shaping) / given.period
    return Digitiser(given.period, given.bits, gain, channels, filters, given.droop)


def _spectra(path: Path, shaping: float) -> list[list[Spectrum]]:
    spectra = read_spectra(path)
    for measured in {each.shaping for view in spectra for each in view if each.credible}:
        if not math.isclose(measured, shaping, rel_tol=0.15):
            raise InputError(
                f"continuous.noise_file: {path} holds noise at a shaping time of {measured:g} µs, "
                f"but response.shaping is {shaping:g}"
            )
    return spectra


def _filter(
    spectra: Sequence[Spectrum], length: float, gain: float, period: float
) -> NDArray[np.float64]:
    """The taps, in mV, that give white noise the spectrum of wires of `length` cm."""
    frequency = np.fft.rfftfreq(_OVERSAMPLING * (_TAPS - 1), period)
    lengths = [spectrum.length for spectrum in spectra]
    amplified, white = np.zeros_like(frequency), 0.0
    for spectrum, hat in zip(spectra, np.eye(len(spectra)), strict=True):
        share = float(np.interp(length, lengths, hat))
        density = np.interp(frequency, spectrum.frequency, spectrum.amplified)
        amplified += share * density * (gain / spectrum.gain if spectrum.credible else 1)
        white += share * spectrum.white
    taps = np.fft.irfft(np.hypot(amplified, white) / math.sqrt(period))
    return np.roll(taps, _TAPS // 2)[:_TAPS]
