"""`tred-stages inspect`: what a file is and what it holds."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import typer

from tred_stages.errors import InputError


@dataclass(frozen=True)
class Facts:
    """What a file is, labelled lines about its content, and warnings."""

    kind: str
    lines: dict[str, str]
    warnings: Sequence[str] = ()


def span(low: float, high: float, unit: str = "") -> str:
    """A range of values as text."""
    return (f"{low:.6g}" if low == high else f"{low:.6g} to {high:.6g}") + f" {unit}".rstrip()


def inspect(
    files: Annotated[
        list[Path],
        typer.Argument(
            metavar="FILES",
            help="Segments, deposits, hits, responses, geometry, configs or results.",
        ),
    ],
) -> None:
    """Say what a file is, and what it holds.

    For segments, that is their events, their extent, and the presets that contain them.
    """
    from tred_stages.cli.inspection.kinds import describe

    refused = False
    for number, path in enumerate(files):
        try:
            facts = describe(path)
        except InputError as error:
            print(f"error: {error}", file=sys.stderr)
            refused = True
            continue
        print("\n" * bool(number) + f"{path}: {facts.kind}")
        lines = [*facts.lines.items(), *(("warning", text) for text in facts.warnings)]
        width = max((len(label) for label, _ in lines), default=0)
        for label, text in lines:
            print(f"  {label:<{width}}  {text}")
    if refused:
        raise typer.Exit(2)
