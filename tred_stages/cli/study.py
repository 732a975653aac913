"""`tred-stages study`: one reproducible measurement, with its figure."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from tred_stages.cli.options import Assignments, Config, DetectorName, setting_sources
from tred_stages.studies.catalog import description, study_name, study_names


def study(
    name: Annotated[
        str | None,
        typer.Argument(
            metavar="NAME", help=f"One of {', '.join(study_names())}. Default: list them."
        ),
    ] = None,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="DIR", help="The folder for NAME.json and NAME.png."
        ),
    ] = Path("results/studies"),
    segments: Annotated[
        Path | None,
        typer.Option(
            "--input", metavar="FILE", help="A file of segments. Default: a generated sample."
        ),
    ] = None,
    config: Config = None,
    detector: DetectorName = None,
    assignments: Assignments = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="A small version, which takes seconds.")
    ] = False,
    repeats: Annotated[
        int | None,
        typer.Option(
            min=1,
            metavar="N",
            help="How often to repeat each timing. Default: 3, or 1 with --quick.",
        ),
    ] = None,
    peer: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="For speed: a checkout of WireCell/tred to compare with."),
    ] = None,
    force: Annotated[
        bool, typer.Option("--force", help="Measure again, though the cache has the result.")
    ] = False,
) -> None:
    """Measure accuracy, time or memory, and draw a figure."""
    if name is None:
        for each in study_names():
            print(f"{each:<15} {description(each)}")
        return
    name = study_name(name)

    from tred_stages.studies.runner import run_study

    run_study(
        name,
        output,
        *setting_sources(config, detector, assignments),
        input=segments,
        quick=quick,
        repeats=repeats,
        peer=peer,
        force=force,
        say=lambda text: print(f"{name}: {text}", file=sys.stderr, flush=True),
    )
    print(f"{name}: wrote {output / name}.json and {output / name}.png")
