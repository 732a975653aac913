"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from tred_stages.settings.load import Source

Config = Annotated[
    list[Path] | None,
    typer.Option(
        "--config",
        "-c",
        metavar="FILE",
        help="A YAML file of settings, or the name of one of ours, such as paper. "
        "Give several, and later files overlay earlier ones.",
    ),
]
# The presets are spelt out, because importing them would load NumPy and slow `--help` down. A test
# checks that none is missing.
DetectorName = Annotated[
    str | None,
    typer.Option(
        "--detector",
        metavar="NAME",
        help="A preset. With pixels: ndlar (the default), fsd, 2x2, module0, singlecube. "
        "With wires: protodune-sp, protodune-hd, dune-hd.",
    ),
]
Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="One setting, as in readout.threshold=6000. Repeat it for more. It wins over -c.",
    ),
]
ResultFolder = Annotated[
    Path,
    typer.Argument(
        metavar="RESULT", help="One input's results: DIR/NAME, after `run NAME.h5 -o DIR`."
    ),
]
Event = Annotated[
    int, typer.Option("--event", metavar="N", help="The event's number in the input.")
]


def setting_sources(
    config: Config, detector: DetectorName, assignments: Assignments
) -> list[Source]:
    """The settings that `-c`, `--detector` and `--set` give. Later ones overlay earlier ones."""
    from tred_stages.settings.load import parse_assignments

    named = {"detector.name": detector} if detector else {}
    return [*(config or []), named, parse_assignments(assignments or [])]
