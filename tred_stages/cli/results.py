"""The commands that read a result folder: `show`, `report`, `waveforms` and `frame`."""

from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from tred_stages.cli.options import Event, ResultFolder
from tred_stages.errors import InputError


class FrameFormat(StrEnum):
    """The layout of a frame's file: ours, or Wire-Cell's."""

    npz = "npz"
    wirecell = "wirecell"


class Colour(StrEnum):
    """What the colours of hits tell."""

    charge = "charge"
    particle = "particle"


def show(
    result: ResultFolder,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="A .png, .pdf or .svg file.")
    ],
    event: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="The event's number in the input. Default: the first with a signal."
        ),
    ] = None,
    pixel: Annotated[
        str | None, typer.Option(metavar="TPC,IY,IZ", help="Draw this pixel's signal instead.")
    ] = None,
    colour: Annotated[
        Colour,
        typer.Option(
            "--colour", "--color", case_sensitive=False, help="What the colour of a hit tells."
        ),
    ] = Colour.charge,
) -> None:
    """Draw one event."""
    from tred_stages.plots.show import show_event

    place = None if pixel is None else _pixel(pixel)
    for note in show_event(result, event, output, place, colour is Colour.particle):
        print(f"note: {note}")
    print(f"  picture  {output}")


def report(
    result: Annotated[
        Path,
        typer.Argument(
            metavar="RESULT",
            help="One input's results, DIR/NAME; or the DIR of a run with variations or a scan.",
        ),
    ],
) -> None:
    """Write a page about a result, or a figure of variations.

    One input's results get report.html. The folder of a run with variations or a scan gets
    variations.png and variations.pdf, with the shifts of energy and of hits.
    """
    from tred_stages.plots.report.page import write_report
    from tred_stages.workflow.state import SCAN_TABLE

    table = result if result.name == SCAN_TABLE.name else result / SCAN_TABLE
    if table.is_file():
        _report_variations(table)
    else:
        print(f"  report   {write_report(result)}")


def _report_variations(table: Path) -> None:
    """Print the shifts of the points in a `scan.csv`, and draw them beside that file."""
    from tred_stages.cli.display import show_notices, show_table
    from tred_stages.plots.variations import MOST_DRAWN, write_variations
    from tred_stages.results.variations import read_contrasts

    contrasts = read_contrasts(table)
    paths = [table.with_name(f"variations.{kind}") for kind in ("png", "pdf")]
    write_variations(contrasts, paths)
    rows = [[c.sample.label, c.reference.label, str(c.energy), str(c.hits)] for c in contrasts]
    show_table(["point", "against", "energy", "hits"], rows)
    advice = "its settings may have the same values, or may be unused in this simulation"
    unchanged = [each for each in contrasts if each.unchanged]
    show_notices([f"{c.sample.label} equals {c.reference.label}: {advice}" for c in unchanged])
    if len(contrasts) > MOST_DRAWN:
        print(f"note: the figure has the first {MOST_DRAWN} of these {len(contrasts):,} rows")
    for path in paths:
        print(f"  figure   {path}")


def _pixel(text: str) -> tuple[int, int, int]:
    try:
        tpc, iy, iz = map(int, text.split(","))
    except ValueError:
        raise InputError(f"--pixel {text}: give three whole numbers, as in 0,166,81") from None
    return tpc, iy, iz


def waveforms(
    result: ResultFolder,
    event: Event,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE.npz", help="The .npz file to write.")
    ],
) -> None:
    """Write one event's noiseless induced signal."""
    from tred_stages.results.waveforms import read_waveforms

    arrays = read_waveforms(result, event)
    write_npz(output, arrays)
    print(f"wrote {len(arrays['charge']):,} rows to {output}")


def write_npz(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write arrays under exactly this name, whole or not at all."""
    import numpy as np

    from tred_stages.files.writing import replacing

    if path.suffix.lower() != ".npz":
        raise InputError(f"{path}: the output's name must end in .npz")
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)


def frame(
    result: ResultFolder,
    event: Event,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="FILE", help="The file to write: .npz, or as --format says."
        ),
    ],
    start: Annotated[
        float | None,
        typer.Option(
            metavar="T", help="The window's start, in µs. Default: where the event's signal begins."
        ),
    ] = None,
    stop: Annotated[
        float | None,
        typer.Option(metavar="T", help="The window's end, in µs. Default: where the signal ends."),
    ] = None,
    anode: Annotated[
        int | None, typer.Option(metavar="N", help="Only this anode's channels.")
    ] = None,
    layout: Annotated[
        FrameFormat,
        typer.Option(
            "--format",
            case_sensitive=False,
            help="wirecell: for Wire-Cell's FrameFileSource, as .npz or as .tar[.gz|.bz2].",
        ),
    ] = FrameFormat.npz,
) -> None:
    """Write a wire detector's ADC values in a window of time.

    The frame is an array of channel × sample, with noise.
    """
    from tred_stages.formats.wirecell.frame import archive_notices, write_frame
    from tred_stages.results.window import read_frame

    if layout is FrameFormat.wirecell:
        for notice in archive_notices(output):  # A wrong name is refused before rendering.
            print(f"warning: {notice}")
    rendered, named = read_frame(result, event, start, stop, anode), ""
    if layout is FrameFormat.wirecell:
        tag = f"orig{'' if anode is None else anode}"  # what Wire-Cell's noise filters look for
        clock = rendered.sample0 * rendered.period, rendered.period
        number = write_frame(output, rendered.adc, rendered.channel, *clock, tag, event)
        named = f", as frame {number} with the tag {tag}"
    else:
        write_npz(output, vars(rendered))
    channels, samples = rendered.adc.shape
    print(f"wrote {channels:,} channels × {samples:,} samples to {output}{named}")
