"""`tred-stages show` and `tred-stages report`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from tred_stages.cli.options import ResultFolder
from tred_stages.errors import InputError


def show(
    result: ResultFolder,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .png, .pdf or .svg file.")],
    event: Annotated[
        int | None, typer.Option(help="Its number in the input. Default: the first with a signal.")
    ] = None,
    pixel: Annotated[
        str | None, typer.Option(metavar="TPC,IY,IZ", help="Draw this pixel's signal instead.")
    ] = None,
) -> None:
    """Draw one event."""
    from tred_stages.plots.show import show_event

    for note in show_event(result, event, output, None if pixel is None else _pixel(pixel)):
        print(f"note: {note}")
    print(f"  picture  {output}")


def report(result: ResultFolder) -> None:
    """Write report.html, one page about a result that opens offline."""
    from tred_stages.plots.report.page import write_report

    print(f"  report   {write_report(result)}")


def _pixel(text: str) -> tuple[int, int, int]:
    try:
        tpc, iy, iz = map(int, text.split(","))
    except ValueError:
        raise InputError(f"--pixel {text}: give three whole numbers, as in 0,166,81") from None
    return tpc, iy, iz
