"""Wire-Cell's noise spectra: mean Fourier amplitudes, by plane and wire length."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.wires.geometry import VIEWS
from tred_stages.errors import InputError
from tred_stages.formats.wirecell.json_file import (
    CM,
    FEMTOCOULOMB,
    MICROSECOND,
    MILLIVOLT,
    wirecell_file,
)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The noise on wires of one view and length, as two-sided densities in mV/√MHz."""

    length: float  # cm
    gain: float  # mV/fC, at which it was measured
    shaping: float  # µs, likewise
    frequency: NDArray[np.float64]  # MHz, ascending
    amplified: NDArray[np.float64]  # the part that scales with the gain
    white: float  # the part that arises after the amplifier; the two add in quadrature


def read_spectra(path: Path) -> list[list[Spectrum]]:
    """The spectra of each view, by ascending length."""
    views: dict[int, list[Spectrum]] = {}
    with wirecell_file(path, "file of noise spectra") as entries:
        if not isinstance(entries, list):
            raise TypeError("expected a list of spectra")
        for entry in entries:
            # Amplitudes are the means of Rayleigh laws, whose mean squares are 4/π times as large.
            per_sample = entry["period"] / MICROSECOND / np.float64(entry["nsamples"])
            scale = np.sqrt(4 / np.pi * max(per_sample, 0)) / MILLIVOLT
            frequency, amplitude = np.array([entry["freqs"], entry["amps"]], float)
            spectrum = Spectrum(
                entry["wirelen"] / CM,
                entry["gain"] / MILLIVOLT * FEMTOCOULOMB,
                entry["shaping"] / MICROSECOND,
                frequency * MICROSECOND,
                amplitude * scale,
                entry.get("const", 0.0) * scale,
            )
            finite = all(np.isfinite(value).all() for value in vars(spectrum).values())
            if not (finite and min(scale, spectrum.gain, len(frequency), *np.diff(frequency)) > 0):
                raise InputError(
                    f"{path}: a spectrum needs finite numbers, ascending 'freqs', and a positive "
                    "'period', 'nsamples' and 'gain'"
                )
            views.setdefault(entry["plane"], []).append(spectrum)
    if missing := [view for view in range(len(VIEWS)) if view not in views]:
        raise InputError(f"{path}: holds no spectrum for plane {missing[0]}")
    return [sorted(views[view], key=lambda each: each.length) for view in range(len(VIEWS))]
