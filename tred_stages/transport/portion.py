"""Transport whole events whose rows may lie anywhere in a file."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray

from tred_stages.formats.segments import SegmentFile
from tred_stages.transport.module import Transport, Transported
from tred_stages.transport.tables import Pieces, Segments


def read_segments(path: Path | str) -> Segments:
    """All rows of an input file, on the CPU."""
    return Segments.cat([Segments.from_numpy(s, "cpu") for s in SegmentFile(Path(path)).slices()])


def transport_events(
    module: Transport, slices: Iterable[Mapping[str, NDArray[Any]]], events: tuple[int, int]
) -> Transported:
    """The pieces of the events from `events[0]` to `events[1]`, sorted by event."""
    ledger: Counter[str] = Counter()
    results, seen = [], []
    for arrays in slices:
        segments = Segments.from_numpy(arrays, module.low.device)
        segments = segments[(segments.event >= events[0]) & (segments.event <= events[1])]
        result: Transported = module(segments)
        ledger.update(result.ledger)
        results.append(result.pieces)
        seen.append(segments.event.unique())
    groups = [Pieces.cat(parts) for parts in zip(*results, strict=True)]
    pieces = [each[each.event.argsort(stable=True)] for each in groups]
    return Transported(pieces, {**ledger, "events": len(torch.cat(seen).unique())})
