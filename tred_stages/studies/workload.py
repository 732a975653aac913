"""The pieces of track that a study works on, and the modules that it runs on them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch

from tred_stages.api import Simulation
from tred_stages.errors import InputError
from tred_stages.formats.segments import SegmentFile
from tred_stages.transport.module import Transported
from tred_stages.transport.tables import Segments


@dataclass(frozen=True)
class Slice:
    """Consecutive rows of an input, before and after transport."""

    segments: Segments
    moved: Transported


def transported(simulation: Simulation, path: Path) -> Iterator[Slice]:
    """An input, slice by slice. One that leaves no charge in the detector is refused."""
    transport, found = simulation.transport(path.stem), 0
    for arrays in SegmentFile(path).slices():
        segments = Segments.from_numpy(arrays, simulation.device)
        with torch.no_grad():
            moved: Transported = transport(segments)
        found += sum(map(len, moved.pieces))
        yield Slice(segments, moved)
    if not found:
        raise InputError(
            f"{path}: leaves no charge in the detector {simulation.setup.detector.name}, so there "
            "is nothing to measure; choose the detector that it was made for with --detector"
        )
