"""larnd-sim's two geometry files put together: the detector, and its map of channels."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.model import Detector, Tpc, first_overlap, pixel_tpc
from tred_stages.detector.presets import preset
from tred_stages.errors import InputError
from tred_stages.formats.larndsim.layout import ADDRESS, Layout, read_layout
from tred_stages.formats.larndsim.properties import Properties, read_properties
from tred_stages.settings.detector import DetectorSettings

# How far anodes are moved to part modules that overlap. ND-LAr's files of 2024 need 0.4.
_MOST_INSET = 0.5  # cm
_SAME_PLACE = 1e-3  # cm


@dataclass(frozen=True)
class ChannelMap:
    """The channel of each pixel. Modules with the same layout share its arrays."""

    anodes: tuple[NDArray[np.void], ...]  # per TPC, [iy, iz] of ADDRESS with the module's groups
    groups: tuple[tuple[int, ...], ...]  # per TPC, the io groups that its module's stand for

    @property
    def io_groups(self) -> tuple[int, ...]:
        """All of the detector's, in ascending order."""
        return tuple(sorted({group for groups in self.groups for group in groups}))

    def of(self, tpc: int) -> NDArray[np.void]:
        """[iy, iz] of ADDRESS. The io group is 0 where a pixel has no channel."""
        return self._renumbered(self.anodes[tpc].copy(), tpc)

    def at(
        self, tpc: NDArray[np.int32], iy: NDArray[np.int32], iz: NDArray[np.int32]
    ) -> NDArray[np.void]:
        """The ADDRESS of each of these pixels, as in `of`."""
        found = np.zeros(len(tpc), ADDRESS)
        for number in np.unique(tpc):
            own = tpc == number
            found[own] = self._renumbered(self.anodes[number][iy[own], iz[own]], number)
        return found

    def pixels(self, addresses: NDArray[np.void]) -> NDArray[np.int64]:
        """The inverse of `at`: [n, 3] of TPC, iy and iz; -1 for an address that no pixel has."""
        wanted = np.ascontiguousarray(addresses).view(np.uint32)
        found = np.full((len(wanted), 3), -1)
        for tpc in range(len(self.anodes)):
            own = np.isin(addresses["io_group"], self.groups[tpc]).nonzero()[0]
            if len(own):
                known = self.of(tpc).view(np.uint32)
                order = known.argsort(None)
                at = order[np.searchsorted(known.ravel(), wanted[own], sorter=order) % known.size]
                iy, iz = np.unravel_index(at, known.shape)
                match = known[iy, iz] == wanted[own]
                found[own[match]] = np.stack([np.full_like(iy, tpc), iy, iz], 1)[match]
        return found

    def _renumbered(self, addresses: NDArray[np.void], tpc: int) -> NDArray[np.void]:
        addresses["io_group"] = np.array([0, *self.groups[tpc]])[addresses["io_group"]]
        return addresses


def larnd_detector(settings: DetectorSettings) -> Detector:
    """The detector that `properties` and `layout` describe."""
    assert settings.properties is not None
    properties = read_properties(settings.properties)
    layouts = _layouts(settings, len(properties.modules))
    notices = list(properties.notices)
    tpcs, owners = [], []
    for number, (module, layout) in enumerate(zip(properties.modules, layouts, strict=True)):
        length = _drift_length(module.drift_length, properties.path, layout, notices)
        for anode in layout.anodes:
            x, y, z = (a + b for a, b in zip(module.centre, anode.centre, strict=True))
            parts = layout.pitch, anode.pixels, module.medium, module.electronics
            tpcs.append(pixel_tpc((x, y, z), anode.drift, length, *parts))
            owners.append(number)
    if pair := first_overlap(tpcs):
        left, right = sorted((tpcs[tpc] for tpc in pair), key=lambda tpc: tpc.low)
        inset = (left.anode - right.anode) / 2
        shortest = min(tpc.high[0] - tpc.low[0] for tpc in tpcs)
        if left.drift > right.drift and 0 < inset <= min(_MOST_INSET, shortest / 2):
            tpcs = [_with_anode_moved(tpc, inset) for tpc in tpcs]
            notices.append(
                f"{properties.path.name}: neighbouring modules overlap at their anodes; every "
                f"anode is moved {inset:g} cm towards its cathode, which shortens the drift"
            )
    if pair := first_overlap(tpcs):
        first, second = (owners[tpc] for tpc in pair)
        if first == second:
            raise InputError(f"{layouts[first].path}: the drift volumes of its anodes overlap")
        raise InputError(
            f"{properties.path}: tpc_offsets: modules {first + 1} and {second + 1} overlap"
        )
    _io_groups(layouts, properties)
    notices += _contradictions(properties, layouts)
    detector = Detector(properties.path.stem, tuple(tpcs), tuple(notices), tuple(owners))
    return _laid_out(replace(detector, assumed=properties.assumed), layouts)


