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
from tred_stages.settings.continuous import ContinuousSettings

# A filter for coloured noise has twice this many taps, and one: the fewest that keep the r.m.s.
# At 2 MHz they resolve 16 kHz to 0.5 kHz. Each region costs as many random numbers.
_REACHES = 64 * 2 ** np.arange(6)
_LEAST_KEPT = 0.99  # of the r.m.s.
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
        channels["filter"], filters = _coloured(given.noise_file, settings, wiring, notices)
        filters *= per_millivolt
    width = pulse_width(settings.response.shaping, settings.response.amplifier)
    gain = height * width / given.period
    return Digitiser(given.period, given.bits, gain, channels, filters, given.droop)


def _coloured(
    path: Path, settings: Settings, wiring: Wiring, notices: list[str]
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """The filter of each channel, and the taps of each filter in mV, for the spectra in a file."""
    spectra, given, shaping = read_spectra(path), settings.continuous, settings.response.shaping
    every = [each for view in spectra for each in view]
    for each in every:
        if each.credible and not math.isclose(each.shaping, shaping, rel_tol=0.15):
            raise InputError(
                f"continuous.noise_file: {path} holds noise at a shaping time of "
                f"{each.shaping:g} µs, but response.shaping is {shaping:g}"
            )
    notices += [f"{path.name}: {text}" for text in amplifier_notices(spectra)]

    kept = np.min([_kept(each, given) for each in every], 0)
    reach = min(_REACHES[kept >= _LEAST_KEPT], default=_REACHES[-1])
    if kept[-1] < _LEAST_KEPT:
        notices.append(
            f"{path.name}: lines narrower than {500 / reach / given.period:.1g} kHz are smoothed, "
            f"which costs up to {1 - kept[-1]:.0%} of the r.m.s."
        )
    # Wires that are shorter or longer than all in the file share the nearest one's filter.
    known = np.array([(view[0].length - 1, view[-1].length + 1) for view in spectra])
    lengths = wiring.length.round().clip(*known[wiring.view].T)
    kinds, which = np.unique(np.stack([wiring.view, lengths], 1), axis=0, return_inverse=True)
    taps = (_impulse(spectra[int(view)], length, given, reach) for view, length in kinds)
    return which, np.stack([np.roll(each, reach)[: 2 * reach + 1] for each in taps])


def _kept(spectrum: Spectrum, given: ContinuousSettings) -> NDArray[np.float64]:
    """The share of a spectrum's r.m.s. that a filter of each reach keeps."""
    power = _impulse([spectrum], spectrum.length, given, _REACHES[-1]) ** 2
    lost = np.array([power[reach + 1 : -reach].sum() for reach in _REACHES])
    return np.sqrt(1 - lost / (power.sum() or 1))


def _impulse(
    spectra: Sequence[Spectrum], length: float, given: ContinuousSettings, reach: int
) -> NDArray[np.float64]:
    """The taps, in mV, that give white noise the spectrum of wires of `length` cm.

    They are periodic, with the middle one first, and go far beyond `reach`.
    """
    frequency = np.fft.rfftfreq(_OVERSAMPLING * 2 * reach, given.period)
    lengths = [spectrum.length for spectrum in spectra]
    amplified, white = np.zeros_like(frequency), 0.0
    for spectrum, hat in zip(spectra, np.eye(len(spectra)), strict=True):
        share = float(np.interp(length, lengths, hat))
        density = np.interp(frequency, spectrum.frequency, spectrum.amplified)
        amplified += share * density * (given.gain / spectrum.gain if spectrum.credible else 1)
        white += share * spectrum.white
    return np.fft.irfft(np.hypot(amplified, white) / math.sqrt(given.period))
