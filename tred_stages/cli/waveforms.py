"""`tred-stages waveforms`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from tred_stages.cli.options import Event, ResultFolder


def waveforms(
    result: ResultFolder,
    event: Event,
    output: Annotated[Path, typer.Option("--output", "-o", help="The .npz file to write.")],
) -> None:
    """Write one event's noiseless induced signal."""
    import numpy as np

    from tred_stages.files import replacing
    from tred_stages.stages.waveforms import read_waveforms

    arrays = read_waveforms(result, event)
    with replacing(output) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)
    print(f"wrote {len(arrays['charge']):,} rows to {output}")
