"""Reconcile the settings with what a file of hits records, and with what it leaves unsaid."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from tred_stages.errors import InputError
from tred_stages.formats.hits.table import HitFile
from tred_stages.formats.larndsim.packets import HIT_LEAD
from tred_stages.resolve import Setup, resolve
from tred_stages.resolve.detector import build_detector
from tred_stages.settings.load import load_settings

_TOLERANCE = 0.01  # a field or a speed within this share of the file's counts as the same
_GAINS = (0.1, 100.0)  # mV/ke; a gain beyond these is in another unit


@dataclass(frozen=True)
class Reconciled:
    """Hits and a setup that can be compared with each other."""

    file: HitFile
    setup: Setup
    adopted: dict[str, float]  # the settings that were taken from the file, by their dotted names
    notices: tuple[str, ...]  # what was taken from the file, and what was assumed about it
    contradictions: tuple[str, ...]  # where the settings and the file disagree


def reconcile(file: HitFile, setup: Setup, stated_gain: float | None) -> Reconciled:
    """Settle the file's gain and time offset, and take its field unless the settings give one."""
    if stated_gain is None:
        notices = [*_assumed_gain(file, setup)]
    else:
        file, notices = _with_gain(file, stated_gain), []

    if file.simulated:
        offset = setup.settings.export.timestamp_offset
        file = replace(file, t=file.t + offset - HIT_LEAD)
        notices.append(
            f"the hits are simulated, and taken to be stamped {offset:g} µs before digitisation "
            "(export.timestamp_offset); today's larnd-sim needs -c larnd-sim-today"
        )

    adopted = {}
    chosen = setup.settings.transport.field or setup.settings.detector.properties
    if file.field and not chosen and _other(file.field, _fields(setup)):
        adopted["transport.field"] = file.field
        setup = resolve(load_settings(setup.settings, adopted))
        notices.append(
            f"the file records a field of {file.field:g} kV/cm, which takes the place of the "
            "detector's; transport.field sets another"
        )
    return Reconciled(file, setup, adopted, tuple(notices), tuple(_contradictions(file, setup)))


def _with_gain(file: HitFile, gain: float) -> HitFile:
    if not _GAINS[0] <= gain <= _GAINS[1]:
        raise InputError(f"--file-gain: must be in mV per 1000 electrons, like 4.522, not {gain:g}")
    if file.adc is not None or file.gain_is_known:
        held = "mV" if file.adc is None else "ADC values"
        raise InputError(f"--file-gain: has no effect, as {file.path} holds {held}, not electrons")
    return replace(file, gain=gain)


def _assumed_gain(file: HitFile, setup: Setup) -> Iterator[str]:
    if file.adc is not None or file.gain_is_known:
        return
    if file.gain:
        assumed = f"{file.gain:g} mV/ke, as in today's ndlar_flow (MiniRun6 and earlier have 4)"
    else:
        nominal = build_detector(setup.settings.detector, setup.settings.cache_dir)
        gains = dict.fromkeys(f"{tpc.electronics.gain:g}" for tpc in nominal.tpcs)
        assumed = f"the detector's {' and '.join(gains)} mV/ke"
    yield f"the file's charge is assumed to be decoded at {assumed}; --file-gain states another"


def _contradictions(file: HitFile, setup: Setup) -> Iterator[str]:
    if file.field and (field := _other(file.field, _fields(setup))):
        yield (
            f"the file records a field of {file.field:g} kV/cm, but the simulation has {field:g}; "
            f"if the file is right, set transport.field={file.field:g}"
        )
    elif file.speed and (speed := _other(file.speed, setup.drift_speeds)):
        yield (
            f"the file records a drift speed of {file.speed:.4g} cm/µs, but the simulation has "
            f"{speed:.4g}; if the file is right, set transport.drift_speed={file.speed:.4g}"
        )


def _fields(setup: Setup) -> list[float]:
    return [tpc.medium.field for tpc in setup.detector.tpcs]


def _other(recorded: float, ours: list[float]) -> float | None:
    """The first of our values that differs from the `recorded` one, if any does."""
    return next((v for v in ours if not math.isclose(v, recorded, rel_tol=_TOLERANCE)), None)
