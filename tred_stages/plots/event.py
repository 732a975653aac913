"""The event display of a pixel detector."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from tred_stages.plots.scene import Array, Scene
from tred_stages.plots.style import COLOURS

_LABELS = ("x, drift (cm)", "y, up (cm)", "z, beam (cm)")
_VIEWS = {"side": (2, 1), "top": (2, 0), "front": (0, 1)}
_TRUE: dict[str, Any] = {"color": COLOURS[1], "linewidth": 0.8}
_OUTLINE: dict[str, Any] = {"color": "0.7", "linewidth": 0.6}
_MARGIN = 3.0  # cm


def charge_range(charge: Array) -> tuple[float, float]:
    """The ends of a colour scale, in 1000 electrons, that a few large hits do not stretch."""
    low, high = np.percentile(charge, [0, 98]) / 1000 if len(charge) else (0, 1)
    return float(low), float(max(high, low + 1))


def draw_event(figure: Figure, scene: Scene) -> None:
    """Hits in three dimensions and in three projections, over true segments and TPC outlines."""
    panels = figure.subplot_mosaic(
        [["space", "side", "front"], ["space", "top", "top"]],
        width_ratios=(2.2, 1, 1),
        height_ratios=(3, 2),
        per_subplot_kw={"space": {"projection": "3d"}},
    )
    colours = ScalarMappable(Normalize(*charge_range(scene.charge)))
    dots: dict[str, Any] = {"c": colours.to_rgba(scene.charge / 1000), "s": 9, "linewidths": 0}

    # Matplotlib's third axis is the upright one.
    space: Any = panels["space"]
    order = [2, 0, 1]
    low, high = scene.outlines.min((0, 1))[order], scene.outlines.max((0, 1))[order]
    space.add_collection(Line3DCollection(scene.outlines[..., order], **_OUTLINE))
    space.scatter(*scene.hits[:, order].T, depthshade=False, **dots)
    true = Line3DCollection(scene.segments[..., order], **_TRUE)
    space.add_collection(true, autolim=False)
    space.set_box_aspect(high - low, zoom=0.85)
    space.grid(False)
    for name, axis, start, stop in zip("xyz", order, low, high, strict=True):
        space.set(**{f"{name}label": _LABELS[axis], f"{name}lim": (start, stop)})
        getattr(space, f"{name}axis").set_major_locator(MaxNLocator(4, prune="both"))
        getattr(space, f"{name}axis").labelpad = 12
        getattr(space, f"{name}axis").pane.set_visible(False)

    shown = next(p for p in (scene.hits, scene.segments, scene.outlines) if len(p)).reshape(-1, 3)
    limits = np.stack([shown.min(0) - _MARGIN, shown.max(0) + _MARGIN])
    for name, (across, up) in _VIEWS.items():
        axes = panels[name]
        for lines, style in ((scene.outlines, _OUTLINE), (scene.segments, _TRUE | {"zorder": 3})):
            collection = LineCollection(list(lines[..., [across, up]]), **style)
            axes.add_collection(collection, autolim=False)
        axes.scatter(scene.hits[:, across], scene.hits[:, up], zorder=2, **dots)
        axes.update_datalim(limits[:, [across, up]])
        axes.set_aspect("equal", "datalim")
        axes.set(xlabel=_LABELS[across], ylabel=_LABELS[up])
        axes.grid(False)

    projections = [panels[name] for name in _VIEWS]
    figure.colorbar(
        colours, ax=projections, label="hit charge (1000 electrons)", extend="max", aspect=40
    )
    handles = [Line2D([], [], color=style["color"]) for style in (_TRUE, _OUTLINE)]
    space.legend(handles, ["true segments", "TPCs"], loc="upper left")
