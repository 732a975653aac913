"""larnd-sim's detector properties file: where the modules are, their argon and electronics."""

from __future__ import annotations

import difflib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field

from tred_stages.detector.model import MAX_COORDINATE, Electronics, Medium, Point
from tred_stages.errors import InputError
from tred_stages.formats.larndsim.schema import Schema, read_checked
from tred_stages.settings.readout import AdcCounts
from tred_stages.settings.transport import DriftField, Temperature

T = TypeVar("T")

# One value for all modules, or a list with one for each.
_Each = Annotated[
    tuple[T, ...], BeforeValidator(lambda value: value if isinstance(value, list) else [value])
]
_Positive = Annotated[float, Field(gt=0)]
_Noise = Annotated[float, Field(ge=0)]
_Diffusion = Annotated[float, Field(ge=0, le=1e-3)]  # cm²/µs
_Cycles = Annotated[int, Field(ge=0, le=10_000)]
_Coordinate = Annotated[float, Field(ge=-MAX_COORDINATE, le=MAX_COORDINATE)]

# larnd-sim integrates for this many cycles more than its `adc_hold_delay`.
_EXTRA_HOLD = 3

# Its name for a value: our name, and the factor to our unit.
_MEDIUM = {
    "e_field": ("field", 1),
    "temperature": ("temperature", 1),
    "lifetime": ("lifetime", 1),
    "long_diff": ("longitudinal_diffusion", 1e6),
    "tran_diff": ("transverse_diffusion", 1e6),
}
_ELECTRONICS = {
    "discrimination_threshold": ("threshold", 1),
    "larpix_gain": ("gain", 1e3),
    "v_pedestal": ("pedestal", 1),
    "v_cm": ("v_cm", 1),
    "v_ref": ("v_ref", 1),
    "adc_hold_delay": ("hold_cycles", 1),
    "reset_cycles": ("reset_cycles", 1),
    "adc_busy_delay": ("busy_cycles", 1),
    "periodic_reset_cycles": ("periodic_reset_cycles", 1),
    "reset_noise_charge": ("reset_noise", 1),
    "uncorrelated_noise_charge": ("charge_noise", 1),
    "discriminator_noise": ("threshold_noise", 1),
    **{name: (name, 1) for name in ("adc_counts", "adc_scale_factor", "adc_offset")},
}
# Entries that we do not read: the value that we assume, and the setting that changes it, if any.
_ASSUMED = {
    "clock_cycle": (0.1, "readout.clock"),
    "buffer_risetime": (0.1, "readout.rise_time"),
    "event_rate": (1e5, "export.event_spacing"),
    "gain": (4, "readout.gain"),
    "birks_ab": (0.8, "transport.birks_a"),
    "birks_kb": (0.0486, "transport.birks_k"),
    "box_alpha": (0.93, "transport.box_alpha"),
    "box_beta": (0.207, "transport.box_beta"),
    "clock_reset_period": (1e7, None),
    "non_beam_event_gap": (0, None),
    "lar_density": (1.38, None),
    "w_ion": (23.6e-6, None),
}


class _File(Schema):
    tpc_offsets: list[tuple[_Coordinate, _Coordinate, _Coordinate]] = Field(
        min_length=1, max_length=1000
    )
    drift_length: _Each[Annotated[float, Field(gt=0, le=MAX_COORDINATE)]] = Field(min_length=1)
    tile_map: list[list[list[int]]] | None = None
    module_to_io_groups: dict[int, list[Annotated[int, Field(ge=1, le=255)]]] | None = None
    e_field: _Each[DriftField] = ()
    temperature: _Each[Temperature] = ()
    lifetime: _Each[_Positive] = ()
    long_diff: _Each[_Diffusion] = ()
    tran_diff: _Each[_Diffusion] = ()
    discrimination_threshold: _Each[_Positive] = ()
    larpix_gain: _Each[Annotated[float, Field(gt=0, lt=1)]] = ()  # mV per electron
    v_pedestal: _Each[float] = ()
    v_cm: _Each[float] = ()
    v_ref: _Each[float] = ()
    adc_hold_delay: _Each[_Cycles] = ()
    reset_cycles: _Each[_Cycles] = ()
    adc_busy_delay: _Each[_Cycles] = ()
    # larnd-sim writes -1 for none.
    periodic_reset_cycles: _Each[
        Annotated[int, Field(ge=-1, le=10**9), AfterValidator(lambda cycles: max(cycles, 0))]
    ] = ()
    reset_noise_charge: _Each[_Noise] = ()
    uncorrelated_noise_charge: _Each[_Noise] = ()
    discriminator_noise: _Each[_Noise] = ()
    adc_counts: _Each[AdcCounts] = ()
    adc_scale_factor: _Each[_Positive] = ()
    adc_offset: _Each[float] = ()