def checked_preset(settings: DetectorSettings) -> Detector:
    """The preset, once it is sure that `layout` has its pixels."""
    detector = preset(settings.name)
    layouts = _preset_layouts(settings, detector)
    return _laid_out(replace(detector, notices=tuple(_displacements(detector, layouts))), layouts)


def channel_map(settings: DetectorSettings) -> ChannelMap | None:
    """The detector's channels, or None if there is no layout."""
    if not settings.layouts:
        return None
    if settings.properties is None:
        properties, layouts = None, _preset_layouts(settings, preset(settings.name))
    else:
        properties = read_properties(settings.properties)
        layouts = _layouts(settings, len(properties.modules))
    modules = list(zip(layouts, _io_groups(layouts, properties), strict=True))
    return ChannelMap(
        anodes=tuple(anode.addresses for layout in layouts for anode in layout.anodes),
        groups=tuple(groups for layout, groups in modules for _ in layout.anodes),
    )


def _laid_out(detector: Detector, layouts: Sequence[Layout]) -> Detector:
    """The detector with its layouts' order of anodes, and their notices."""
    notices = [*detector.notices, *(text for layout in layouts for text in layout.notices)]
    first = layouts[0]
    notices += [
        f"{layout.path.name} has anode 1 at {_first_anode(layout):.3f} cm from its module's "
        f"centre, but {first.path.name} at {_first_anode(first):.3f} cm; ndlar_flow takes every "
        "module's anodes from its first layout, and would misplace this one's hits in x"
        for layout in layouts
        if abs(_first_anode(layout) - _first_anode(first)) > _SAME_PLACE
    ]
    flipped = tuple(number for number, layout in enumerate(layouts) if layout.flipped)
    return replace(detector, notices=tuple(dict.fromkeys(notices)), flipped=flipped)


def _first_anode(layout: Layout) -> float:
    return layout.anodes[-layout.flipped].centre[0]


def _drift_length(stated: float | None, source: Path, layout: Layout, notices: list[str]) -> float:
    """The layout's, or else the one `stated` in `source`, or else half way between the anodes."""
    length, half = layout.drift_length or stated or layout.half_gap, layout.half_gap
    if not length:
        raise InputError(
            f"{source}: no entry 'drift_length', nor has {layout.path.name} one, or two anodes "
            "that face each other"
        )
    if stated and abs(stated - length) > _SAME_PLACE:
        notices.append(
            f"{source.name}: its drift_length of {stated:g} cm gives way to the {length:g} cm of "
            f"{layout.path.name}, as in today's larnd-sim"
        )
    if half and length > half:
        notices.append(
            f"{(layout.path if layout.drift_length else source).name}: a drift_length of "
            f"{length:g} cm reaches past the cathode; the TPCs stop there, {half:g} cm from their "
            "anodes"
        )
    return min(length, half or length)


def _displacements(detector: Detector, layouts: Sequence[Layout]) -> Iterator[str]:
    """Notices of layouts whose anodes or cathodes are not where the preset has them."""
    for number, layout in enumerate(layouts):
        tpcs = detector.tpcs[2 * number : 2 * number + 2]
        ours = np.array([(tpc.anode, 0, 0) for tpc in tpcs])
        ours, theirs = ours - ours.mean(0), np.array([anode.centre for anode in layout.anodes])
        differences = [
            f"its anodes at {axis} = {_places(a)} cm from a module's centre, not {_places(b)} cm"
            for axis, a, b in zip("xyz", theirs.T, ours.T, strict=True)
            if abs(a - b).max() > _SAME_PLACE
        ]
        length = tpcs[0].high[0] - tpcs[0].low[0]
        if layout.drift_length and abs(layout.drift_length - length) > _SAME_PLACE:
            differences.append(f"a drift of {layout.drift_length:.3f} cm, not {length:.3f} cm")
        if differences:
            yield (
                f"{layout.path.name} has {', and '.join(differences)} as the preset "
                f"'{detector.name}' has. The preset's hold here, and the layout's in ndlar_flow; "
                "give detector.properties to use the layout's"
            )


