"""The light system that the settings and the detector's files describe. No torch here."""

from collections.abc import Sequence
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector import light_tiles
from tred_stages.detector.light import LightModule, LightSystem, LightTable, Scintillation
from tred_stages.detector.light_tiles import CHANNELS_PER_REPEAT, Walls
from tred_stages.detector.model import Detector, Point
from tred_stages.errors import InputError
from tred_stages.files.digests import value_digest
from tred_stages.formats.larndsim.light_properties import (
    PRESETS,
    LightProperties,
    named_impulse,
    read_light_properties,
)
from tred_stages.formats.larndsim.light_table import open_table
from tred_stages.formats.selection import event_clock
from tred_stages.resolve import light_electronics
from tred_stages.settings import Settings

_SMALL_CHANNELS, _FULL_SCALE_CHANNELS = 48, 120  # in a TPC
_MOST_STRETCH = 0.1  # of the built-in walls over a TPC, before the user is told
# The entries of a properties file that these settings replace.
_ENTRIES = {
    "threshold": "light_trig_threshold",
    "window": "light_trig_window",
    "gain": "light_gain",
    "efficiency": "op_channel_efficiency",
    "singlet_fraction": "singlet_fraction",
    "triplet_time": "tau_t",
}
# The settings of transport that act only once electrons have escaped recombination.
_OF_THE_DRIFT = {"lifetime", "longitudinal_diffusion", "transverse_diffusion"}
_OF_THE_DRIFT |= {"drift_speed", "temperature"}


