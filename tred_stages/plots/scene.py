"""A result's hits and true segments, in the detector's coordinates. No torch here."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product
from operator import itemgetter
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from tred_stages.errors import InputError
from tred_stages.files.digests import FileDigests
from tred_stages.formats.hits.table import start_times
from tred_stages.formats.segments import SegmentArrays
from tred_stages.resolve import resolve
from tred_stages.results.folder import recorded_detector, result_folder
from tred_stages.results.hits import event_hits, hits_file
from tred_stages.results.light import LIGHT_FILE
from tred_stages.results.points import Record
from tred_stages.results.source import simulated_input
from tred_stages.results.summary import read_summary
from tred_stages.settings.load import load_settings

Array = NDArray[np.float64]

_CORNERS = np.array(list(product((0, 1), repeat=3)))
_EDGES = np.array([pair for pair in combinations(_CORNERS, 2) if np.ptp(pair, 0).sum() == 1])
_MOST_EVENTS_NAMED = 8
_PARTICLE = ("vertex_id", "traj_id", "pdg")
_QPIX_WINDOW = 1.5  # µs before and after a Q-Pix hit; together about the span of one LArPix hit
_SAMPLING = 0.3  # cm between the places on a segment that are compared with hits


@dataclass(frozen=True)
class Scene:
    """The hits, segments and TPC outlines of one event. Points are x, y, z in cm."""

    event: int
    hits: Array  # [hits, 3]
    charge: Array  # [hits] electrons
    charge_name: str
    particles: NDArray[np.int64]  # [hits, 3] vertex_id, traj_id and PDG code
    segments: Array  # [segments, 2, 3] those that touch the box around all TPCs
    outlines: Array  # [edges, 2, 3] of the TPCs that the event touches


class ResultView:
    """A result folder, with the detector and the input that it was made from."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.summary = result_folder(folder), read_summary(folder)
        self.settings = load_settings(self.summary["settings"])
        self.wires = "regions" in self.summary
        recorded = recorded_detector(self.folder / ("frames.h5" if self.wires else "hits.h5"))
        self.detector = recorded or resolve(self.settings).detector
        tpcs, speed = self.detector.tpcs, self.settings.transport.drift_speed
        self.boxes = np.array([(tpc.low, tpc.high) for tpc in tpcs])
        self.drift_speeds = [tpc.medium.speed(speed) for tpc in tpcs]
        self._digests = FileDigests.of_cache(self.settings.cache_dir)
        self.notes: list[str] = []

    @property
    def name(self) -> str:
        """The name of the result."""
        return self.folder.resolve().name

    @property
    def has_light(self) -> bool:
        """Whether the run simulated the light."""
        return self.settings.light.enabled and (self.folder / LIGHT_FILE).exists()

    @cached_property
    def _record(self) -> Record:
        return Record(self.folder)

    def points(self, hits: NDArray[np.void]) -> NDArray[np.void]:
        """The points of the hits of whole events, as `read_points` gives them."""
        record = self._record
        try:
            points = record.calibration.points(hits, record.starts)
        except InputError as error:  # A file of gains or pedestals is gone.
            self._note(f"{error}. Charges are decoded with each TPC's usual gain and pedestal.")
            no_files = {"readout.gains_file": None, "readout.pedestals_file": None}
            plain = replace(record.calibration, settings=load_settings(record.settings, no_files))
            points = plain.points(hits, record.starts)
        self._note(*record.notes)
        return points

    def drift_times(self, hits: NDArray[np.void]) -> Array:
        """The time from each hit's event to its digitisation, in µs."""
        return hits["t"] - start_times(self._record.starts, hits["event_id"])

    @property
    def charge_name(self) -> str:
        """The name of the quantity that `charges` returns, for the label of an axis."""
        qpix = self.settings.readout.scheme == "qpix"
        return f"pixel's charge within ±{_QPIX_WINDOW} µs" if qpix else "hit charge"

    def charges(self, hits: NDArray[np.void]) -> Array:
        """The electrons to show for each hit. Q-Pix hits are all alike, so close ones add up."""
        charge = hits["charge"].astype(float)
        if self.settings.readout.scheme != "qpix" or not len(hits):
            return charge
        event = np.unique(hits["event_id"], return_inverse=True)[1]
        pixel = np.column_stack([event, hits["tpc"], hits["iy"], hits["iz"]]) * 2 * _QPIX_WINDOW
        places = np.column_stack([pixel, hits["t"]])
        return charge * KDTree(places).query_ball_point(places, _QPIX_WINDOW, return_length=True)

    def true_energies(self) -> Counter[int]:
        """The MeV that each event's simulated segments leave within the TPCs."""
        energies: Counter[int] = Counter()
        for rows in self._input():
            inside = rows["energy"] * _share_inside(rows["start"], rows["end"], self.boxes)
            events, which = np.unique(rows["event"], return_inverse=True)
            sums = np.bincount(which, inside * self._simulated(rows))
            energies.update(dict(zip(events.tolist(), sums.tolist(), strict=True)))
        return energies

    def scenes(self, events: Sequence[int]) -> list[Scene]:
        """A scene for each of `events`. The input is read once for them all."""
        known: set[int] = set()
        parts = [(np.zeros(0, np.int64), np.zeros((0, 2, 3)), np.zeros((0, 3), np.int64))]
        for rows in self._input():
            known.update(np.unique(rows["event"]).tolist())
            chosen = np.isin(rows["event"], events) & self._simulated(rows)
            lines = np.stack([rows["start"][chosen], rows["end"][chosen]], 1)
            particles = np.column_stack([rows[name][chosen] for name in _PARTICLE])
            parts.append((rows["event"][chosen], lines, particles))
        of_event, lines, particles = map(np.concatenate, zip(*parts, strict=True))
        scenes = []
        for event in events:
            hits, own = event_hits(self.folder, event), of_event == event
            if len(hits) == 0 and event not in known:
                raise InputError(f"{self.folder}: no event {event}{_choices(sorted(known))}")
            scenes.append(self._scene(event, hits, lines[own], particles[own]))
        return scenes

    def _scene(
        self, event: int, hits: NDArray[np.void], segments: Array, particles: NDArray[np.int64]
    ) -> Scene:
        low, high = segments.min(1), segments.max(1)
        touched = [((low <= top) & (high >= bottom)).all(1).any() for bottom, top in self.boxes]
        active = np.union1d(hits["tpc"], np.flatnonzero(touched)).astype(int)
        boxes = self.boxes[active] if len(active) else self.boxes
        outlines = np.where(_EDGES, boxes[:, None, 1:], boxes[:, None, :1]).reshape(-1, 2, 3)
        near = ((low <= self.boxes.max((0, 1))) & (high >= self.boxes.min((0, 1)))).all(1)
        points = self.points(hits)
        places = np.column_stack([points[axis] for axis in "xyz"])
        if (labels := self._labels(event)) is None:
            labels = _of_nearest(places, segments[near], particles[near])
        charges = self.charges(hits)
        return Scene(event, places, charges, self.charge_name, labels, segments[near], outlines)

    def _labels(self, event: int) -> NDArray[np.int64] | None:
        """The particles that dominate an event's hits, if the result records them."""
        with hits_file(self.folder) as file:
            if "labels" not in file:
                return None
            hits, key = file["hits"], itemgetter("event_id")
            rows = slice(bisect_left(hits, event, key=key), bisect_right(hits, event, key=key))
            labels = file["labels"][rows]
        return np.column_stack([labels[name] for name in _PARTICLE])

    def _note(self, *notes: str) -> None:
        self.notes = list(dict.fromkeys([*self.notes, *notes]))

    def _simulated(self, rows: SegmentArrays) -> NDArray[np.bool_]:
        return ~np.isin(rows["pdg"], self.settings.transport.skip_pdg)

    def _input(self) -> Iterator[SegmentArrays]:
        """The input's rows; none, with a note, if it is no longer the file that was simulated."""
        try:
            file = simulated_input(self.folder, self.settings, self._digests)
        except InputError as error:
            self._note(f"{error}. True segments are left out.")
        else:
            for rows in file.slices():
                yield {name: column[~rows["skipped"]] for name, column in rows.items()}


