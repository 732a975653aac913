"""larnd-sim's two geometry files put together: the detector, and its map of channels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.model import Detector, Tpc, first_overlap, pixel_tpc
from tred_stages.detector.presets import preset
from tred_stages.errors import InputError
from tred_stages.formats.larndsim import disagreements
from tred_stages.formats.larndsim.layout import ADDRESS, Layout, read_layout
from tred_stages.formats.larndsim.properties import Properties, read_properties
from tred_stages.settings.detector import DetectorSettings

# How far anodes are moved to part modules that overlap. ND-LAr's files of 2024 need 0.4.
_MOST_INSET = 0.5  # cm


@dataclass(frozen=True)
class ChannelMap:
    """The channel of each pixel. Modules with the same layout share its arrays."""

    anodes: tuple[NDArray[np.void], ...]  # per TPC, [iy, iz] of ADDRESS with the module's groups
    groups: tuple[tuple[int, ...], ...]  # per TPC, the io groups that its module's stand for
    layouts: tuple[Layout, ...]  # per TPC

    @property
    def io_groups(self) -> tuple[int, ...]:
        """All io groups of the detector, in ascending order."""
        return tuple(sorted({group for groups in self.groups for group in groups}))

    def of(self, tpc: int) -> NDArray[np.void]:
        """The ADDRESS [iy, iz] of each pixel of a TPC. Its io group is 0 without a channel."""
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
        """The pixel [n, 3] of each address: TPC, iy and iz, or -1 where no pixel has it."""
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

    def as_laid_out(self, addresses: NDArray[np.int64]) -> NDArray[np.int64]:
        """Addresses [n, 4], each with the io channel on which the layout has its tile's chip."""
        owners = {
            group: (number, groups, layout)
            for groups, layout in zip(self.groups, self.layouts, strict=True)
            for number, group in enumerate(groups, 1)
        }
        chips, chip_of = np.unique(addresses[:, :3], axis=0, return_inverse=True)
        for row, (group, io_channel, chip) in enumerate(chips.tolist()):
            if group in owners:
                number, groups, layout = owners[group]
                if io := layout.chip_io.get((number * 1000 + io_channel, chip)):
                    chips[row, :2] = groups[io // 1000 - 1], io % 1000
        return np.column_stack([chips[chip_of.ravel()], addresses[:, 3]])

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
            parts = layout.pitch, anode.pixels, module.medium, module.electronics, anode.gaps
            tpcs.append(pixel_tpc((x, y, z), anode.drift, length, *parts))
            owners.append(number)
    if inset := _inset(tpcs):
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
    notices += disagreements.with_properties(properties, layouts)
    detector = Detector(properties.path.stem, tuple(tpcs), tuple(notices), tuple(owners))
    return _laid_out(replace(detector, assumed=properties.assumed), layouts)


def checked_preset(settings: DetectorSettings) -> Detector:
    """The preset, once it is sure that `layout` has its pixels."""
    detector = preset(settings.name)
    layouts = _preset_layouts(settings, detector)
    notices = tuple(disagreements.with_preset(detector, layouts))
    return _laid_out(replace(detector, notices=notices), layouts)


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
        layouts=tuple(layout for layout in layouts for _ in layout.anodes),
    )


def _laid_out(detector: Detector, layouts: Sequence[Layout]) -> Detector:
    """The detector with its layouts' order of anodes, and their notices."""
    notices = [*detector.notices, *(text for layout in layouts for text in layout.notices)]
    notices += disagreements.with_each_other(layouts)
    flipped = tuple(number for number, layout in enumerate(layouts) if layout.flipped)
    return replace(detector, notices=tuple(dict.fromkeys(notices)), flipped=flipped)


def _drift_length(stated: float | None, source: Path, layout: Layout, notices: list[str]) -> float:
    """The drift length: the layout's, else the one `stated`, else half the anodes' distance."""
    length, half = layout.drift_length or stated or layout.half_gap, layout.half_gap
    if not length:
        raise InputError(
            f"{source}: no entry 'drift_length', nor has {layout.path.name} one, or two anodes "
            "that face each other"
        )
    if stated and abs(stated - length) > disagreements.SAME_PLACE:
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


def _inset(tpcs: Sequence[Tpc]) -> float:
    """How far to move anodes to part two TPCs that overlap back to back; 0 if that is no cure."""
    if not (pair := first_overlap(tpcs)):
        return 0.0
    left, right = sorted((tpcs[tpc] for tpc in pair), key=lambda tpc: tpc.low)
    inset = (left.anode - right.anode) / 2
    most = min(_MOST_INSET, *((tpc.high[0] - tpc.low[0]) / 2 for tpc in tpcs))
    return inset if left.drift > right.drift and 0 < inset <= most else 0.0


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
        if any(anode.gaps for anode in layout.anodes):
            raise InputError(
                f"detector.layout: the tiles of {layout.path.name} have gaps between them, and "
                f"those of '{detector.name}' have none; give detector.properties too"
            )
        if ours != theirs or not math.isclose(pitch, layout.pitch, rel_tol=1e-6):
            raise InputError(
                f"detector.layout: {layout.path.name} has {_pixels(theirs, layout.pitch)}, but "
                f"module {number + 1} of '{detector.name}' has {_pixels(ours, pitch)}; give a "
                "layout for each module, another detector.name, or detector.properties"
            )
    return layouts


def _pixels(anodes: Sequence[tuple[int, tuple[int, ...]]], pitch: float) -> str:
    facing = " and ".join("+x" if drift < 0 else "-x" for drift, _ in anodes)
    rows, columns = anodes[0][1]
    return f"{len(anodes)} × {rows} × {columns} pixels of {pitch:g} cm facing {facing}"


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
