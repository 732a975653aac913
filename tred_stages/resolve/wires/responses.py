"""The grid and the response of each plane of wires, from files or to be solved."""

import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from tred_stages.detector.grid import Grid, ResponseSource, SolvedWires, Tabulated, uniform_edges
from tred_stages.detector.wires.geometry import WireDetector
from tred_stages.errors import InputError
from tred_stages.formats.wirecell.response import (
    WireResponseFile,
    is_wire_response,
    read_wire_response,
    view_table,
)
from tred_stages.response.wires.solver import solvable
from tred_stages.settings import Settings

Responses = list[tuple[Grid, ResponseSource]]  # by plane; those of a face share their clock

# µs. Wire-Cell simulates at one tick per sample, and ProtoDUNE-HD's samples are this long.
_USUAL_TICK = 0.512
_SOLVED_PLANE = 10.0  # cm, as Wire-Cell's responses
_TICKS_PER_SHAPING = 4  # by default; half as many are the least
_MOST_TICKS_PER_SAMPLE = 100
_MOST_DELAY = 4.0  # µs either way; electrons gain up to 3 µs in the fields between the planes


@dataclass(frozen=True, eq=False)
class AnodeFile:
    """A response file, with the settings that go with it."""

    path: Path
    content: WireResponseFile
    plane: float  # cm
    tick: float | None  # µs, if it is set

    def notices(self, speed: float) -> list[str]:
        """What the user should know, if the electrons drift at `speed` cm/µs."""
        notices, true = self.content.collection_notices(), self.content.plane_for(speed)
        if abs(delay := (true - self.plane) / speed) > _MOST_DELAY:
            notices.append(
                f"is taken to begin {self.plane:g} cm from the wires, but its charge arrives as "
                f"from {true:.3g} cm, so all signals are {abs(delay):.0f} µs "
                f"{'late' if delay > 0 else 'early'}; response.plane corrects that"
            )
        return [f"{self.path.name}: {text}" for text in notices]


def anode_files(settings: Settings, detector: WireDetector) -> list[AnodeFile]:
    """The file of each TPC; none if the response is to be solved."""
    response, wiring = settings.response, detector.wiring
    if response.file is None:
        return []
    anodes = sorted({*wiring.anode.tolist(), *wiring.shared[:, 0].tolist()})

    def by_anode(given: Any) -> list[Any]:
        values = given if isinstance(given, list) else [given]
        return values * len(anodes) if len(values) == 1 else values

    paths, planes, ticks = map(by_anode, (response.file, response.plane, response.tick))
    if len(paths) != len(anodes):
        raise InputError(
            f"response.file: lists {len(paths)} files, but {detector.name} has {len(anodes)} "
            f"anode{'s' * (len(anodes) > 1)}; give one file, or one per anode"
        )
    contents = {path: _read(path, settings.cache_dir) for path in dict.fromkeys(paths)}
    files = {
        anode: AnodeFile(path, contents[path], plane or contents[path].plane, tick)
        for anode, path, plane, tick in zip(anodes, paths, planes, ticks, strict=True)
    }
    return [files[anode] for anode in detector.anodes]


def _read(path: Path, cache: Path) -> WireResponseFile:
    if not is_wire_response(path):
        raise InputError(
            f"response.file: {path} is no Wire-Cell field response (.json or .json.bz2); a pixel "
            "response does not fit a detector that has wires"
        )
    return read_wire_response(path, cache)


def tabulated(settings: Settings, detector: WireDetector, files: list[AnodeFile]) -> Responses:
    """The responses in the file of each TPC."""
    responses: Responses = []
    for tpc, file in zip(detector.tpcs, files, strict=True):
        tick = _tick(settings, file.tick, max(file.content.tick, _USUAL_TICK))
        # A setting that only repeats the file's plane must not move it by a rounding.
        start = file.content.plane if math.isclose(file.plane, file.content.plane) else file.plane
        for view, plane in enumerate(tpc.planes):
            grid = Grid(plane.pitch, uniform_edges(file.content.sub_cells[view]), tick, start, 1)
            read = partial(view_table, file.path, view, settings.cache_dir)
            responses.append((grid, Tabulated(file.path, view, read)))
    return responses


def solved(settings: Settings, detector: WireDetector) -> Responses:
    """The responses that the response stage will solve, once it is sure that it can."""
    response = settings.response
    tick = _tick(settings, response.single("tick"), _USUAL_TICK)
    start = response.single("plane") or _SOLVED_PLANE
    # Above the grid plane, which lies one gap above U, the field needs two pitches to even out.
    least = max(2 * u - v for u, v, _ in detector.heights)
    least += 2 * max(plane.pitch for plane in detector.planes)
    if not least <= start <= 100:
        raise InputError(
            f"response.plane: the solved response must begin between {least:.3g} and 100 cm from "
            f"the collection wires, not at {start:g} cm"
        )
    responses: Responses = []
    for tpc, heights in zip(detector.tpcs, detector.heights, strict=True):
        medium, (u, v, w) = tpc.medium, heights
        for view, plane in enumerate(tpc.planes):
            grid = Grid(plane.pitch, response.solved_edges, tick, start, axes=1)
            if not solvable(grid, heights):
                raise InputError(
                    f"response.file: is needed for {detector.name}: its planes lie "
                    f"{10 * (u - v):.3g} and {10 * (v - w):.3g} mm apart at a pitch of "
                    f"{10 * plane.pitch:.3g} mm, and the solved response, which is for wires, "
                    "would not let every electron through"
                )
            source = SolvedWires(view, heights, medium.field, medium.temperature, response.wires)
            responses.append((grid, source))
    return responses


def _tick(settings: Settings, given: float | None, usual: float) -> float:
    """The tick `given`, or else the longest up to `usual` that suits samples and shaping."""
    period, shaping = settings.continuous.period, settings.response.shaping
    longest = min(usual, shaping / _TICKS_PER_SHAPING)
    tick = given or period / math.ceil(period / longest - 1e-9)
    ticks = round(period / tick)
    if not math.isclose(ticks * tick, period, rel_tol=1e-9) or ticks > _MOST_TICKS_PER_SAMPLE:
        raise InputError(
            f"response.tick: continuous.period ({period:g} µs) must be a whole number of ticks "
            f"of {tick:g} µs, and at most {_MOST_TICKS_PER_SAMPLE}"
        )
    if tick > 2 * shaping / _TICKS_PER_SHAPING:
        raise InputError(f"response.tick: must be at most half of response.shaping ({shaping:g})")
    return tick
