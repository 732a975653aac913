"""Wire-Cell's noise spectra: mean Fourier amplitudes, by plane and wire length or by group."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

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

# What an amplifier can have. ICARUS's files state 5500 mV/fC and 1.3 ns.
_GAINS, _SHAPINGS = (0.1, 200.0), (0.05, 20.0)  # mV/fC, µs


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The noise on wires of one view and length, as two-sided densities in mV/√MHz."""

    length: float  # cm
    gain: float  # mV/fC, at which it was measured; 0 if the file does not say
    shaping: float  # µs, likewise
    frequency: NDArray[np.float64]  # MHz, ascending
    amplified: NDArray[np.float64]  # the part that scales with the gain
    white: float  # the part that arises after the amplifier; the two add in quadrature

    @property
    def credible(self) -> bool:
        """Whether `gain` and `shaping` can be an amplifier's. Wire-Cell needs neither."""
        return _GAINS[0] < self.gain < _GAINS[1] and _SHAPINGS[0] < self.shaping < _SHAPINGS[1]


@dataclass(frozen=True)
class GroupSpectrum:
    """The noise that a group of channels shares."""

    spectrum: Spectrum
    group: int | None  # its number in a file of groups, if the file states one
    channels: int | None  # how many consecutive channels share it, if the file says


def is_by_group(entries: Any) -> bool:
    """Whether a file's spectra belong to groups of channels, and not to planes and lengths."""
    return any("amps" in entry and not {"plane", "wirelen"} & set(entry) for entry in entries)


def read_spectra(path: Path) -> list[list[Spectrum]]:
    """The spectra of each view, by ascending length."""
    views: dict[int, list[Spectrum]] = {}
    with wirecell_file(path, "file of noise spectra") as entries:
        if not isinstance(entries, list):
            raise TypeError("expected a list of spectra")
        if is_by_group(entries):
            raise InputError(
                f"{path}: holds the noise of groups of channels, not that of each channel by "
                "'plane' and 'wirelen'; give coherent noise as continuous.coherent_file"
            )
        for entry in entries:
            spectrum = _spectrum(path, entry, entry["wirelen"] / CM)
            views.setdefault(entry["plane"], []).append(spectrum)
    if missing := [view for view in range(len(VIEWS)) if view not in views]:
        raise InputError(f"{path}: holds no spectrum for plane {missing[0]}")
    return [sorted(views[view], key=lambda each: each.length) for view in range(len(VIEWS))]


def read_group_spectra(path: Path) -> list[GroupSpectrum]:
    """The spectra of coherent noise, in the file's order."""
    with wirecell_file(path, "file of coherent noise") as entries:
        if not (isinstance(entries, list) and entries):
            raise TypeError("expected a list of spectra")
        if "amps" in entries[0] and not is_by_group(entries):
            raise InputError(
                f"{path}: holds the noise of single channels, by 'plane' and 'wirelen'; give it as "
                "continuous.noise_file"
            )
        sizes = [_whole(entry.get("wire-delta")) for entry in entries]
        if any(size is not None and size < 1 for size in sizes):
            raise InputError(f"{path}: 'wire-delta', a number of channels, must be at least 1")
        return [
            GroupSpectrum(_spectrum(path, entry, 0.0), _group(entry), size)
            for entry, size in zip(entries, sizes, strict=True)
        ]


def read_groups(path: Path) -> dict[int, int]:
    """The group of each channel that a file of groups lists."""
    groups: dict[int, int] = {}
    with wirecell_file(path, "file of groups of channels") as entries:
        if not isinstance(entries, list):
            raise TypeError("expected a list of groups")
        for entry in entries:
            if (group := _group(entry)) is None:
                raise KeyError("groupID")
            for channel in map(int, entry["channels"]):
                if groups.setdefault(channel, group) != group:
                    raise InputError(
                        f"{path}: channel {channel} is in the groups {groups[channel]} and {group}"
                    )
    return groups


def _group(entry: dict[str, Any]) -> int | None:
    return _whole(entry.get("group", entry.get("groupID")))


def _whole(value: Any) -> int | None:
    """A whole number, which files also write as 32.0; None stays None."""
    if value is not None and (value != int(value) or abs(value) >= 2**31):
        raise ValueError(f"{value!r} is no whole number of 32 bits")
    return None if value is None else int(value)


def amplifier_notices(spectra: list[list[Spectrum]]) -> list[str]:
    """A sentence if some spectra cannot be scaled to another amplifier."""
    return [
        f"its gain of {each.gain:.4g} mV/fC and shaping time of {each.shaping:.4g} µs are no "
        "amplifier's, so the noise is used at its own amplitudes, as Wire-Cell does"
        for view in spectra
        for each in view
        if not each.credible
    ][:1]


def _spectrum(path: Path, entry: dict[str, Any], length: float) -> Spectrum:
    frequency, amplitude = np.array([entry["freqs"], entry["amps"]], float)
    if len(frequency) == entry["nsamples"] and 0 < frequency.argmax() <= len(frequency) // 2:
        # A whole Fourier transform, whose frequencies fall again in its mirrored half.
        frequency = np.arange(len(frequency)) / np.float64(len(frequency) * entry["period"])
    # Amplitudes are the means of Rayleigh laws, whose mean squares are 4/π times as large.
    per_sample = entry["period"] / MICROSECOND / np.float64(entry["nsamples"])
    scale = np.sqrt(4 / np.pi * max(per_sample, 0)) / MILLIVOLT
    spectrum = Spectrum(
        length,
        entry.get("gain", 0.0) / MILLIVOLT * FEMTOCOULOMB,
        entry.get("shaping", 0.0) / MICROSECOND,
        frequency * MICROSECOND,
        amplitude * scale,
        entry.get("const", 0.0) * scale,
    )
    finite = all(np.isfinite(value).all() for value in vars(spectrum).values())
    if not (finite and min(scale, len(frequency), *np.diff(frequency)) > 0):
        raise InputError(
            f"{path}: a spectrum needs finite numbers, ascending 'freqs', and a positive 'period' "
            "and 'nsamples'"
        )
    cycles = frequency * entry["period"]
    if cycles[-1] < 0.9 or len(cycles) != entry["nsamples"]:
        return spectrum
    # A whole Fourier transform: its first value is the pedestal, and its second half a mirror.
    half = slice(1, len(cycles) // 2 + 1)
    return replace(spectrum, frequency=spectrum.frequency[half], amplified=spectrum.amplified[half])
