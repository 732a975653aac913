"""The files of a calibration: a config fragment, the numbers, and a figure."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from tred_stages.files.writing import write_text
from tred_stages.plots.style import figure_file
from tred_stages.settings import Settings
from tred_stages.transport.recombination import MODELS
from tred_stages.version import versions

FORMAT_VERSION = 1
FRAGMENT, NUMBERS, FIGURE = (f"calibration.{suffix}" for suffix in ("yaml", "json", "png"))


def write_results(folder: Path, summary: Mapping[str, Any], settings: Settings) -> None:
    """Write the three files of a fit's `summary`, which began from `settings`."""
    record = {
        "format_version": FORMAT_VERSION,
        **summary,
        "settings": settings.model_dump(mode="json", exclude={"inputs", "output", "cache"}),
        "versions": versions(),
    }
    write_text(folder / NUMBERS, json.dumps(record, indent=1) + "\n")
    write_text(folder / FRAGMENT, fragment(summary, settings.transport.recombination))
    with figure_file(folder / FIGURE, 11, 4.2) as figure:
        draw_history(summary, *figure.subplots(1, 2))


def fragment(summary: Mapping[str, Any], recombination: str) -> str:
    """The fitted values as a config file."""
    parameters = summary["parameters"]
    lines = ["# Fitted by tred-stages calibrate. Give it to -c after the settings of the fit."]
    for warning in summary["warnings"]:  # which may hold a file's name
        lines.append("# Warning: " + "".join(c if c.isprintable() else " " for c in warning))
    lines.append("transport:")
    if parameters.keys() & MODELS[recombination][1]:
        lines.append(f"  recombination: {recombination}")
    for name, each in parameters.items():
        error = "not determined" if each["error"] is None else f"± {each['error']:.2g}"
        unit = each["unit"] * (each["error"] is not None)
        lines.append(f"  {name}: {each['value']:#.9g}  # {error} {unit}".rstrip())
    return "\n".join(lines) + "\n"


def with_error(parameter: Mapping[str, Any]) -> str:
    """A fitted value with its unit, to as many digits as its error warrants."""
    value, error, unit = parameter["value"], parameter["error"], parameter["unit"]
    if error is None:
        return f"{value:.6g} {unit}".rstrip() + " (not determined)"
    decimals = max(0, 1 - math.floor(math.log10(max(error, 1e-9 * value))))
    return f"{value:.{decimals}f} ± {error:.{decimals}f} {unit}".rstrip()


def draw_history(summary: Mapping[str, Any], loss: Axes, values: Axes) -> None:
    """The loss curve, and the path of each constant."""
    history = summary["history"]
    loss.plot([step["loss"] for step in history], marker="o", color="black")
    loss.set(ylabel="loss: mean squared residual (electrons²)")
    if any(step["loss"] for step in history):
        loss.set_yscale("log")
    for name, each in summary["parameters"].items():
        offsets = [100 * (step["values"][name] / each["value"] - 1) for step in history]
        values.plot(offsets, marker="o", label=f"{name} = {with_error(each)}")
    values.set(ylabel="difference from the fitted value (%)")
    values.legend(fontsize="small")
    for axes in (loss, values):
        axes.set_xlabel("step")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
