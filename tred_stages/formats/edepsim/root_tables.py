"""The converter's three tables, made from one entry of edep-sim's tree, with the same precision."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.formats.edepsim import root_records as records
from tred_stages.formats.table import ENDS

# The branches that an entry is made from. Those of RAW are read as bytes.
PLAIN = ("Trajectories.TrackId", "Trajectories.ParentId", "Trajectories.PDGCode")
RAW = ("Primaries.Position", "Primaries.Particles")
RAW_TRAJECTORIES = ("Trajectories.Points", "Trajectories.InitialMomentum")

_CM, _MICROSECOND = 0.1, 0.001  # per mm, per ns
_EARLY = 100.0  # µs by which an interaction may come before its spill
_IDS = [(name, "i8") for name in ("event_id", "vertex_id", "file_vertex_id")]
_TRACK_IDS = [*_IDS, *((name, "i8") for name in ("traj_id", "file_traj_id", "pdg_id"))]
SEGMENT = np.dtype(
    [*_TRACK_IDS, ("segment_id", "i8")]
    + [(name, "f4") for name in (*ENDS, "x", "y", "z", "dx", "dE", "dEdx")]
    + [(name, "f8") for name in ("t0_start", "t0_end", "t0")]
)
TRAJECTORY = np.dtype(
    [*_TRACK_IDS, ("parent_id", "i4"), ("primary", "?"), ("dist_travel", "f4")]
    + [
        field
        for end in ("start", "end")
        for field in (
            *((f"E_{end}", "f4"), (f"pxyz_{end}", "f4", 3), (f"xyz_{end}", "f4", 3)),
            *((f"t_{end}", "f8"), (f"{end}_process", "i4"), (f"{end}_subprocess", "i4")),
        )
    ]
)
VERTEX = np.dtype(
    [*_IDS, *((f"{axis}_vert", "f4") for axis in "xyz"), ("t_vert", "f8"), ("t_event", "f8")]
)


@dataclass(frozen=True)
class Entry:
    """One interaction, or one event of a particle gun, and its place in the file."""

    branches: Mapping[str, NDArray[Any]]
    volumes: list[records.VolumeSegments]
    event: int
    interaction: int | None  # its `vertex_id` in a production; else vertices count from 0
    tracks_before: int
    vertices_before: int
    spill_period: float | None  # µs
    converter: bool = False  # dE/dx is the converter's: the energy over the ends' distance

    def segments(self) -> NDArray[np.void]:
        """This entry's rows of the table `segments`, without `segment_id`."""
        rows = self._labelled(SEGMENT, self._contributors)
        for end, name in (("start", "start"), ("end", "stop")):
            points = np.concatenate([getattr(volume, name) for volume in self.volumes])
            for axis, values in zip("xyz", points.T, strict=False):
                rows[f"{axis}_{end}"] = values * _CM
            rows[f"t0_{end}"] = points[:, 3] * _MICROSECOND
        for name in ("x", "y", "z", "t0"):
            rows[name] = (rows[f"{name}_start"] + rows[f"{name}_end"]) / 2
        steps = np.stack([rows[f"{axis}_end"] - rows[f"{axis}_start"] for axis in "xyz"])
        rows["dx"] = length = np.linalg.norm(steps.astype(np.float64), axis=0)
        rows["dE"] = np.concatenate([volume.energy for volume in self.volumes])
        if not self.converter:
            # edep-sim adds other tracks' steps to a segment, and does not move its ends for them.
            path = np.concatenate([volume.path for volume in self.volumes]) * _CM
            length = np.where(path > 0, path, length)
        rows["dEdx"] = np.divide(rows["dE"], length, out=np.zeros_like(length), where=length > 0)
        return rows

    def vertices(self) -> NDArray[np.void]:
        """This entry's rows of the table `vertices`."""
        rows = np.zeros(len(self._vertices), VERTEX)
        self._place(rows, np.arange(len(rows)))
        rows["x_vert"], rows["y_vert"], rows["z_vert"] = self._vertices[:, :3].T * _CM
        rows["t_vert"] = self._vertices[:, 3] * _MICROSECOND
        if period := self.spill_period:
            rows["t_event"] = np.floor((rows["t_vert"] + _EARLY) / period) * period
        return rows

    def trajectories(self) -> NDArray[np.void]:
        """This entry's rows of `trajectories`: the primaries, then contributors and their
        ancestors.
        """
        kept = dict.fromkeys(track for track, parent in self._parents.items() if parent == -1)
        for track in self._contributors:
            while track in self._parents and track not in kept:
                kept[track], track = None, self._parents[track]
        rows = self._labelled(TRAJECTORY, list(kept))
        if not kept:
            return rows
        number = rows["file_traj_id"] - self.tracks_before
        rows["parent_id"] = self.branches["Trajectories.ParentId"][number]
        rows["primary"] = rows["parent_id"] == -1

        points = records.decode_points(self.branches["Trajectories.Points"], len(self._parents))
        if not points.counts.all():
            raise ValueError("a trajectory has no points")
        last = points.counts.cumsum()[number] - 1
        first = last + 1 - points.counts[number]
        initial = records.decode_four_vectors(self.branches["Trajectories.InitialMomentum"])[number]
        mass_squared = np.abs(initial[:, 3] ** 2 - (initial[:, :3] ** 2).sum(1))
        for end, at in (("start", first), ("end", last)):
            rows[f"pxyz_{end}"] = momentum = points.momentum[at]
            rows[f"E_{end}"] = np.sqrt((momentum**2).sum(1) + mass_squared)
            rows[f"xyz_{end}"] = points.position[at, :3] * _CM
            rows[f"t_{end}"] = points.position[at, 3] * _MICROSECOND
            rows[f"{end}_process"] = points.process[at]
            rows[f"{end}_subprocess"] = points.subprocess[at]
        steps = np.linalg.norm(np.diff(points.position[:, :3], axis=0), axis=1)
        travelled = np.concatenate([[0], steps.cumsum()]) * _CM
        rows["dist_travel"] = travelled[last] - travelled[first]
        return rows

    @cached_property
    def _contributors(self) -> list[int]:
        return [track for volume in self.volumes for track in volume.tracks()]

    @cached_property
    def _parents(self) -> dict[int, int]:
        ids, parents = (
            self.branches[f"Trajectories.{n}"].tolist() for n in ("TrackId", "ParentId")
        )
        return dict(zip(ids, parents, strict=True))

    @cached_property
    def _vertices(self) -> NDArray[np.float64]:
        return records.decode_four_vectors(self.branches["Primaries.Position"])

    def _labelled(self, kind: np.dtype[np.void], tracks: list[int]) -> NDArray[np.void]:
        """A row for each of the track numbers `tracks`, with the fields that identify it."""
        numbers = {track: number for number, track in enumerate(self._parents)}
        number = np.array([numbers.get(track, -1) for track in tracks], np.int64)
        rows = np.zeros(len(tracks), kind)
        rows["traj_id"] = tracks
        rows["file_traj_id"] = np.where(number < 0, -1, self.tracks_before + number)
        rows["pdg_id"] = np.append(self.branches["Trajectories.PDGCode"], 0)[number]
        vertex = np.zeros(len(numbers) + 1, np.int64)
        if len(self._vertices) > 1:
            of = records.decode_particles(self.branches["Primaries.Particles"], len(self._vertices))
            for track in sorted(numbers):  # Geant4 numbers a parent before its children.
                vertex[numbers[track]] = of.setdefault(track, of.get(self._parents[track], 0))
        self._place(rows, vertex[number])
        return rows

    def _place(self, rows: NDArray[np.void], vertex: NDArray[np.int64]) -> None:
        rows["event_id"], rows["file_vertex_id"] = self.event, self.vertices_before + vertex
        rows["vertex_id"] = vertex if self.interaction is None else self.interaction
