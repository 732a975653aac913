"""Read an input file together with its transported pieces, for studies and composed spills."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch

from tred_stages.chain import Chain
from tred_stages.errors import InputError
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import Setup
from tred_stages.transport.module import Transported
from tred_stages.transport.tables import Segments


@dataclass(frozen=True)
class Slice:
    """Consecutive rows of an input, before and after transport."""

    segments: Segments
    moved: Transported


def transported(setup: Setup, path: Path, device: torch.device) -> Iterator[Slice]:
    """An input's rows and their pieces, slice by slice. An input with no charge is refused."""
    transport, found = Chain.of(setup, device).transport(path.stem), 0
    for arrays in SegmentFile(path).selected(setup.settings).slices():
        segments = Segments.from_numpy(arrays, device)
        moved: Transported = transport(segments)
        found += sum(map(len, moved.pieces))
        yield Slice(segments, moved)
    if not found:
        raise InputError(
            f"{path}: leaves no charge in the detector {setup.detector.name}, so there is nothing "
            "to measure; choose the detector that it was made for with --detector"
        )