def light_system(settings: Settings, detector: Detector) -> LightSystem:
    """Read and check all that the light needs. Of a table, only the header is read."""
    light, notices = settings.light, list[str]()
    origin, entries = _entries(settings, detector)
    per_tpc = _channels_per_tpc(entries, detector, origin, notices)
    small = per_tpc == _SMALL_CHANNELS
    # Without a table, channels are numbered so that the tiles are where they really are.
    top_down = light.table_order == "top_down" if light.table_order else small or bool(light.tables)
    swapped = small and not top_down
    modules = _modules(settings, detector, per_tpc, swapped, notices)

    def repeated(setting: str, count: int, what: str) -> NDArray[np.float64]:
        values, given = getattr(entries, _ENTRIES[setting]), getattr(light, setting) is not None
        if not values or count % len(values):
            name = f"light.{setting}" if given or not values else f"{origin}: {_ENTRIES[setting]}"
            raise InputError(
                f"{name}: lists {len(values or ())} values, but there are {count} {what}; give "
                "one value, or a list that repeats to cover them"
            )
        # A preset's lists begin with the LCMs, but swapped walls begin with an ArCLight.
        turned = swapped and not given and settings.detector.properties is None
        return np.resize(np.array(values[::-1] if turned else values, np.float64), count)

    channels, summed = per_tpc * len(detector.tpcs), entries.op_channel_per_det
    thresholds = None
    if (light.trigger or ("threshold", "beam")[entries.light_trig_mode]) == "threshold":
        if per_tpc % summed:
            raise InputError(f"{origin}: op_channel_per_det: must divide a TPC's {per_tpc}")
        thresholds = repeated("threshold", channels // summed, f"sums of {summed} channels")
    elif light.threshold is not None:
        notices.append("light.threshold has no effect with the beam trigger; set light.trigger")
    adc, is_arclight = light_electronics.digitiser(entries, origin), modules[0].walls.is_arclight
    return LightSystem(
        tpcs=detector.tpcs,
        modules=modules,
        top_down=top_down,
        smearing=entries.enable_lut_smearing,
        scintillation=Scintillation(entries.singlet_fraction, entries.tau_s, entries.tau_t),
        efficiency=repeated("efficiency", channels, "channels"),
        gain=repeated("gain", channels, "channels"),
        impulse=light_electronics.impulse(entries, _impulse_file(settings, entries, notices)),
        noise=light_electronics.noise_amplitudes(entries, adc, light.noise_file, is_arclight),
        digitiser=adc,
        thresholds=thresholds,
        notices=tuple(dict.fromkeys(notices)),
    )


def light_notices(settings: Settings, detector: Detector) -> list[str]:
    """Check the light's settings and files, and return what the user should know of them."""
    if settings.light.enabled:
        return list(light_system(settings, detector).notices)
    # The order of y is a convention, which the config larnd-sim-today sets with or without light.
    given = [f"light.{name}" for name in settings.light.changed() if name != "table_order"]
    return [f"{', '.join(given)}: no effect without light.enabled"] if given else []


def light_recipe(settings: Settings, system: LightSystem) -> dict[str, Any]:
    """What determines the light's result, besides its own settings and the input."""
    recipe = {f"transport.{n}": value for n, value in settings.transport if n not in _OF_THE_DRIFT}
    recipe["transport.field"] = [tpc.medium.field for tpc in system.tpcs]
    recipe["export.packets"] = settings.export.packets  # which need each segment's light
    recipe["the events' clock"] = event_clock(settings.export)
    arrays = system.corners, system.efficiency, system.gain, system.impulse, system.noise
    values = [
        [array.tobytes().hex() for array in arrays],
        None if system.thresholds is None else system.thresholds.tolist(),
        [[module.tpcs, asdict(module.walls)] for module in system.modules],
        [system.smearing, asdict(system.scintillation), asdict(system.digitiser)],
    ]
    return recipe | {"the light system": value_digest(values)}


def _entries(settings: Settings, detector: Detector) -> tuple[str, LightProperties]:
    """The name of the preset or the properties file, and its entries with the settings on top."""
    given = settings.detector
    if given.properties is not None:
        origin, entries = str(given.properties), read_light_properties(given.properties)
    elif detector.modules and given.name in PRESETS:
        origin, entries = given.name, LightProperties.model_validate(PRESETS[given.name])
    else:
        kind = "detector.boxes" if given.boxes else f"'{detector.name}'"
        raise InputError(
            f"light.enabled: no light detectors are known for {kind}; light is simulated for "
            f"{', '.join(PRESETS)}, and larnd-sim's files in detector.properties"
        )
    values = {entry: getattr(settings.light, name) for name, entry in _ENTRIES.items()}
    changes = {entry: value for entry, value in values.items() if value is not None}
    for entry in ("light_trig_threshold", "light_gain", "op_channel_efficiency"):
        if isinstance(changes.get(entry), float):
            changes[entry] = [changes[entry]]
    return origin, entries.model_copy(update=changes)


def _channels_per_tpc(
    entries: LightProperties, detector: Detector, origin: str, notices: list[str]
) -> int:
    count, tpcs = entries.n_op_channel, len(detector.tpcs)
    if not count:
        raise InputError(f"light.enabled: {origin} has no light detectors (no n_op_channel)")
    if count % (tpcs * CHANNELS_PER_REPEAT):
        raise InputError(
            f"{origin}: n_op_channel: {count} channels do not give each of the {tpcs} TPCs a "
            f"multiple of {CHANNELS_PER_REPEAT}, as walls of LCMs and ArCLights do"
        )
    if len(set(map(detector.modules.count, detector.modules))) > 1:
        raise InputError("light.enabled: the modules must have the same number of TPCs")
    if (listed := entries.tpc_to_op_channel) is not None:
        if list(chain(*listed)) != list(range(count)):
            raise InputError(
                f"{origin}: tpc_to_op_channel: must list the channels 0 to {count - 1} in order"
            )
        if len(listed) != tpcs:
            notices.append(
                f"{Path(origin).name}: tpc_to_op_channel lists {len(listed)} TPCs, but there are "
                f"{tpcs}; each gets {count // tpcs} consecutive channels"
            )
    return count // tpcs


def _modules(
    settings: Settings, detector: Detector, per_tpc: int, swapped: bool, notices: list[str]
) -> tuple[LightModule, ...]:
    tables = _tables(settings, detector, per_tpc)
    in_order = np.argsort(detector.larnd_tpcs).tolist()
    modules = []
    for number in sorted(set(detector.modules)):
        tpcs = tuple(tpc for tpc in in_order if detector.modules[tpc] == number)
        first, box = min(tpcs), detector.tpcs[tpcs[0]]
        x, y, z = (round(high - low, 6) for low, high in zip(box.low, box.high, strict=True))
        walls = _walls(number, per_tpc, (x, y, z), [] if tables[first] else notices)
        channels = range(first * per_tpc, (first + len(tpcs)) * per_tpc)
        modules.append(
            LightModule(tpcs, channels, walls.swapped() if swapped else walls, tables[first])
        )
    return tuple(modules)


def _walls(module: int, channels: int, size: Point, notices: list[str]) -> Walls:
    """The built-in tiles for a TPC with so many channels. The first small module is Module 0."""
    if channels == _SMALL_CHANNELS:
        kind = light_tiles.MODULES_1_TO_3 if module else light_tiles.MODULE_0
        walls = light_tiles.small_walls(kind)
    elif channels == _FULL_SCALE_CHANNELS:
        walls = light_tiles.full_scale_walls()
    else:
        notices.append(f"light: no module has {channels} channels a TPC; tiles are spread evenly")
        return light_tiles.even_walls(size, channels // CHANNELS_PER_REPEAT)
    if not np.allclose(size, walls.size, rtol=_MOST_STRETCH):
        theirs, ours = (" × ".join(f"{side:.0f}" for side in each) for each in (walls.size, size))
        notices.append(
            f"light: the built-in visibility of {channels} channels is that of a TPC of {theirs} "
            f"cm, stretched over {ours} cm"
        )
    return walls


def _tables(settings: Settings, detector: Detector, per_tpc: int) -> Sequence[LightTable | None]:
    """The table of each TPC."""
    tables: dict[Path | None, LightTable | None] = {None: None}
    for path in dict.fromkeys(settings.light.tables):
        file = open_table(path, settings.cache_dir)
        if file.channels != per_tpc:
            raise InputError(
                f"light.table: {path} has {file.channels} channels, but a TPC of "
                f"'{detector.name}' has {per_tpc}"
            )
        tables[path] = LightTable(path, file.shape, file.read)
    return [tables[path] for path in detector.per_tpc("light.table", settings.light.tables or None)]


def _impulse_file(settings: Settings, entries: LightProperties, notices: list[str]) -> Path | None:
    properties = settings.detector.properties
    if settings.light.impulse_file or properties is None or entries.sipm_response_model == 0:
        return settings.light.impulse_file
    found = named_impulse(properties, entries.impulse_model) if entries.impulse_model else None
    if found is None:
        notices.append(
            f"{properties.name}: the file of its impulse_model is not found, so pulses are a "
            "damped sine; give it as light.impulse_file"
        )
    return found
