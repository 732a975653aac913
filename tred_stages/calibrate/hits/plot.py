"""Measured and simulated curves side by side, each above its ratio."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tred_stages.calibrate.hits.figures import divided
from tred_stages.plots.style import COLOURS, figure_file

_KE = 1e-3
_DQDX, _ANGLE = "median dQ/dx, ke/cm", "angle to the anode, °"
# For each curve: the labels of x and y, the factors on x and y, and the scale of the y axis.
_PANELS = {
    "first_hit": ("a pixel's first hit, ke", "share", _KE, 1, "linear"),
    "later_hit": ("its later hits, ke", "share", _KE, 1, "linear"),
    "hits_on_pixel": ("hits on a pixel", "share", 1, 1, "log"),
    "gap": ("gap between hits, µs", "share", 1, 1, "log"),
    "hits_per_cm_by_angle": (_ANGLE, "hits per cm", 1, 1, "linear"),
    "dqdx": ("dQ/dx, ke/cm", "share", _KE, 1, "linear"),
    "dqdx_by_time": ("drift time, µs", _DQDX, 1, _KE, "linear"),
    "dqdx_by_angle": (_ANGLE, _DQDX, 1, _KE, "linear"),
    "late": ("early ← cm from the track → late", "share", 1, 1, "log"),
    "lateral": ("cm sideways from the track", "share", 1, 1, "log"),
}
_COLUMNS = 5


def draw(path: Path, result: Mapping[str, Any]) -> None:
    """The picture of a comparison."""
    which = "that the fit did not see" if result["fit"] else "and their simulated twins"
    with figure_file(path, 14, 7) as figure:
        name = Path(result["input"]).name
        figure.suptitle(f"{name}: {result['compared']['tracks']:,} muons {which}", parse_math=False)
        grid = figure.add_gridspec(len(_PANELS) // _COLUMNS, _COLUMNS)
        for n, (name, panel) in enumerate(_PANELS.items()):
            pair = grid[n].subgridspec(2, 1, height_ratios=(5, 2), hspace=0)
            upper = figure.add_subplot(pair[0])
            _panel(upper, figure.add_subplot(pair[1], sharex=upper), result["curves"][name], *panel)
        figure.axes[0].legend()


def _panel(
    upper: Axes,
    lower: Axes,
    curve: Mapping[str, Any],
    across: str,
    up: str,
    x_factor: float,
    y_factor: float,
    scale: str,
) -> None:
    edges = np.array(curve["edges"]) * x_factor
    middle = (edges[1:] + edges[:-1]) / 2
    theirs, ours, their_error, our_error, error = (
        np.array(curve[name], float) * y_factor
        for name in ("measured", "simulated", "measured_error", "simulated_error", "error")
    )
    upper.stairs(ours, edges, baseline=None, color=COLOURS[1], label="simulated")
    band = {"baseline": ours - our_error, "fill": True, "color": COLOURS[1], "alpha": 0.3}
    if np.isfinite(ours + our_error).any():
        upper.stairs(ours + our_error, edges, **band)
    upper.errorbar(middle, theirs, their_error, fmt=".", color="black", label="measured")
    upper.set(ylabel=up, yscale=scale if (theirs > 0).any() else "linear")
    upper.tick_params(labelbottom=False)
    lower.axhline(1, color="0.4", linewidth=0.8)
    ratio = divided(ours, theirs)
    lower.errorbar(middle, ratio, divided(error, abs(theirs)), fmt=".")
    reach = 0.6 if up == "share" else 0.1 + np.nan_to_num(abs(ratio - 1)).max()
    lower.set(xlabel=across, ylabel="sim./meas.", ylim=(1 - reach, 1 + reach))
