"""The look that all the studies' figures share."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tred_stages.files import replacing

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
MARKERS = "os^Dv<>P"

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.3,
    "legend.fontsize": "small",
    "image.cmap": "cividis",
}


def write_figure(
    path: Path, result: dict[str, Any], draw: Callable[[dict[str, Any], Figure], None]
) -> None:
    """Draw a result under its title, and above a line that says what it was measured on."""
    with matplotlib.rc_context(_STYLE), replacing(path) as temporary:
        figure = Figure(figsize=(11, 4.8), layout="constrained")
        figure.suptitle(result["description"].removesuffix("."), wrap=True)
        draw(result, figure)
        machine = result["machine"]
        caption = (
            f"{result['input']['name']}; {machine['processor']}, threads: {machine['threads']}; "
            f"tred-stages {result['versions']['tred-stages']}"
        )
        caption += "; quick version" * result["quick"]
        figure.supxlabel(caption, fontsize="x-small", color="0.35", parse_math=False)
        figure.savefig(temporary, format="png", dpi=130)


def error_bars(spreads: Sequence[Mapping[str, Any]]) -> list[list[float]]:
    """The range of each spread around its median, as matplotlib takes it."""
    return [[s["median"] - s["min"] for s in spreads], [s["max"] - s["median"] for s in spreads]]


def plot_spreads(
    axes: Axes, x: Sequence[float], spreads: Sequence[Mapping[str, Any]], label: str | None = None
) -> None:
    """A line through medians, with bars from the least to the greatest repeat."""
    marker = MARKERS[len(axes.containers) % len(MARKERS)]
    medians = [each["median"] for each in spreads]
    axes.errorbar(x, medians, error_bars(spreads), marker=marker, capsize=3, label=label)
