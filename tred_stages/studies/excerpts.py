"""Short stretches of track from all over an input, for studies that simulate them many times."""

from __future__ import annotations

from pathlib import Path

import torch

from tred_stages.api import Simulation
from tred_stages.studies.workload import transported
from tred_stages.transport.tables import Segments

_LEAST_CM = 0.25  # what a shorter row counts for, since even a point has its cost


def excerpts(simulation: Simulation, path: Path, cm: float, count: int) -> list[Segments]:
    """Up to `count` evenly spaced runs of rows that leave charge, about `cm` long together."""
    tables = (
        part.segments[torch.isin(part.segments.row, torch.cat([p.row for p in part.moved.pieces]))]
        for part in transported(simulation.setup, path, simulation.device)
    )
    rows = next(filter(len, tables))
    length = (rows.end - rows.start).norm(dim=1).clamp(min=_LEAST_CM)
    before, spacing = length.cumsum(0) - length, length.sum() / count
    taken, number = before % spacing < cm / count, before // spacing
    return [rows[taken & (number == n)] for n in number[taken].unique()]


def track_cm(segments: Segments) -> float:
    """The length of all rows together."""
    return float((segments.end - segments.start).norm(dim=1).sum())
