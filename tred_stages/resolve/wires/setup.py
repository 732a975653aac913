"""The setup of a detector with wires."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Self

from tred_stages.detector.grid import Grid, ResponseSource, SolvedWires, Tabulated, uniform_edges
from tred_stages.detector.wires.digitiser import Digitiser
from tred_stages.detector.wires.geometry import COLLECTION, VIEWS, WireDetector
from tred_stages.errors import InputError
from tred_stages.files.digests import value_digest
from tred_stages.formats.wirecell.response import is_wire_response, read_wire_response, view_table
from tred_stages.resolve.setup import Setup, grouped
from tred_stages.resolve.wires.digitiser import build_digitiser
from tred_stages.settings import Settings

_SOLVED_TICK = 0.5  # µs, as Wire-Cell's simulation
_SOLVED_PLANE = 10.0  # cm, as Wire-Cell's responses
_TICKS_PER_SHAPING = 4  # by default; half as many are the least
_MOST_TICKS_PER_SAMPLE = 100


@dataclass(frozen=True)
class WireSetup(Setup):
    """Wires are sampled all the time, and give regions of samples."""

    kind, table, result_file = "wires", "regions", "frames.h5"
    readout_code = build_digitiser.__module__

    detector: WireDetector
    digitiser: Digitiser

    @classmethod
    def of(cls, settings: Settings, detector: WireDetector, notices: list[str]) -> Self:
        """Check the settings for wires. What the user should know is added to `notices`."""
        notices += _check_settings(settings)
        settings = _with_file_speed(settings)
        groups, sources = grouped(_responses(settings, detector))
        collects = tuple(group.planes[0] % len(VIEWS) == COLLECTION for group in groups)
        digitiser, said = build_digitiser(settings, detector.wiring), tuple(dict.fromkeys(notices))
        return cls(settings, detector, groups, sources, collects, said, digitiser)

    def readout_recipe(self) -> dict[str, Any]:
        """The section `continuous`, and the channel of each wire."""
        wiring = [column.round().tolist() for column in vars(self.detector.wiring).values()]
        own = {f"continuous.{name}": value for name, value in self.settings.continuous}
        return own | {"readout.scheme": "continuous", "wiring": value_digest(wiring)}


def _check_settings(settings: Settings) -> list[str]:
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
    unused = [f"readout.{n}" for n in settings.readout.changed() if n not in ("scheme", "noise")]
    changed = settings.response.changed
    unused += [
        f"response.{name}" for name in changed("pixels", "reach", "pad", "ticks", "bin_size")
    ]
    solver = [f"response.{name}" for name in changed("wires", "sub_cells") if file]
    return [
        *(f"{name} is for pixels, and has no effect on wires" for name in unused),
        *(f"{name}: ignored, because response.file brings its own table" for name in solver),
    ]


def _with_file_speed(settings: Settings) -> Settings:
    """The settings, with the drift speed of the wire response file if they give none."""
    file = settings.response.file
    if not isinstance(file, Path) or settings.transport.drift_speed is not None:
        return settings
    speed = read_wire_response(file, settings.cache_dir).speed
    transport = settings.transport.model_copy(update={"drift_speed": speed})
    return settings.model_copy(update={"transport": transport})


def _responses(settings: Settings, detector: WireDetector) -> list[tuple[Grid, ResponseSource]]:
    """Each plane's grid and response. Those of a face begin on one plane, and share its clock."""
    response, given = settings.response, settings.response.single("plane")
    views = [(n // len(VIEWS), n % len(VIEWS), p.pitch) for n, p in enumerate(detector.planes)]
    if isinstance(response.file, Path):
        file = read_wire_response(response.file, settings.cache_dir)
        tick, path = _tick(settings, file.tick), response.file
        if given is not None and not math.isclose(given, file.plane):
            raise InputError(f"response.plane: {response.file} begins at {file.plane:g} cm")
        return [
            (
                Grid(pitch, uniform_edges(file.sub_cells[view]), tick, file.plane, axes=1),
                Tabulated(path, view, partial(view_table, path, view, settings.cache_dir)),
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
