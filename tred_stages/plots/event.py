"""The event display of a pixel detector."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, to_rgba_array
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d.art3d import Line3DCollection

from tred_stages.plots.particles import particle_colours
from tred_stages.plots.scene import Array, Scene
from tred_stages.plots.style import TRUE_COLOUR

_LABELS = ("x, drift (cm)", "y, up (cm)", "z, beam (cm)")
# The horizontal and vertical axis of each of the three projections, by the axis along which the
# event is longest. The first two projections show that longest axis, and get the long panels.
_VIEWS = {0: ([0, 1], [0, 2], [2, 1]), 1: ([2, 1], [0, 1], [2, 0]), 2: ([2, 1], [2, 0], [0, 1])}
_TRUE: dict[str, Any] = {"color": TRUE_COLOUR, "linewidth": 0.8, "zorder": 2}
_OUTLINE: dict[str, Any] = {"color": "0.75", "linewidth": 0.6, "zorder": 1}
_MARGIN = 2.0  # cm
_FLATTEST = 0.35  # the least ratio of the 3D frame's shortest side to its longest
_DOT_LENGTH = 0.5  # cm that a hit's dot covers
_DOT_POINTS = (2.5, 7.0)  # the least and the greatest diameter of a dot, in typographic points


def charge_range(charge: Array) -> tuple[float, float]:
    """The ends of a colour scale, in 1000 electrons, that a few large hits do not stretch."""
    low, high = np.percentile(charge, [0, 98]) / 1000 if len(charge) else (0, 1)
    return float(low), float(max(high, low + 1))


def draw_event(figure: Figure | SubFigure, scene: Scene, by_particle: bool = False) -> None:
    """Hits in three dimensions and in three projections, over true segments and TPC outlines."""
    shown = next(p for p in (scene.hits, scene.segments, scene.outlines) if len(p)).reshape(-1, 3)
    frame = np.stack([shown.min(0) - _MARGIN, shown.max(0) + _MARGIN])
    size = np.ptp(frame, axis=0)
    views = _VIEWS[int(size.argmax())]
    space, projections = _panels(figure, size, views)

    handles = [
        Line2D([], [], color=TRUE_COLOUR, label="true segments"),
        Line2D([], [], color=_OUTLINE["color"], label="TPCs"),
    ]
    if by_particle:
        keys, key_of_hit = particle_colours(scene.particles)
        colours = to_rgba_array([colour for _, colour in keys])[key_of_hit]
        dots = [Line2D([], [], color=c, label=name, marker="o", linestyle="") for name, c in keys]
        handles = dots + handles
    else:
        scale = ScalarMappable(Normalize(*charge_range(scene.charge)))
        colours = scale.to_rgba(scene.charge / 1000)
        label = f"{scene.charge_name} (1000 electrons)"
        figure.colorbar(
            scale, ax=projections[:2], label=label, extend="max", aspect=40, fraction=0.07, pad=0.02
        )
    figure.legend(handles=handles, loc="lower center", ncols=5, frameon=False)

    order = np.argsort(scene.charge)  # so that faint neighbours do not cover a track
    _draw_space(space, scene, frame, scene.hits[order], colours[order])
    for axes, view in zip(projections, views, strict=True):
        _draw_projection(axes, view, scene, frame, scene.hits[order], colours[order])


def _panels(
    figure: Figure | SubFigure, size: Array, views: Sequence[list[int]]
) -> tuple[Any, list[Axes]]:
    """Make the 3D panel, and a panel for each projection of an event of this `size` in cm."""
    # The panels' places are fixed, since Matplotlib's own layout misjudges the labels of 3D axes.
    figure.figure.set_layout_engine("none")
    space = figure.add_axes((0.02, 0.47, 0.32, 0.49), projection="3d")
    end_on = figure.add_axes((0.06, 0.14, 0.3, 0.26))
    edges: dict[str, Any] = {"left": 0.44, "right": 0.96, "bottom": 0.14, "top": 0.94}
    size = size.clip(_FLATTEST * size.max())
    if size.argmax() == 1:
        widths = [size[across] for across, _ in views[:2]]
        long = figure.add_gridspec(1, 2, width_ratios=widths, wspace=0.3, **edges)
    else:
        heights = [size[up] for _, up in views[:2]]
        long = figure.add_gridspec(2, 1, height_ratios=heights, hspace=0.22, **edges)
    return space, [figure.add_subplot(long[0]), figure.add_subplot(long[1]), end_on]


def _draw_space(space: Any, scene: Scene, frame: Array, hits: Array, colours: Array) -> None:
    size = np.ptp(frame, axis=0)
    size = size.clip(_FLATTEST * size.max())
    low, high = frame.mean(0) - size / 2, frame.mean(0) + size / 2
    order = [2, 0, 1]  # Matplotlib's third axis is the upright one.
    space.computed_zorder = False
    for lines, style in ((scene.outlines, _OUTLINE), (scene.segments, _TRUE)):
        # Matplotlib does not cut lines off at the frame in three dimensions.
        reaches = ((lines.min(1) <= high) & (lines.max(1) >= low)).all(1)
        inside = lines[reaches].clip(low, high)
        space.add_collection(Line3DCollection(inside[..., order], **style), autolim=False)
    dots = _dots(colours, space, size[[2, 1]] * 1.5)
    space.scatter(*hits[:, order].T, depthshade=False, **dots)
    space.set_box_aspect(size[order], zoom=0.92)
    space.tick_params(labelsize="small", pad=3)
    space.grid(False)
    for name, axis in zip("xyz", order, strict=True):
        space.set(**{f"{name}label": _LABELS[axis], f"{name}lim": (low[axis], high[axis])})
        getattr(space, f"{name}axis").set_major_locator(
            MaxNLocator(4 if axis == size.argmax() else 3, prune="both")
        )
        getattr(space, f"{name}axis").labelpad = 12 if axis == size.argmax() else 4


def _draw_projection(
    axes: Axes, view: list[int], scene: Scene, frame: Array, hits: Array, colours: Array
) -> None:
    for lines, style in ((scene.outlines, _OUTLINE), (scene.segments, _TRUE)):
        axes.add_collection(LineCollection(list(lines[..., view]), **style), autolim=False)
    axes.scatter(*hits[:, view].T, **_dots(colours, axes, np.ptp(frame, axis=0)[view]))
    axes.set(xlabel=_LABELS[view[0]], ylabel=_LABELS[view[1]])
    axes.update_datalim(frame[:, view])
    axes.margins(0.01)
    axes.set_aspect("equal", "datalim")
    axes.grid(False)


def _dots(colours: Array, axes: Axes, extent: Array) -> dict[str, Any]:
    """The style of hits about as wide as a pixel, in a panel that spans `extent` cm."""
    points = np.asarray(axes.bbox.size) / axes.figure.dpi * 72
    diameter = np.clip(_DOT_LENGTH * (points / extent).min(), *_DOT_POINTS)
    return {"c": colours, "s": diameter**2, "linewidths": 0, "zorder": 3}
