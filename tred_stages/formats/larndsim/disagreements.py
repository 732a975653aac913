"""Notices of where layouts disagree with the properties, with a preset, or with each other."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from tred_stages.detector.model import Detector
from tred_stages.formats.larndsim.layout import Layout
from tred_stages.formats.larndsim.properties import Properties

SAME_PLACE = 1e-3  # cm


def with_properties(properties: Properties, layouts: Sequence[Layout]) -> Iterator[str]:
    """Notices of layouts whose tiles are not where the properties put them. larnd-sim encodes a
    pixel by `tile_map`, but ndlar_flow decodes it by `tile_positions`.
    """
    for module, layout in zip(properties.modules, layouts, strict=True):
        if not module.tile_map:
            continue
        mapped = {
            tile: (side, (z, y))
            for side, anode in enumerate(module.tile_map)
            for z, column in enumerate(anode)
            for y, tile in enumerate(column)
        }
        placed = {
            tile: (side, place)
            for side, anode in enumerate(layout.listed)
            for tile, place in anode.tiles.items()
        }
        if wrong := sum(mapped.get(tile) != place for tile, place in placed.items()):
            yield (
                f"{properties.path.name}: tile_map contradicts the tile_positions of "
                f"{layout.path.name} for {wrong} of {len(placed)} tiles; channels follow "
                "tile_positions, by which ndlar_flow decodes them"
            )


def with_preset(detector: Detector, layouts: Sequence[Layout]) -> Iterator[str]:
    """Notices of anodes or cathodes that are not where the preset has them."""
    for number, layout in enumerate(layouts):
        tpcs = detector.tpcs[2 * number : 2 * number + 2]
        ours = np.array([(tpc.anode, 0, 0) for tpc in tpcs])
        ours, theirs = ours - ours.mean(0), np.array([anode.centre for anode in layout.anodes])
        pairs = [
            (f"anodes at {axis} = {_places(a)} cm from a module's centre", _places(b))
            for axis, a, b in zip("xyz", theirs.T, ours.T, strict=True)
            if abs(a - b).max() > SAME_PLACE
        ]
        length = tpcs[0].high[0] - tpcs[0].low[0]
        if layout.drift_length and abs(layout.drift_length - length) > SAME_PLACE:
            pairs.append((f"a drift of {layout.drift_length:.3f} cm", f"{length:.3f}"))
        if pairs:
            listed = " and ".join(f"{its} (the preset: {own} cm)" for its, own in pairs)
            yield (
                f"{layout.path.name} has {listed}. '{detector.name}' is simulated as it is, but "
                "ndlar_flow will follow the layout; give detector.properties to do so too"
            )


def with_each_other(layouts: Sequence[Layout]) -> Iterator[str]:
    """Notices of modules whose anode 1 is not where the first module has it."""
    places = [layout.listed[0].centre[0] for layout in layouts]
    for layout, x in zip(layouts, places, strict=True):
        if abs(x - places[0]) > SAME_PLACE:
            yield (
                f"{layout.path.name} has anode 1 at {x:.3f} cm from its module's centre, but "
                f"{layouts[0].path.name} at {places[0]:.3f} cm; ndlar_flow takes every module's "
                "anodes from its first layout, and would misplace this one's hits in x"
            )


def _places(values: Iterable[float]) -> str:
    return " and ".join(dict.fromkeys(f"{value:.3f}" for value in values))
