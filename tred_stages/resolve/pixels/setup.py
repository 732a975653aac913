"""The setup of a detector with pixels."""

import math
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

from tred_stages.detector.grid import Grid, ResponseSource, SolvedPixels, Tabulated
from tred_stages.detector.model import Detector, Medium
from tred_stages.detector.pixels import PixelFiles
from tred_stages.errors import InputError
from tred_stages.formats.larndsim.response import charge_table, read_response, unused_settings
from tred_stages.formats.wirecell.response import is_wire_response
from tred_stages.resolve.pixels.channels import USUAL_SCHEME, check_pixel_readout, read_pixel_files
from tred_stages.resolve.setup import Setup, grouped
from tred_stages.settings import Settings
from tred_stages.settings.response import ResponseSettings
from tred_stages.settings.schema import GRID_OPTIONS

_SOLVED_TICK = 0.05  # µs
# A path that starts between pads is longer: by this many pitches, for the default and least pad.
_USUAL_DETOUR, _LONGEST_DETOUR = 0.1, 0.38
# Ticks left empty at the end. With 2000 ticks, the signal then ends just before a block does.
_SPARE_TICKS = 16


class PixelSetup(Setup):
    """The setup of a detector whose pixels trigger by themselves, and give hits."""

    kind, table, result_file = "pixels", "hits", "hits.h5"
    readout_code = read_pixel_files.__module__

    @classmethod
    def of(cls, settings: Settings, detector: Detector, notices: list[str]) -> Self:
        """Check the settings for pixels. What the user should know is added to `notices`."""
        notices += _check_settings(settings) + unused_settings(settings.response)
        notices += check_pixel_readout(settings, detector)
        groups, sources = grouped(_responses(settings, detector, notices))
        collects = (True,) * len(groups)
        return cls(settings, detector, groups, sources, collects, tuple(dict.fromkeys(notices)))

    @property
    def modal(self) -> bool:
        """Whether the settings choose the method `modal`."""
        return self.settings.rasterize.method == "modal"

    @property
    def scheme(self) -> str:
        """The name of the readout."""
        return self.settings.readout.scheme or USUAL_SCHEME

    @cached_property
    def files(self) -> PixelFiles:
        """What the layout and the per-channel files say."""
        return read_pixel_files(self.settings, self.detector)

    def readout_recipe(self) -> dict[str, Any]:
        """The files in the readout's key: the layout, and with bad channels the properties."""
        given = self.settings.detector
        recipe: dict[str, Any] = {"readout.scheme": self.scheme, "detector.layout": given.layouts}
        recipe["order of anodes"] = self.detector.flipped
        if self.settings.readout.bad_channels_file:
            recipe["detector.properties"] = given.properties
        return recipe


def _check_settings(settings: Settings) -> list[str]:
    """Refuse what only wires can do, and return notices of settings that have no effect."""
    if settings.readout.scheme == "continuous":
        raise InputError(
            "readout.scheme: continuous reads out wires, but the detector has pixels; give its "
            "wires file as detector.wires"
        )
    given = settings.response.file
    for file in given if isinstance(given, list) else [given]:
        if file is not None and is_wire_response(file):
            raise InputError(
                f"response.file: {file} is named like Wire-Cell's responses for wires, but the "
                "detector has pixels; give a .npz or .npy table, or --detector protodune-sp"
            )
    unused = [f"continuous.{name}" for name in settings.continuous.changed()]
    of_wires = settings.response.changed("wires", "shaping", "amplifier")
    unused += [f"response.{name}" for name in of_wires]
    unused += [f"detector.{name}" for name in settings.detector.changed("drift_length")]
    notices = [f"{name} is for wires, and has no effect on pixels" for name in unused]
    method = settings.rasterize.method
    for name in GRID_OPTIONS if method == "modal" else ["response.modes"]:
        section, _, field = name.partition(".")
        if getattr(settings, section).changed(field):
            notices.append(f"{name} has no effect with rasterize.method: {method}")
    return notices


def _responses(
    settings: Settings, detector: Detector, notices: list[str]
) -> list[tuple[Grid, ResponseSource]]:
    """The grid and the response of each plane. What the user should know is added to `notices`."""
    files: list[Path | None] = detector.per_tpc("response.file", settings.response.file)
    tables = {path: read_response(path, settings.response) for path in set(files) if path}
    responses: list[tuple[Grid, ResponseSource]] = []
    for plane, tpc in zip(detector.planes, detector.plane_tpcs, strict=True):
        medium, pad = detector.tpcs[tpc].medium, detector.tpcs[tpc].pad
        if path := files[tpc]:
            grid = tables[path].grid(plane.pitch)
            read = partial(charge_table, path, settings.response)
            responses.append((grid, Tabulated(path, 0, read)))
            speed = medium.speed(settings.transport.drift_speed)
            notices += tables[path].notices(grid, speed, settings.memory_gb)
            notices += [
                f"transport.{name} does not change {path.name}, which keeps its own drift speed "
                f"over the last {grid.plane:.3g} cm; it should be made for {speed:.4g} cm/µs"
                for name in settings.transport.changed("field", "temperature")
            ]
        else:
            responses.append(_solved(settings.response, plane.pitch, pad, medium))
            notices += _speed_notices(settings, medium, responses[-1][0])
        width = (
            2 * len(tables[path].current) // grid.sub_cells if path else settings.response.pixels
        )
        if settings.response.far_field and (width == 1 or settings.response.reach == 0):
            raise InputError("response.far_field: needs a response of at least 3 × 3 pixels, not 1")
    return responses


def _speed_notices(settings: Settings, medium: Medium, grid: Grid) -> list[str]:
    """Notices of what follows if the drift speed is not that of the solved response."""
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


def _solved(
    settings: ResponseSettings, pitch: float, pad: float, medium: Medium
) -> tuple[Grid, SolvedPixels]:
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
    return grid, SolvedPixels(medium.field, medium.temperature, settings.pixels, ticks, pad)
