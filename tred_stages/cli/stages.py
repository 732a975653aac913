"""The five stages as commands of their own, store to store."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tred_stages.cli.command import Command
from tred_stages.cli.options import Assignments, Config, DetectorName, setting_sources

if TYPE_CHECKING:
    from tred_stages.settings.load import Source

app = typer.Typer()

Output = Annotated[
    Path,
    typer.Option("--output", "-o", metavar="STORE", help="The store to write; it must be new."),
]
Trace = Annotated[
    bool,
    typer.Option(
        "--trace",
        "--profile",
        help="Write a torch profiler trace beside the store: NAME.trace.json.",
    ),
]


@app.command(cls=Command)
def response(
    output: Output,
    config: Config = None,
    detector: DetectorName = None,
    sets: Assignments = None,
    trace: Trace = False,
) -> None:
    """One stage: solve or load the field response."""
    _run("response", output, trace, setting_sources(config, detector, sets))


@app.command(cls=Command)
def transport(
    segments: Annotated[Path, typer.Argument(metavar="SEGMENTS", help="A file of segments.")],
    output: Output,
    config: Config = None,
    detector: DetectorName = None,
    sets: Assignments = None,
    shard: Annotated[
        int,
        typer.Option(
            min=0,
            metavar="N",
            help="Which shard to make, from 0. The setting `shards` counts them.",
        ),
    ] = 0,
    trace: Trace = False,
) -> None:
    """One stage: segments to pieces of drifted charge."""
    _run("transport", output, trace, setting_sources(config, detector, sets), (), segments, shard)


@app.command(cls=Command)
def rasterize(
    pieces: Annotated[Path, typer.Argument(metavar="PIECES", help="A store from transport.")],
    output: Output,
    config: Config = None,
    sets: Assignments = None,
    trace: Trace = False,
    responses: Annotated[
        Path | None,
        typer.Option(
            "--response",
            metavar="STORE",
            help="A store from response. Default: find its modes anew.",
        ),
    ] = None,
) -> None:
    """One stage: pieces to blocks of effective charge."""
    stores = [pieces, responses] if responses else [pieces]
    _run("rasterize", output, trace, setting_sources(config, None, sets), stores)


@app.command(cls=Command)
def convolve(
    charge: Annotated[Path, typer.Argument(metavar="CHARGE", help="A store from rasterize.")],
    responses: Annotated[
        Path, typer.Option("--response", metavar="STORE", help="A store from response.")
    ],
    output: Output,
    config: Config = None,
    sets: Assignments = None,
    trace: Trace = False,
) -> None:
    """One stage: effective charge to induced current."""
    _run("convolve", output, trace, setting_sources(config, None, sets), [charge, responses])


@app.command(cls=Command)
def readout(
    current: Annotated[Path, typer.Argument(metavar="CURRENT", help="A store from convolve.")],
    output: Output,
    config: Config = None,
    sets: Assignments = None,
    trace: Trace = False,
) -> None:
    """One stage: induced current to hits."""
    _run("readout", output, trace, setting_sources(config, None, sets), [current])


def _run(
    stage: str,
    output: Path,
    tracing: bool,
    sources: Sequence[Source],
    stores: Sequence[Path] = (),
    source: Path | None = None,
    shard: int = 0,
) -> None:
    from tred_stages.cli.display import progress_bars, show_notices
    from tred_stages.results.pixels.far_field import far_field_notices, left_out
    from tred_stages.store.reader import Store
    from tred_stages.workflow.run.execute import execute, let_threads_sleep, standalone_job

    let_threads_sleep()
    from tred_stages.profiler import traced

    job, setup = standalone_job(stage, output, sources, stores, source, shard)
    show_notices(setup.notices)
    trace = output.with_name(f"{output.name.removesuffix('.zarr')}.trace.json")
    with traced(trace) if tracing else nullcontext(), progress_bars() as bars:
        task = bars.add_task(stage, total=1)
        execute(job, setup, lambda fraction: bars.update(task, completed=fraction))
        bars.update(task, completed=1)
    show_notices(far_field_notices(left_out([Store(output).attributes["ledger"]], setup)))
    print(f"{stage}: wrote {output}" + f" and {trace}" * tracing)