def _places(values: NDArray[np.float64]) -> str:
    return " and ".join(dict.fromkeys(f"{value:.3f}" for value in values))


def _with_anode_moved(tpc: Tpc, inset: float) -> Tpc:
    x = round(tpc.anode - tpc.drift * inset, 9)
    if tpc.drift > 0:
        return replace(tpc, high=(x, *tpc.high[1:]))
    return replace(tpc, low=(x, *tpc.low[1:]))


def _layouts(settings: DetectorSettings, modules: int) -> list[Layout]:
    """The layout of each module."""
    paths = settings.layouts
    if not paths:
        raise InputError("detector.layout: needed with detector.properties, for the pixels")
    if len(paths) not in (1, modules):
        raise InputError(
            f"detector.layout: lists {len(paths)} files, but the detector has {modules} "
            "modules; give one file, or one per module"
        )
    return [read_layout(paths[number % len(paths)]) for number in range(modules)]


def _preset_layouts(settings: DetectorSettings, detector: Detector) -> list[Layout]:
    layouts = _layouts(settings, (len(detector.tpcs) + 1) // 2)
    for number, layout in enumerate(layouts):
        tpcs = detector.tpcs[2 * number : 2 * number + 2]
        ours = [(tpc.drift, tpc.planes[0].shape) for tpc in tpcs]
        theirs = [(anode.drift, anode.pixels) for anode in layout.anodes]
        pitch = tpcs[0].planes[0].pitch
        if ours != theirs or not math.isclose(pitch, layout.pitch, rel_tol=1e-6):
            raise InputError(
                f"detector.layout: {layout.path.name} has {_pixels(theirs, layout.pitch)}, but "
                f"module {number + 1} of '{detector.name}' has {_pixels(ours, pitch)}; give a "
                "layout for each module, another detector.name, or detector.properties"
            )
    return layouts


def _pixels(anodes: Sequence[tuple[int, tuple[int, ...]]], pitch: float) -> str:
    facing = " and ".join("+x" if drift < 0 else "-x" for drift, _ in anodes)
    return "{} × {} × {} pixels of {:g} cm facing {}".format(
        len(anodes), *anodes[0][1], pitch, facing
    )


def _io_groups(layouts: Sequence[Layout], properties: Properties | None) -> list[tuple[int, ...]]:
    """Each module's io groups: the file's, or else consecutive numbers, as ndlar_flow assumes."""
    found: list[tuple[int, ...]] = []
    for number, layout in enumerate(layouts):
        first = 1 + sum(map(len, found))
        groups = properties.modules[number].io_groups if properties else None
        if groups is None:
            groups = tuple(range(first, first + layout.io_groups))
        elif properties and len(groups) < layout.io_groups:
            raise InputError(
                f"{properties.path}: module_to_io_groups[{number + 1}]: lists {len(groups)} "
                f"groups, but {layout.path.name} uses {layout.io_groups}"
            )
        if max(groups, default=0) > 255:
            raise InputError(f"{layout.path}: the modules need more than LArPix's 255 io groups")
        found.append(groups)
    return found


def _contradictions(properties: Properties, layouts: Sequence[Layout]) -> Iterator[str]:
    """larnd-sim encodes a pixel by `tile_map`, but ndlar_flow decodes by `tile_positions`."""
    mapped = {
        tile: (side, (z, y))
        for side, anode in enumerate(properties.tile_map or [])
        for z, column in enumerate(anode)
        for y, tile in enumerate(column)
    }
    for layout in layouts if mapped else ():
        placed = {
            tile: (side, place)
            for side, anode in enumerate(layout.anodes[:: -1 if layout.flipped else 1])
            for tile, place in anode.tiles.items()
        }
        if wrong := sum(mapped.get(tile) != place for tile, place in placed.items()):
            yield (
                f"{properties.path.name}: tile_map contradicts the tile_positions of "
                f"{layout.path.name} for {wrong} of {len(placed)} tiles; channels follow "
                "tile_positions, by which ndlar_flow decodes them"
            )
