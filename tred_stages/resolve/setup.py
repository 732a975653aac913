"""The `Setup` that settings stand for, and the grids of pixel responses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TypeVar

from tred_stages.detector.digitiser import Digitiser
from tred_stages.detector.grid import Grid, Group
from tred_stages.detector.model import Detector, Electronics, Medium
from tred_stages.detector.wires import COLLECTION, WireDetector
from tred_stages.errors import InputError
from tred_stages.formats.response import read_response, unused_settings
from tred_stages.resolve.detector import build_detector
from tred_stages.resolve.digitiser import build_digitiser
from tred_stages.resolve.pixel_files import check_pixel_readout
from tred_stages.resolve.wire_responses import (
    FileWires,
    SolvedWires,
    check_pixel_settings,
    check_wire_settings,
    wire_responses,
    with_file_speed,
)
from tred_stages.settings import Settings
from tred_stages.settings.base import Section
from tred_stages.settings.response import ResponseSettings

Part = TypeVar("Part", Medium, Electronics)

_SOLVED_TICK = 0.05  # µs
# A path that starts between pads is longer: by this many pitches, for the default and least pad.
_USUAL_DETOUR, _LONGEST_DETOUR = 0.1, 0.38
# Ticks left empty at the end. With 2000 ticks, the signal then ends just before a block does.
_SPARE_TICKS = 16
_SHORT_LIFETIME, _LOW_THRESHOLD = 30.0, 50.0  # µs, electrons


@dataclass(frozen=True)
class SolvedSource:
    """A pixel response that the response stage solves."""

    field: float  # kV/cm
    temperature: float  # K
    pixels: int
    ticks: int
    pad: float  # fraction of the pitch


ResponseSource = SolvedSource | Path | SolvedWires | FileWires


@dataclass(frozen=True)
class Setup:
    """What the settings mean: the detector with their overrides, and its groups of planes."""

    settings: Settings
    detector: Detector
    groups: tuple[Group, ...]
    sources: tuple[ResponseSource, ...]  # of each group's response
    notices: tuple[str, ...]  # what the user should know about how the settings were read
    digitiser: Digitiser | None = None  # of a wire detector

    @property
    def drift_speeds(self) -> list[float]:
        """In each TPC, cm/µs."""
        return [tpc.medium.speed(self.settings.transport.drift_speed) for tpc in self.detector.tpcs]

    def collects(self, group: int) -> bool:
        """Whether a group's electrodes collect the electrons, and so count in the ledger."""
        source = self.sources[group]
        return not isinstance(source, SolvedWires | FileWires) or source.view == COLLECTION


def resolve(settings: Settings) -> Setup:
    """Read and check everything that the settings name, apart from the inputs."""
    detector = _overridden(build_detector(settings.detector, settings.cache_dir), settings)
    notices, digitiser = [*detector.notices, *_unit_notices(settings)], None
    responses: Sequence[tuple[Grid, ResponseSource]]
    if isinstance(detector, WireDetector):
        notices += check_wire_settings(settings)
        settings = with_file_speed(settings)
        responses = wire_responses(settings, detector)
        digitiser = build_digitiser(settings, detector.wiring)
    else:
        notices += check_pixel_settings(settings) + unused_settings(settings.response)
        notices += check_pixel_readout(settings, detector)
        responses = _pixel_responses(settings, detector, notices)
    members: dict[tuple[Grid, ResponseSource], list[int]] = {}
    for number, response in enumerate(responses):
        members.setdefault(response, []).append(number)
    groups = tuple(Group(grid, tuple(planes)) for (grid, _), planes in members.items())
    sources = tuple(source for _, source in members)
    return Setup(settings, detector, groups, sources, tuple(dict.fromkeys(notices)), digitiser)


def _pixel_responses(
    settings: Settings, detector: Detector, notices: list[str]
) -> list[tuple[Grid, ResponseSource]]:
    """The grid and the response of each plane. What the user should know is added to `notices`."""
    files = _response_files(settings.response, len(detector.tpcs))
    tables = {path: read_response(path, settings.response) for path in set(files) if path}
    responses: list[tuple[Grid, ResponseSource]] = []
    for plane, tpc in zip(detector.planes, detector.plane_tpcs, strict=True):
        medium = detector.tpcs[tpc].medium
        if path := files[tpc]:
            grid = tables[path].grid(plane.pitch)
            responses.append((grid, path))
            speed = medium.speed(settings.transport.drift_speed)
            notices += tables[path].notices(grid, speed, settings.memory_gb)
        else:
            responses.append(_solved(settings.response, plane.pitch, medium))
            notices += _speed_notices(settings, medium, responses[-1][0])
    return responses


def _unit_notices(settings: Settings) -> list[str]:
    """Values so small that another unit was probably meant."""
    lifetime, threshold = settings.transport.lifetime, settings.readout.threshold
    notices = []
    if lifetime is not None and lifetime <= _SHORT_LIFETIME:
        notices.append(f"transport.lifetime is in µs, not ms: {lifetime:g} µs loses most charge")
    if threshold is not None and threshold <= _LOW_THRESHOLD:
        notices.append(f"readout.threshold is in electrons, not thousands: {threshold:g} is tiny")
    return notices


def _speed_notices(settings: Settings, medium: Medium, grid: Grid) -> list[str]:
    """What a drift speed other than that of the solved response does."""
    own, given = medium.speed(), settings.transport.drift_speed
    if given is None or abs(grid.plane * (1 - given / own)) < grid.widest_cell:
        return []
    shift = grid.plane / own - grid.plane / given
    text = (
        f"transport.drift_speed: the solved response keeps its own {own:.4g} cm/µs over the last "
        f"{grid.plane:.3g} cm, which shifts all times by {shift:+.3g} µs"
    )
    if given < own:
        text += f", and loses the charge born within {-shift * given:.2g} cm of an anode"
    return [f"{text}; a smaller response.plane lessens this"]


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
    tick, given = settings.single("tick") or _SOLVED_TICK, settings.single("plane")
    step = medium.speed() * tick
    extra = math.ceil(_USUAL_DETOUR * pitch / step) + _SPARE_TICKS
    extra = max(extra, math.ceil(_LONGEST_DETOUR * pitch / step))
    plane = given or (settings.ticks - extra) * step
    ticks = math.ceil(plane / step) + extra if given else settings.ticks
    if plane < pitch:
        raise InputError(
            f"response.plane: the solved response must begin at least a pitch ({pitch:g} cm) from "
            f"the anode, not {plane:g} cm; raise response.plane or response.ticks"
        )
    grid = Grid(pitch, settings.solved_edges, tick, plane)
    return grid, SolvedSource(
        medium.field, medium.temperature, settings.pixels, ticks, settings.pad
    )
