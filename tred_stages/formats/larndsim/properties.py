"""larnd-sim's detector properties file: where the modules are, their argon and electronics."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from tred_stages.detector.model import MAX_COORDINATE, Electronics, Medium, Point
from tred_stages.errors import InputError
from tred_stages.formats.larndsim.schema import Schema, read_checked
from tred_stages.settings.readout import AdcCounts
from tred_stages.settings.transport import DriftField, Temperature

# One value for all modules, or a list with one for each.
type _Each[T] = Annotated[
    tuple[T, ...], BeforeValidator(lambda value: value if isinstance(value, list) else [value])
]
TileMap = list[list[list[int]]]  # [anode][z][y]
_Positive = Annotated[float, Field(gt=0)]
_Noise = Annotated[float, Field(ge=0)]
_Diffusion = Annotated[float, Field(ge=0, le=1e-3)]  # cm²/µs
_Cycles = Annotated[int, Field(ge=0, le=10_000)]
_Coordinate = Annotated[float, Field(ge=-MAX_COORDINATE, le=MAX_COORDINATE)]

# larnd-sim integrates for this many cycles more than its `adc_hold_delay`.
_EXTRA_HOLD = 3

# By larnd-sim's name for a value: our name, and the factor to our unit.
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
# Where a file is silent on these, larnd-sim took our defaults until 2024, and takes these today.
TODAYS_DEFAULTS = {"threshold": 5000.0, "v_cm": 478.1, "v_ref": 1568.0}
# Entries that we do not read: the value that we assume, and the setting that changes it, if any.
_ASSUMED: dict[str, tuple[float | None, str | None]] = {
    "clock_cycle": (0.1, "readout.clock"),
    "buffer_risetime": (0.1, "readout.rise_time"),
    "event_rate": (1e5, "export.event_spacing"),
    "gain": (4, "readout.gain"),
    "birks_ab": (0.8, "transport.birks_a"),
    "birks_kb": (0.0486, "transport.birks_k"),
    "box_alpha": (0.93, "transport.box_alpha"),
    "box_beta": (0.207, "transport.box_beta"),
    "vdrift": (None, "transport.drift_speed"),
    "diff_n_sigmas": (None, "rasterize.reach"),
    "max_radius": (None, "response.reach"),
    "clock_reset_period": (1e7, None),
    "pps_cycles": (1e7, None),
    "use_pps_rollover": (1, None),
    "rollover_cycles": (2**31, None),
    "non_beam_event_gap": (0, None),
    "light_trig_mode": (1, None),  # one trigger packet for each event
    "drift_model": (2, None),  # the mobility of Li et al.
    "lar_density": (1.38, None),
    "w_ion": (23.6e-6, None),
}
# Entries for light, and for the sizes of larnd-sim's arrays. Any other gets a notice.
_PASSED_OVER = re.compile(
    r".*(light|lut_|op_channel|sipm|impulse|singlet|scint|mc_truth).*|tau_[st]|w_ph|module_to_tpcs"
    r"|time_(interval|padding|window)|res?ponse_(sampling|bin_size)"
)


def _tile_maps(value: Any) -> Any:
    """The maps in an entry that is one map, or a list with one for each module."""
    depth, inner = 0, value
    while isinstance(inner, list) and inner:
        depth, inner = depth + 1, inner[0]
    return value if depth > 3 else [value] if value else []


class _File(Schema):
    tpc_offsets: list[tuple[_Coordinate, _Coordinate, _Coordinate]] = Field(
        min_length=1, max_length=1000
    )
    drift_length: _Each[Annotated[float, Field(gt=0, le=MAX_COORDINATE)]] = ()
    tile_map: Annotated[tuple[TileMap, ...], BeforeValidator(_tile_maps)] = ()
    module_to_io_groups: dict[int, list[Annotated[int, Field(ge=1)]]] | None = None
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
    larpix_version: Annotated[int, Field(ge=2, le=3)] | None = None


@dataclass(frozen=True)
class Module:
    """One module, apart from its pixels."""

    centre: Point
    drift_length: float | None  # today's files leave it to the layout
    medium: Medium
    electronics: Electronics
    io_groups: tuple[int, ...] | None
    tile_map: TileMap | None


@dataclass(frozen=True)
class Properties:
    """What a properties file says about charge."""

    path: Path
    modules: tuple[Module, ...]
    notices: tuple[str, ...]
    assumed: tuple[str, ...]  # the entries of `TODAYS_DEFAULTS` that the file does not give
    larpix_version: int | None


def read_properties(path: Path) -> Properties:
    """Read a properties file. The entries of the light system are passed over."""
    file = read_checked(path, _File, "detector properties")
    groups, notices = file.module_to_io_groups, list(_unread(file))
    count = len(file.tpc_offsets)
    # ndlar_flow's file for the FSD gives its one module's centre once for each TPC.
    if groups and len(groups) == len(set(file.tpc_offsets)) < count:
        file = file.model_copy(update={"tpc_offsets": list(dict.fromkeys(file.tpc_offsets))})
        notices.append("tpc_offsets repeats a module's centre; it counts once")
        count = len(groups)
    for name in ("drift_length", "tile_map", *_MEDIUM, *_ELECTRONICS):
        if (given := len(getattr(file, name))) not in (0, 1, count):
            raise InputError(
                f"{path}: {name}: lists {given} values, but tpc_offsets has {count} modules; "
                "give one value, or one per module"
            )
    if groups is not None:
        if missing := set(range(1, count + 1)) - set(groups):
            raise InputError(f"{path}: module_to_io_groups: no entry for module {min(missing)}")
        used = [group for number in range(count) for group in groups[number + 1]]
        if shared := [group for group in used if used.count(group) > 1]:
            raise InputError(f"{path}: module_to_io_groups: group {shared[0]} is listed twice")
        if (most := max(used, default=0)) > 255:
            raise InputError(f"{path}: module_to_io_groups: {most} is past LArPix's 255 io groups")
        if spare := len(groups) - count:
            notices.append(
                f"module_to_io_groups lists {spare} modules more than the {count} of tpc_offsets; "
                "they are passed over"
            )
    modules = tuple(_module(path, file, number) for number in range(count))
    stated = {ours for theirs, (ours, _) in _ELECTRONICS.items() if getattr(file, theirs)}
    assumed = tuple(name for name in TODAYS_DEFAULTS if name not in stated)
    said = tuple(f"{path.name}: {notice}" for notice in notices)
    return Properties(path, modules, said, assumed, file.larpix_version)


def silence_notices(path: Path, assumed: Sequence[str]) -> list[str]:
    """A notice of the values that were `assumed` because a properties file does not give them."""

    def listed(values: Mapping[str, float]) -> str:
        return ", ".join(f"{n} {values[n]:g} {'e' if n == 'threshold' else 'mV'}" for n in assumed)

    notice = (
        f"{path.name}: where it is silent, larnd-sim's values of 2024 are taken: "
        f"{listed(vars(Electronics()))}. Today's larnd-sim takes {listed(TODAYS_DEFAULTS)}. To "
        f"choose, set {', '.join(f'readout.{name}' for name in assumed)}"
    )
    return [notice] if assumed else []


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
        drift_length=own({"drift_length": ("length", 1)}).get("length"),
        medium=Medium(**own(_MEDIUM)),
        electronics=electronics,
        io_groups=None if groups is None else tuple(groups[number + 1]),
        tile_map=file.tile_map[number % len(file.tile_map)] if file.tile_map else None,
    )


def _unread(file: _File) -> Iterator[str]:
    """Notices of entries that might change larnd-sim's charge or packets, but not ours."""
    absent = set(_File.model_fields) - file.model_fields_set
    for name, value in (file.model_extra or {}).items():
        if name in _ASSUMED:
            assumed, setting = _ASSUMED[name]
            with suppress(TypeError, ValueError):
                if float(value) == assumed:
                    continue
            instead = f"the setting {setting} applies" if setting else f"it is fixed at {assumed:g}"
            if name.startswith("light"):
                yield f"'{name}' is read only with light.enabled; otherwise {instead}"
            else:
                yield f"'{name}' is not read; {instead}"
        elif not _PASSED_OVER.fullmatch(name):
            close = difflib.get_close_matches(name, absent, n=1, cutoff=0.85)
            yield f"{name!r:.60} is not read" + "".join(f"; did you mean '{n}'?" for n in close)