def _of_nearest(places: Array, segments: Array, particles: NDArray[np.int64]) -> NDArray[np.int64]:
    """For each of `places`, the particle of the segment that is nearest to that place."""
    if not len(segments):
        return np.tile([-1, -1, 0], (len(places), 1))
    start, stride = segments[:, 0], segments[:, 1] - segments[:, 0]
    counts = (np.linalg.norm(stride, axis=1) // _SAMPLING).astype(int) + 1
    segment = np.repeat(np.arange(len(counts)), counts)
    position = np.arange(len(segment)) - (counts.cumsum() - counts)[segment]
    samples = start[segment] + stride[segment] * ((position + 0.5) / counts[segment])[:, None]
    return particles[segment[KDTree(samples).query(places)[1]]]


def _share_inside(start: Array, end: Array, boxes: Array) -> Array:
    """The share of each segment that lies within the boxes [boxes, 2, 3]."""
    share, low, high = np.zeros(len(start)), np.minimum(start, end), np.maximum(start, end)
    for box in boxes:
        near = np.flatnonzero(((low <= box[1]) & (high >= box[0])).all(1))
        stride = end[near] - start[near]
        stride[stride == 0] = 1e-30
        walls = np.sort((box[:, None] - start[near]) / stride, axis=0)
        share[near] += (walls[1].min(1).clip(0, 1) - walls[0].max(1).clip(0, 1)).clip(0)
    return share


def _choices(events: Sequence[int]) -> str:
    if not events:
        return ""
    first = ", ".join(map(str, events[:_MOST_EVENTS_NAMED]))
    return f"; the input has {first}" + f" ... {events[-1]}" * (len(events) > _MOST_EVENTS_NAMED)
