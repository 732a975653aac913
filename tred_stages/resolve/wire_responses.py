"""The settings of a wire detector, resolved into the responses of its planes. No torch here."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

from tred_stages.detector.grid import Grid, uniform_edges
from tred_stages.detector.wires import VIEWS, WireDetector
from tred_stages.errors import InputError
from tred_stages.formats.wirecell_response import is_wire_response, read_wire_response
from tred_stages.settings import Settings
from tred_stages.settings.base import Section
from tred_stages.settings.readout import ReadoutSettings
from tred_stages.store.digests import FileDigests

_SOLVED_TICK = 0.5  # µs, as Wire-Cell's simulation
_SOLVED_PLANE = 10.0  # cm, as Wire-Cell's responses
_TICKS_PER_SHAPING = 4  # by default; half as many are the least
_MOST_TICKS_PER_SAMPLE = 100


@dataclass(frozen=True)
class SolvedWires:
    """One view of a wire response that the response stage solves."""

    view: int
    heights: tuple[float, ...]  # of each view above the collection wires, cm
    field: float  # kV/cm
    temperature: float  # K
    wires: int


@dataclass(frozen=True)
class FileWires:
    """One view of the wire response in `response.file`."""

    view: int
    content: str  # the file's digest


WireSource = SolvedWires | FileWires


def check_wire_settings(settings: Settings) -> list[str]:
    """Refuse what only pixels can do, and return notices of settings that have no effect."""
    scheme, file = settings.readout.scheme, settings.response.file
    if scheme not in (None, "continuous"):
        raise InputError(
            f"readout.scheme: {scheme} reads out pixels, but the detector has wires; use continuous"
        )
    if isinstance(file, list):
        raise InputError("response.file: a wire detector takes one Wire-Cell file, not a list")
    if file is not None and not is_wire_response(file):
        raise InputError(
            f"response.file: {file} is no Wire-Cell field response (.json or .json.bz2); a pixel "
            "response does not fit a detector that has wires"
        )
    for name in ("packets", "truth"):
        if getattr(settings.export, name):
            raise InputError(f"export.{name}: describes pixel hits, but the detector has wires")
    readout = set(ReadoutSettings.model_fields) - {"scheme", "noise"}
    unused = _changed("readout", settings.readout, readout)
    unused += _changed("response", settings.response, {"pixels", "pad", "ticks", "bin_size"})
    solver = _changed("response", settings.response, {"wires", "sub_cells"}) if file else []
    return [
        *(f"{name} is for pixels, and has no effect on wires" for name in unused),
        *(f"{name}: ignored, because response.file brings its own table" for name in solver),
    ]


def check_pixel_settings(settings: Settings) -> list[str]:
    """Refuse what only wires can do, and return notices of settings that have no effect."""
    if settings.readout.scheme == "continuous":
        raise InputError("readout.scheme: continuous reads out wires, but the detector has pixels")
    given = settings.response.file
    for file in given if isinstance(given, list) else [given]:
        if file is not None and is_wire_response(file):
            raise InputError(
                f"response.file: {file} is named like Wire-Cell's responses for wires, but the "
                "detector has pixels; give a .npz or .npy table, or --detector protodune-sp"
            )
    unused = _changed("continuous", settings.continuous)
    unused += _changed("response", settings.response, {"wires", "shaping"})
    unused += _changed("detector", settings.detector, {"drift_length"})
    return [f"{name} is for wires, and has no effect on pixels" for name in unused]


def with_file_speed(settings: Settings) -> Settings:
    """The settings, with the drift speed of the wire response file if they give none."""
    file = settings.response.file
    if not isinstance(file, Path) or settings.transport.drift_speed is not None:
        return settings
    speed = read_wire_response(file, settings.cache_dir).speed
    transport = settings.transport.model_copy(update={"drift_speed": speed})
    return settings.model_copy(update={"transport": transport})


def wire_responses(settings: Settings, detector: WireDetector) -> list[tuple[Grid, WireSource]]:
    """Each plane's grid and response. Those of a face begin on one plane, and share its clock."""
    response, given = settings.response, settings.response.single("plane")
    views = [(n // len(VIEWS), n % len(VIEWS), p.pitch) for n, p in enumerate(detector.planes)]
    if isinstance(response.file, Path):
        file = read_wire_response(response.file, settings.cache_dir)
        tick, content = _tick(settings, file.tick), FileDigests()(response.file)
        if given is not None and not math.isclose(given, file.plane):
            raise InputError(f"response.plane: {response.file} begins at {file.plane:g} cm")
        return [
            (
                Grid(pitch, uniform_edges(file.sub_cells[view]), tick, file.plane, axes=1),
                FileWires(view, content),
            )
            for _, view, pitch in views
        ]
    tick, plane = _tick(settings, _SOLVED_TICK), given or _SOLVED_PLANE
    # Above the grid plane, which lies one gap above U, the field needs two pitches to even out.
    least = max(2 * u - v for u, v, _ in detector.heights) + 2 * max(p for _, _, p in views)
    if not least <= plane <= 100:
        raise InputError(
            f"response.plane: the solved response must begin between {least:.3g} and 100 cm from "
            f"the collection wires, not at {plane:g} cm"
        )
    media = [(tpc.medium.field, tpc.medium.temperature) for tpc in detector.tpcs]
    return [
        (
            Grid(pitch, response.solved_edges, tick, plane, axes=1),
            SolvedWires(view, detector.heights[tpc], *media[tpc], response.wires),
        )
        for tpc, view, pitch in views
    ]


def _tick(settings: Settings, usual: float) -> float:
    """The tick that is set, or else the longest up to `usual` that suits samples and shaping."""
    period, shaping = settings.continuous.period, settings.response.shaping
    longest = min(usual, shaping / _TICKS_PER_SHAPING)
    tick = settings.response.single("tick") or period / math.ceil(period / longest - 1e-9)
    ticks = round(period / tick)
    if not math.isclose(ticks * tick, period, rel_tol=1e-9) or ticks > _MOST_TICKS_PER_SAMPLE:
        raise InputError(
            f"response.tick: continuous.period ({period:g} µs) must be a whole number of ticks "
            f"of {tick:g} µs, and at most {_MOST_TICKS_PER_SAMPLE}"
        )
    if tick > 2 * shaping / _TICKS_PER_SHAPING:
        raise InputError(f"response.tick: must be at most half of response.shaping ({shaping:g})")
    return tick


def _changed(prefix: str, section: Section, names: set[str] | None = None) -> list[str]:
    """Those of a section's settings that differ from their defaults."""
    return [f"{prefix}.{name}" for name in section.model_dump(include=names, exclude_defaults=True)]