@dataclass(frozen=True)
class Module:
    """One module, apart from its pixels."""

    centre: Point
    drift_length: float
    medium: Medium
    electronics: Electronics
    io_groups: tuple[int, ...] | None


@dataclass(frozen=True)
class Properties:
    """What a properties file says about charge."""

    path: Path
    modules: tuple[Module, ...]
    tile_map: list[list[list[int]]] | None  # [anode][z][y]
    notices: tuple[str, ...]


def read_properties(path: Path) -> Properties:
    """The properties in a file. Those of the light system are passed over."""
    file = read_checked(path, _File, "detector properties")
    count = len(file.tpc_offsets)
    for name in ("drift_length", *_MEDIUM, *_ELECTRONICS):
        if (given := len(getattr(file, name))) not in (0, 1, count):
            raise InputError(
                f"{path}: {name}: lists {given} values, but tpc_offsets has {count} modules; "
                "give one value, or one per module"
            )
    groups = file.module_to_io_groups
    if groups is not None:
        if missing := set(range(1, count + 1)) - set(groups):
            raise InputError(f"{path}: module_to_io_groups: no entry for module {min(missing)}")
        used = [group for number in range(count) for group in groups[number + 1]]
        if shared := [group for group in used if used.count(group) > 1]:
            raise InputError(f"{path}: module_to_io_groups: group {shared[0]} is listed twice")
    modules = tuple(_module(path, file, number) for number in range(count))
    notices = tuple(f"{path.name}: {notice}" for notice in _unread(file))
    return Properties(path, modules, file.tile_map, notices)


def _module(path: Path, file: _File, number: int) -> Module:
    def own(names: dict[str, Any]) -> dict[str, Any]:
        return {
            ours: round(values[number % len(values)] * factor, 9)
            for theirs, (ours, factor) in names.items()
            if (values := getattr(file, theirs))
        }

    given = own(_ELECTRONICS)
    if "hold_cycles" in given:
        given["hold_cycles"] += _EXTRA_HOLD
    electronics = Electronics(**given)
    if electronics.v_ref <= electronics.v_cm:
        raise InputError(f"{path}: v_ref: must be above v_cm, {electronics.v_cm:g} mV")
    groups = file.module_to_io_groups
    return Module(
        centre=file.tpc_offsets[number],
        drift_length=file.drift_length[number % len(file.drift_length)],
        medium=Medium(**own(_MEDIUM)),
        electronics=electronics,
        io_groups=None if groups is None else tuple(groups[number + 1]),
    )


def _unread(file: _File) -> Iterator[str]:
    """Notices of entries that look as if they should change the charge, and do not."""
    absent = set(_File.model_fields) - file.model_fields_set
    for name, value in (file.model_extra or {}).items():
        if name in _ASSUMED:
            assumed, setting = _ASSUMED[name]
            with suppress(TypeError, ValueError):
                if float(value) == assumed:
                    continue
            instead = f"the setting {setting} applies" if setting else f"it is fixed at {assumed:g}"
            yield f"'{name}' is not read; {instead}"
        elif close := difflib.get_close_matches(name, absent, n=1, cutoff=0.85):
            yield f"'{name}' is not read; did you mean '{close[0]}'?"
