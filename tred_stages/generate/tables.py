"""Generated tracks as edep-sim's three tables, and as its HDF5 file."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from tred_stages.files.writing import replacing
from tred_stages.formats.edepsim import root_tables
from tred_stages.generate.particles import Rows
from tred_stages.generate.species import SPECIES
from tred_stages.generate.tracks import Tracks

# edep-sim's fields in double precision: the steps of a slow electron are micrometres long.
_SEGMENT = np.dtype(
    [(name, root_tables.SEGMENT[name].kind + "8") for name in root_tables.SEGMENT.names or ()]
)
_LABELS = ("event_id", "vertex_id", "file_vertex_id", "traj_id", "file_traj_id", "pdg_id")
_CHUNK_ROWS = 512


@dataclass(frozen=True)
class Tables:
    """edep-sim's three tables, for whole events in ascending order.

    Within each event, `traj_id` counts from 0, and the primary particles come first.
    """

    segments: Rows
    trajectories: Rows
    vertices: Rows

    @classmethod
    def of(cls, tracks: Tracks, segments_before: int = 0, tracks_before: int = 0) -> Tables:
        """The tables of `tracks`.

        `segments_before` and `tracks_before` count the rows that the file already has, from which
        `segment_id` and `file_traj_id` go on.
        """
        births, steps = tracks.births, tracks.steps()
        order = np.lexsort((births["parent"] >= 0, births["event"]))
        row_of = np.argsort(order)  # by a particle's number, its row of the trajectories
        trajectories = _trajectories(births[order], tracks.ends[order], row_of)
        trajectories["file_traj_id"] = tracks_before + np.arange(len(order))

        steps = steps[np.argsort(row_of[steps["particle"]], kind="stable")]
        owner = row_of[steps["particle"]]
        segments = _segments(steps)
        for name in _LABELS:
            segments[name] = trajectories[name][owner]
        segments["segment_id"] = segments_before + np.arange(len(steps))
        trajectories["dist_travel"] = np.bincount(owner, segments["dx"], len(order))
        return cls(segments, trajectories, _vertices(births[births["parent"] < 0]))


def segment_columns(segments: Rows) -> dict[str, Rows]:
    """A table of segments as the columns of `Segments`."""
    names = {"event": "event_id", "row": "segment_id", "pdg": "pdg_id"}
    names |= {"energy": "dE", "dedx": "dEdx"}
    names |= {name: name for name in ("segment_id", "traj_id", "vertex_id", "t0")}
    columns = {column: segments[name].copy() for column, name in names.items()}
    for end in ("start", "end"):
        columns[end] = np.column_stack([segments[f"{axis}_{end}"] for axis in "xyz"])
    return columns | {"duration": segments["t0_end"] - segments["t0_start"]}


def write_tables(path: Path, batches: Iterable[Tables]) -> Path:
    """Write batches of events as one edep-sim HDF5 file, holding one batch at a time."""
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        for batch in batches:
            for name, rows in vars(batch).items():
                if name not in file:
                    growing = {"maxshape": (None,), "chunks": (_CHUNK_ROWS,), "track_times": False}
                    file.create_dataset(name, (0,), rows.dtype, **growing)
                written = len(file[name])
                file[name].resize((written + len(rows),))
                file[name][written:] = rows
    return path


def write_rows(path: Path, segments: Rows) -> Path:
    """Write a table of segments alone as an edep-sim HDF5 file."""
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        file.create_dataset("segments", data=segments, track_times=False)
    return path


def _segments(steps: Rows) -> Rows:
    rows = np.zeros(len(steps), _SEGMENT)
    for number, axis in enumerate("xyz"):
        start, end = steps["start"][:, number], steps["end"][:, number]
        rows[f"{axis}_start"], rows[f"{axis}_end"], rows[axis] = start, end, (start + end) / 2
    rows["t0_start"], rows["t0_end"] = steps["start_time"], steps["end_time"]
    rows["t0"] = (steps["start_time"] + steps["end_time"]) / 2
    rows["dx"] = length = np.linalg.norm(steps["end"] - steps["start"], axis=1)
    rows["dE"] = steps["energy"]
    rows["dEdx"] = np.divide(steps["energy"], length, out=np.zeros(len(rows)), where=length > 0)
    return rows


def _trajectories(births: Rows, ends: Rows, row_of: Rows) -> Rows:
    """The table `trajectories`, from each particle's birth and end in the table's order."""
    rows = np.zeros(len(births), root_tables.TRAJECTORY)
    rows["event_id"], rows["pdg_id"] = births["event"], births["pdg"]
    rows["vertex_id"] = rows["file_vertex_id"] = births["vertex"]
    rows["traj_id"] = np.arange(len(rows)) - np.searchsorted(births["event"], births["event"])
    rows["primary"] = births["parent"] < 0
    rows["parent_id"] = np.where(rows["primary"], -1, rows["traj_id"][row_of[births["parent"]]])
    mass = np.zeros(len(rows))
    for code, species in SPECIES.items():
        mass[np.abs(births["pdg"]) == code] = species.mass
    for end, state in (("start", births), ("end", ends)):
        momentum = np.sqrt(state["energy"] * (state["energy"] + 2 * mass))
        rows[f"E_{end}"] = state["energy"] + mass
        rows[f"pxyz_{end}"] = state["direction"] * momentum[:, None]
        rows[f"xyz_{end}"], rows[f"t_{end}"] = state["position"], state["time"]
    return rows


def _vertices(primaries: Rows) -> Rows:
    firsts = primaries[np.unique(primaries["vertex"], return_index=True)[1]]
    rows = np.zeros(len(firsts), root_tables.VERTEX)
    rows["event_id"], rows["t_vert"] = firsts["event"], firsts["time"]
    rows["vertex_id"] = rows["file_vertex_id"] = firsts["vertex"]
    rows["x_vert"], rows["y_vert"], rows["z_vert"] = firsts["position"].T
    return rows
