"""The filters that give wires their noise, from the settings or from files. No torch here."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.wires.digitiser import GROUP, CoherentNoise, pulse
from tred_stages.detector.wires.geometry import Wiring
from tred_stages.errors import InputError
from tred_stages.formats.wirecell.noise import (
    GroupSpectrum,
    Spectrum,
    amplifier_notices,
    read_group_spectra,
    read_groups,
    read_spectra,
)
from tred_stages.settings import Settings
from tred_stages.settings.continuous import ContinuousSettings

# A filter for coloured noise has twice this many taps, and one: the fewest that keep the r.m.s.
# At 2 MHz they resolve 16 kHz to 0.5 kHz. Each region costs as many random numbers.
_REACHES = 64 * 2 ** np.arange(6)
_LEAST_KEPT = 0.99  # of the r.m.s.
_OVERSAMPLING = 16


def channel_filters(
    path: Path, settings: Settings, wiring: Wiring, notices: list[str]
) -> tuple[NDArray[np.intp], NDArray[np.float64]]:
    """The filter of each channel, and the taps of each filter in mV, for the spectra in a file."""
    spectra, given = read_spectra(path), settings.continuous
    every = [each for view in spectra for each in view]
    notices += _check_amplifier("noise_file", path, every, settings)
    reach, kept = _reach(every, given)
    if kept < _LEAST_KEPT:
        notices.append(
            f"{path.name}: lines narrower than {500 / reach / given.period:.1g} kHz are smoothed, "
            f"which costs up to {1 - kept:.0%} of the r.m.s."
        )
    # Wires that are shorter or longer than all in the file share the nearest one's filter.
    known = np.array([(view[0].length - 1, view[-1].length + 1) for view in spectra])
    lengths = wiring.length.round().clip(*known[wiring.view].T)
    kinds, which = np.unique(np.stack([wiring.view, lengths], 1), axis=0, return_inverse=True)
    taps = [_taps(spectra[int(view)], length, given, reach) for view, length in kinds]
    return which, np.stack(taps)


def coherent_noise(
    settings: Settings,
    wiring: Wiring,
    per_electron: float,
    per_millivolt: float,
    notices: list[str],
) -> CoherentNoise | None:
    """The coherent noise of the settings, if any. The two factors turn its units into counts."""
    given, response = settings.continuous, settings.response
    paths = [given.coherent_file] if isinstance(given.coherent_file, Path) else given.coherent_file
    if paths:
        entries, filters = _group_filters(paths, settings, notices)
        groups = _groups(entries, given, wiring, notices)
        # The last filter is that of channels without coherent noise.
        return CoherentNoise(groups, np.pad(filters * per_millivolt, ((0, 1), (0, 0))))
    if not given.coherent_noise:
        idle = given.changed("coherent_channels", "coherent_groups_file")
        notices += [f"continuous.{name} has no effect without coherent noise" for name in idle]
        return None
    groups = np.zeros(len(wiring.channel), GROUP)
    if given.coherent_groups_file:
        groups["group"], listed = _listed_groups(given.coherent_groups_file, wiring)
        groups["filter"] = ~listed
        notices += _ungrouped(given.coherent_groups_file, listed)
    else:
        groups["group"] = np.arange(len(groups)) // given.coherent_channels
    shape = pulse(response.shaping, min(given.period, response.shaping), response.amplifier)
    taps = shape * given.coherent_noise * per_electron / np.linalg.norm(shape)
    return CoherentNoise(groups, np.stack([taps, np.zeros_like(taps)]))


def _group_filters(
    paths: Sequence[Path], settings: Settings, notices: list[str]
) -> tuple[list[GroupSpectrum], NDArray[np.float64]]:
    """The spectra in some files of coherent noise, and the taps of a filter for each, in mV."""
    entries, given = [], settings.continuous
    for path in paths:
        own = read_group_spectra(path)
        notices += _check_amplifier("coherent_file", path, [e.spectrum for e in own], settings)
        entries += own
    if given.coherent_noise:
        notices.append("continuous.coherent_file takes the place of continuous.coherent_noise")
    reach, _ = _reach([entry.spectrum for entry in entries], given)
    return entries, np.stack([_group_taps(entry.spectrum, given, reach) for entry in entries])


def _group_taps(spectrum: Spectrum, given: ContinuousSettings, reach: int) -> NDArray[np.float64]:
    """The 2 * `reach` + 1 taps of the filter for a group's spectrum, in mV.

    Coherent noise is largely narrow lines. So each frequency of the filter takes the mean power
    around it: a line that is too narrow for the filter is widened, and keeps its strength.
    """
    frequency = np.fft.rfftfreq(_OVERSAMPLING * 2 * reach, given.period)
    amplified = spectrum.amplified * _amplification(spectrum, given)
    power = np.interp(frequency, spectrum.frequency, amplified**2) + spectrum.white**2
    nearest = (np.arange(len(frequency)) + _OVERSAMPLING // 2) // _OVERSAMPLING
    mean_power = np.bincount(nearest, power) / np.bincount(nearest)
    periodic = np.fft.irfft(np.sqrt(mean_power / given.period))
    return np.append(np.roll(periodic, reach), 0.0)


def _groups(
    entries: Sequence[GroupSpectrum], given: ContinuousSettings, wiring: Wiring, notices: list[str]
) -> NDArray[np.void]:
    """Each channel's group, and its filter: the number of its entry, or else of all entries."""
    groups = np.zeros(len(wiring.channel), GROUP)
    if path := given.coherent_groups_file:
        # As in Wire-Cell, a spectrum that names no group is that of the group with its number.
        of_group = {n if e.group is None else e.group: n for n, e in enumerate(entries)}
        groups["group"], listed = _listed_groups(path, wiring)
        filters = [of_group.get(group, len(entries)) for group in groups["group"].tolist()]
        groups["filter"] = np.where(listed, filters, len(entries))
        notices += _ungrouped(path, groups["filter"] < len(entries))
        return groups
    if any(entry.group is not None for entry in entries):
        raise InputError(
            "continuous.coherent_file: its spectra are for numbered groups of channels; give the "
            "file that lists those as continuous.coherent_groups_file"
        )
    # The spectra go to runs of channels in turn, and begin again when all have been used.
    ends = np.cumsum([entry.channels or given.coherent_channels for entry in entries])
    cycle, place = np.divmod(np.arange(len(groups)), ends[-1])
    groups["filter"] = np.searchsorted(ends, place, "right")
    groups["group"] = cycle * len(entries) + groups["filter"]
    return groups


