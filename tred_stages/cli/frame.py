"""`tred-stages frame`."""

from __future__ import annotations

from typing import Annotated

import typer

from tred_stages.cli.options import Event, ResultFolder
from tred_stages.cli.waveforms import NpzFile, write_npz


def frame(
    result: ResultFolder,
    event: Event,
    output: NpzFile,
    start: Annotated[
        float | None, typer.Option(help="In µs. Default: where the event's signal begins.")
    ] = None,
    stop: Annotated[float | None, typer.Option(help="In µs. Default: where it ends.")] = None,
    anode: Annotated[int | None, typer.Option(help="Only this anode's channels.")] = None,
) -> None:
    """Write a time window of a wire detector as channel × sample, with noise."""
    from tred_stages.stages.render import read_frame

    rendered = read_frame(result, event, start, stop, anode)
    write_npz(output, vars(rendered))
    channels, samples = rendered.adc.shape
    print(f"wrote {channels:,} channels × {samples:,} samples to {output}")
