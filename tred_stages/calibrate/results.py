"""The files of a calibration: a config fragment, the numbers, and a figure."""

import json
import math
from collections.abc import Iterable, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from tred_stages.files.writing import temporary_name, write_text
from tred_stages.plots.style import figure_file
from tred_stages.settings import Settings
from tred_stages.transport.recombination import MODELS
from tred_stages.version import versions

FORMAT_VERSION = 1
FRAGMENT, NUMBERS, FIGURE = (f"calibration.{suffix}" for suffix in ("yaml", "json", "png"))


def check_folder(folder: Path) -> None:
    """Make the output folder and try to write to it, so that a failure comes before the fit."""
    folder.mkdir(parents=True, exist_ok=True)
    (probe := temporary_name(folder / FRAGMENT)).touch()
    probe.unlink()


def write_results(folder: Path, summary: Mapping[str, Any], settings: Settings) -> None:
    """Write the three files of a fit's `summary`, which began from `settings`."""
    write_record(folder / NUMBERS, summary, settings)
    write_text(folder / FRAGMENT, fragment(summary, settings.transport.recombination))
    with figure_file(folder / FIGURE, 11, 4.2) as figure:
        draw_history(summary, *figure.subplots(1, 2))


def write_record(path: Path, summary: Mapping[str, Any], settings: Settings) -> None:
    """A result as JSON, with the settings and versions that it came from."""
    record = {
        "format_version": FORMAT_VERSION,
        **summary,
        "settings": settings.model_dump(mode="json", exclude={"inputs", "output", "cache"}),
        "versions": versions(),
    }
    write_text(path, json.dumps(record, indent=1) + "\n")


def fragment(summary: Mapping[str, Any], recombination: str) -> str:
    """The fitted values as a config file."""
    parameters = summary["parameters"]
    values = {f"transport.{name}": f"{each['value']:#.9g}" for name, each in parameters.items()}
    if parameters.keys() & MODELS[recombination][1]:
        values = {"transport.recombination": recombination} | values
    return config_text("calibrate", values, parameters, summary["warnings"])


def config_text(
    command: str, values: Mapping[str, Any], parameters: Mapping[str, Any], warnings: Iterable[str]
) -> str:
    """Settings with dotted names as a nested config, with errors and warnings as comments."""
    lines = [f"# Fitted by tred-stages {command}. Give it to -c after the settings of the fit."]
    for warning in warnings:  # which may hold a file's name
        lines.append("# Warning: " + "".join(c if c.isprintable() else " " for c in warning))
    sections: dict[str, list[str]] = {}
    for setting, value in values.items():
        section, name = setting.split(".")
        line = f"  {name}: {value}"
        if each := parameters.get(name):
            error = each["error"]
            line += "  # " + (
                "not determined" if error is None else f"± {error:.2g} {each['unit']}"
            )
        sections.setdefault(section, [f"{section}:"]).append(line.rstrip())
    return "\n".join(chain(lines, *sections.values())) + "\n"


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
