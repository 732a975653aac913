"""The pieces of track that a study works on."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor

from tred_stages.api import Simulation
from tred_stages.chain import Branch
from tred_stages.errors import InputError
from tred_stages.generate.source import transported
from tred_stages.resolve import Setup
from tred_stages.settings import Settings
from tred_stages.sparse.index import Groups
from tred_stages.transport.tables import Pieces, Segments

# A study needs no more of an input than this, which bounds its time and memory.
MOST_PIECES = 200_000
_CUBE_CM = 8.0
_LEAST_CM = 0.25  # a shorter row counts as this long, since even a point takes time


@dataclass(frozen=True)
class Workload:
    """The pieces of the first rows of an input, for a study to work on.

    If the detector has several groups of planes, only the group with the most pieces is kept.
    """

    simulation: Simulation
    group: int
    pieces: Pieces

    @classmethod
    def of(cls, simulation: Simulation, path: Path) -> Workload:
        """Transport `path` until there are MOST_PIECES."""
        slices: list[list[Pieces]] = []
        for part in transported(simulation.setup, path, simulation.device):
            slices.append(part.moved.pieces)
            if sum(len(pieces) for groups in slices for pieces in groups) >= MOST_PIECES:
                break
        groups = [Pieces.cat(parts) for parts in zip(*slices, strict=True)]
        group = max(range(len(groups)), key=lambda number: len(groups[number]))
        return cls(simulation, group, groups[group][:MOST_PIECES])

    def branch(self, settings: Settings | None = None) -> Branch:
        """The chain's branch for these pieces, with the simulation's settings or with others."""
        own = self.simulation.chain.branches[self.group]
        return own.using(settings) if settings else own

    def events(self) -> Iterator[Pieces]:
        """The pieces of each event in turn."""
        groups = Groups.of(self.pieces.event)
        return (self.pieces[rows] for rows in groups.order.split(groups.counts.tolist()))

    def hot_spot(self, count: int, among: Pieces | None = None) -> Pieces:
        """In the busiest plane and event, the `count` pieces around the one with most charge."""
        pieces = self.pieces if among is None else among
        groups = Groups.of(torch.stack([pieces.event, pieces.plane], 1))
        charge = pieces.electrons * (groups.labels == groups.counts.argmax())
        return self._nearest(pieces, int(charge.argmax()), count)

    def crowd(self, count: int) -> Pieces:
        """The `count` pieces around the place where pieces lie closest together."""
        pieces = self.pieces
        cube = (self._in_cm(pieces, pieces.start) / _CUBE_CM).floor().long()
        groups = Groups.of(torch.column_stack([pieces.event, pieces.plane, cube]))
        return self._nearest(pieces, int(groups.first[groups.counts.argmax()]), count)

    def track_cm(self, pieces: Pieces) -> float:
        """The length of `pieces`, as their plane sees it."""
        return float(self._in_cm(pieces, pieces.end - pieces.start).norm(dim=1).sum())

    def describe(self, pieces: Pieces) -> dict[str, float]:
        """The numbers of pieces and of segments in `pieces`, and their length of track."""
        segments = len(pieces.row.unique())
        return {"pieces": len(pieces), "segments": segments, "track_cm": self.track_cm(pieces)}

    def _nearest(self, pieces: Pieces, centre: int, count: int) -> Pieces:
        """The `count` pieces nearest to piece number `centre`, in its event and plane."""
        place = self._in_cm(pieces, (pieces.start + pieces.end) / 2)
        same = (pieces.event == pieces.event[centre]) & (pieces.plane == pieces.plane[centre])
        distance = (place[same] - place[centre]).norm(dim=1)
        return pieces[same][distance.argsort(stable=True)[:count]]

    def _in_cm(self, pieces: Pieces, points: Tensor) -> Tensor:
        tpc = pieces.plane.new_tensor(self.simulation.setup.detector.plane_tpcs)[pieces.plane]
        speed = self.simulation.transport().drift_speed[tpc]
        return torch.cat([points[:, :-1], (points[:, -1] * speed)[:, None]], 1)


def require_pixels(setup: Setup, study: str) -> None:
    """Refuse a detector with wires."""
    if setup.kind != "pixels":
        raise InputError(f"the study {study} is for pixels, and {setup.detector.name} has wires")


def require_tracks(track_cm: float, path: Path) -> None:
    """Refuse an input of points, where a figure per cm of track is asked for."""
    if track_cm <= 0:
        raise InputError(f"{path}: its deposits have no length, so there is no time per cm")


def excerpts(simulation: Simulation, path: Path, cm: float, count: int) -> list[Segments]:
    """Up to `count` evenly spaced excerpts of an input, with about `cm` of track in all.

    An excerpt is consecutive rows, of those that leave charge in the detector.
    """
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
