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
        help="A YAML file of settings. Later ones overlay earlier ones.",
    ),
]
DetectorName = Annotated[
    str | None, typer.Option("--detector", metavar="NAME", help="A preset, such as ndlar or 2x2.")
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="One setting, as in readout.threshold=6000."),
]
ResultFolder = Annotated[Path, typer.Argument(help="One input's results: DIR/<stem>.")]
Event = Annotated[int, typer.Option("--event", help="The event's number in the input.")]


def setting_sources(
    config: Config, detector: DetectorName, assignments: Assignments
) -> list[Source]:
    """What the options say, in the order in which they overlay each other."""
    from tred_stages.settings.load import parse_assignments

    named = {"detector.name": detector} if detector else {}
    return [*(config or []), named, parse_assignments(assignments or [])]
