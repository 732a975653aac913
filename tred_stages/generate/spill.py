"""A beam spill in ND-LAr, composed from the events of an input."""

from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from tred_stages.detector.model import Detector, Tpc
from tred_stages.formats.segments import SegmentArrays, SegmentFile
from tred_stages.generate.seeds import generator
from tred_stages.generate.source import transported
from tred_stages.generate.tables import write_rows
from tred_stages.resolve import Setup

SPILL_LENGTH = 10.0  # µs

ROW = np.dtype(
    [("event_id", "i8"), ("pdg_id", "i8")]
    + [(f"{axis}_{end}", "f8") for end in ("start", "end") for axis in "xyz"]
    + [(name, "f8") for name in ("dE", "dEdx", "t0")]
)
Rows = NDArray[Any]


def interactions(setup: Setup, path: Path, segments: int) -> list[Rows]:
    """The first `segments` rows of an input that leave charge, as one table per event and TPC.

    A short input is repeated. In these rows, x is the distance from the anode, and time begins with
    the interaction.
    """
    found: list[Rows] = []
    for rows in cycle(_by_event_and_tpc(setup, path)):
        found.append(rows[: segments - sum(map(len, found))])
        if sum(map(len, found)) == segments:
            break
    return found


def placed(parts: list[Rows], detector: Detector, crowded: int, seed: int) -> Rows:
    """Move the interactions `parts` to random places over the anodes, and times in a spill.

    Each interaction becomes an event of its own. The first `crowded` rows all go to one TPC. Each
    row keeps its distance from the anode.
    """
    random = generator(seed)
    busy, *others = np.roll(np.arange(len(detector.tpcs)), len(detector.tpcs) // 2)
    moved = []
    for event, part in enumerate(parts):
        time = random.uniform(0, SPILL_LENGTH)
        share = max(crowded, 0)
        for rows, tpc in ((part[:share], busy), (part[share:], random.choice(others))):
            if len(rows):
                moved.append(_moved(rows, detector.tpcs[tpc], random))
                moved[-1]["event_id"] = event
                moved[-1]["t0"] += time
        crowded -= len(part)
    return np.concatenate(moved)


def first_rows(source: Path, count: int, target: Path) -> Path:
    """Write the first `count` segments of a file to a new one."""
    return write_rows(target, _rows(SegmentFile(source).read(0, count)))


def _rows(segments: SegmentArrays) -> Rows:
    rows = np.zeros(len(segments["row"]), ROW)
    for end in ("start", "end"):
        rows[f"x_{end}"], rows[f"y_{end}"], rows[f"z_{end}"] = segments[end].T
    columns = {"event_id": "event", "pdg_id": "pdg", "dE": "energy", "dEdx": "dedx", "t0": "t0"}
    for name, column in columns.items():
        rows[name] = segments[column]
    return rows


def _by_event_and_tpc(setup: Setup, path: Path) -> Iterator[Rows]:
    for part in transported(setup, path, torch.device("cpu")):
        segments = part.segments.to_numpy()
        # A segment that crosses several TPCs goes with one of them.
        tpcs = np.full(len(part.segments), -1)
        for pieces in part.moved.pieces:
            tpcs[np.searchsorted(segments["row"], pieces.row.numpy())] = pieces.plane.numpy()
        places = np.stack([segments["event"], tpcs], 1)
        for event, number in np.unique(places[tpcs >= 0], axis=0):
            chosen, tpc = (places == (event, number)).all(1), setup.detector.tpcs[number]
            rows = _rows({name: column[chosen] for name, column in segments.items()})
            for name in ("x_start", "x_end"):
                rows[name] = (tpc.anode - rows[name]) * tpc.drift
            rows["t0"] -= rows["t0"].min()
            yield rows


def _moved(rows: Rows, tpc: Tpc, random: np.random.Generator) -> Rows:
    rows = rows.copy()
    for name in ("x_start", "x_end"):
        rows[name] = tpc.anode - rows[name] * tpc.drift
    for axis, letter in ((1, "y"), (2, "z")):
        ends = rows[f"{letter}_start"], rows[f"{letter}_end"]
        least, most = tpc.low[axis] - np.min(ends), tpc.high[axis] - np.max(ends)
        shift = least + (most - least) * random.random()
        for values in ends:
            values += shift
    return rows
