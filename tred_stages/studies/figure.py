"""A study's figure: its title and caption, and repeats as error bars."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tred_stages.plots.style import COLOURS, figure_file

__all__ = ["COLOURS", "MARKERS", "error_bars", "plot_spreads", "write_figure"]

MARKERS = "os^Dv<>P"


def write_figure(
    path: Path, result: dict[str, Any], draw: Callable[[dict[str, Any], Figure], None]
) -> None:
    """Draw a result under its title, and above a line that says what it was measured on."""
    with figure_file(path, 11, 4.8) as figure:
        figure.suptitle(result["description"].removesuffix("."), wrap=True)
        draw(result, figure)
        machine = result["machine"]
        caption = f"{result['input']['name']}; " if result["input"] else ""
        caption += (
            f"{machine['processor']}, threads: {machine['threads']}; "
            f"tred-stages {result['versions']['tred-stages']}"
        )
        caption += "; quick version" * result["quick"]
        figure.supxlabel(caption, fontsize="x-small", color="0.35", parse_math=False)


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
