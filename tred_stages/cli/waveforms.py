"""`tred-stages waveforms`."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import typer

from tred_stages.cli.options import Event, ResultFolder
from tred_stages.errors import InputError

NpzFile = Annotated[Path, typer.Option("--output", "-o", help="The .npz file to write.")]


def waveforms(result: ResultFolder, event: Event, output: NpzFile) -> None:
    """Write one event's noiseless induced signal."""
    from tred_stages.stages.waveforms import read_waveforms

    arrays = read_waveforms(result, event)
    write_npz(output, arrays)
    print(f"wrote {len(arrays['charge']):,} rows to {output}")


def write_npz(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write arrays under exactly this name, whole or not at all."""
    import numpy as np

    from tred_stages.files import replacing

    if path.suffix.lower() != ".npz":
        raise InputError(f"{path}: the output's name must end in .npz")
    with replacing(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **arrays)
