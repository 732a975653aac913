"""Settings resolved into a detector and its response grids. No torch here."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TypeVar

from tred_stages.detector.argon import drift_speed
from tred_stages.detector.grid import Grid, Group
from tred_stages.detector.model import Detector, Electronics, Medium
from tred_stages.detector_source import build_detector
from tred_stages.errors import InputError
from tred_stages.formats.response import read_response
from tred_stages.settings import Settings
from tred_stages.settings.base import Section
from tred_stages.settings.response import ResponseSettings

Part = TypeVar("Part", Medium, Electronics)

_SOLVED_TICK = 0.05  # µs
# A path that starts between pads is longer: by this many pitches, for the default and least pad.
_USUAL_DETOUR, _LONGEST_DETOUR = 0.1, 0.38
# Ticks left empty at the end. With 2000 ticks, the signal then ends just before a block does.
_SPARE_TICKS = 16


@dataclass(frozen=True)
class SolvedSource:
    """A pixel response that the response stage solves."""

    field: float  # kV/cm
    temperature: float  # K
    pixels: int
    ticks: int
    pad: float  # fraction of the pitch


ResponseSource = SolvedSource | Path


@dataclass(frozen=True)
class Setup:
    """What the settings mean: the detector with their overrides, and its groups of planes."""

    settings: Settings
    detector: Detector
    groups: tuple[Group, ...]
    sources: tuple[ResponseSource, ...]  # of each group's response
    notices: tuple[str, ...]  # what the user should know about how the settings were read


def resolve(settings: Settings) -> Setup:
    """Read and check everything that the settings name, apart from the inputs."""
    detector = _overridden(build_detector(settings.detector), settings)
    files = _response_files(settings.response, len(detector.tpcs))
    tables = {path: read_response(path, settings.response) for path in set(files) if path}
    members: dict[tuple[Grid, ResponseSource], list[int]] = {}
    notices = list(detector.notices)
    for number, (plane, tpc) in enumerate(zip(detector.planes, detector.plane_tpcs, strict=True)):
        source: ResponseSource
        if path := files[tpc]:
            grid, source = tables[path].grid(plane.pitch), path
            if not math.isclose(grid.widest_cell, tables[path].bin_size, rel_tol=1e-4):
                notices.append(
                    f"{path.name}: sub-cells of {tables[path].bin_size:g} cm are scaled to "
                    f"{grid.widest_cell:g} cm, to fit the pitch of {plane.pitch:g} cm"
                )
        else:
            grid, source = _solved(settings.response, plane.pitch, detector.tpcs[tpc].medium)
        members.setdefault((grid, source), []).append(number)
    groups = tuple(Group(grid, tuple(planes)) for (grid, _), planes in members.items())
    sources = tuple(source for _, source in members)
    return Setup(settings, detector, groups, sources, tuple(dict.fromkeys(notices)))


def _overridden(detector: Detector, settings: Settings) -> Detector:
    def overlay(part: Part, section: Section) -> Part:
        given = {field.name: getattr(section, field.name, None) for field in fields(part)}
        return replace(part, **{name: value for name, value in given.items() if value is not None})

    tpcs = tuple(
        replace(
            tpc,
            medium=overlay(tpc.medium, settings.transport),
            electronics=overlay(tpc.electronics, settings.readout),
        )
        for tpc in detector.tpcs
    )
    if any(tpc.electronics.v_ref <= tpc.electronics.v_cm for tpc in tpcs):
        raise InputError("readout.v_ref: must be above readout.v_cm")
    return replace(detector, tpcs=tpcs)


def _response_files(settings: ResponseSettings, tpcs: int) -> list[Path | None]:
    """The response file of each TPC."""
    if not isinstance(settings.file, list):
        return [settings.file] * tpcs
    modules = (tpcs + 1) // 2
    if len(settings.file) != modules:
        raise InputError(
            f"response.file: lists {len(settings.file)} files, but the detector has {modules} "
            "modules; give one file, or one per module"
        )
    return [settings.file[tpc // 2] for tpc in range(tpcs)]


def _solved(settings: ResponseSettings, pitch: float, medium: Medium) -> tuple[Grid, SolvedSource]:
    tick = settings.tick or _SOLVED_TICK
    step = drift_speed(medium.field, medium.temperature) * tick
    extra = math.ceil(_USUAL_DETOUR * pitch / step) + _SPARE_TICKS
    extra = max(extra, math.ceil(_LONGEST_DETOUR * pitch / step))
    plane = settings.plane or (settings.ticks - extra) * step
    ticks = math.ceil(plane / step) + extra if settings.plane else settings.ticks
    if plane < pitch:
        raise InputError(
            f"response.plane: the solved response must begin at least a pitch ({pitch:g} cm) from "
            f"the anode, not {plane:g} cm; raise response.plane or response.ticks"
        )
    grid = Grid(pitch, settings.solved_edges, tick, plane)
    return grid, SolvedSource(
        medium.field, medium.temperature, settings.pixels, ticks, settings.pad
    )