def _listed_groups(path: Path, wiring: Wiring) -> tuple[list[int], NDArray[np.bool_]]:
    """Each channel's group in a file of groups, and whether the file lists the channel at all."""
    group_of, channels = read_groups(path), wiring.channel.tolist()
    unlisted = min(group_of.values(), default=0) - 1
    groups = [group_of.get(channel, unlisted) for channel in channels]
    return groups, np.array(groups) != unlisted


def _ungrouped(path: Path, noisy: NDArray[np.bool_]) -> list[str]:
    """A notice if some channels get no coherent noise."""
    text = f"{(~noisy).sum():,} of {len(noisy):,} channels are in no group that has coherent noise"
    return [] if noisy.all() else [f"{path.name}: {text}"]


def _check_amplifier(
    setting: str, path: Path, spectra: list[Spectrum], settings: Settings
) -> list[str]:
    """Refuse spectra of another shaping time, and return a notice if they name no amplifier."""
    shaping = settings.response.shaping
    for each in spectra:
        if each.credible and not math.isclose(each.shaping, shaping, rel_tol=0.15):
            raise InputError(
                f"continuous.{setting}: {path} holds noise at a shaping time of "
                f"{each.shaping:g} µs, but response.shaping is {shaping:g}"
            )
    return [f"{path.name}: {text}" for text in amplifier_notices([spectra])]


def _reach(spectra: list[Spectrum], given: ContinuousSettings) -> tuple[int, float]:
    """The reach of the filters for some spectra, and the least share of an r.m.s. within it."""
    kept = np.min([_kept(each, given) for each in spectra], 0)
    choice = min(np.flatnonzero(kept >= _LEAST_KEPT), default=-1)
    return int(_REACHES[choice]), float(kept[choice])


def _amplification(spectrum: Spectrum, given: ContinuousSettings) -> float:
    """The factor from the gain at which a spectrum was measured to the gain of the settings."""
    return given.gain / spectrum.gain if spectrum.credible else 1.0


def _taps(
    spectra: Sequence[Spectrum], length: float, given: ContinuousSettings, reach: int
) -> NDArray[np.float64]:
    """The 2 * `reach` + 1 taps of the filter for wires of `length` cm, in mV."""
    return np.roll(_impulse(spectra, length, given, reach), reach)[: 2 * reach + 1]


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
        amplified += share * density * _amplification(spectrum, given)
        white += share * spectrum.white
    return np.fft.irfft(np.hypot(amplified, white) / math.sqrt(given.period))
