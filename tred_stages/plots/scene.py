"""A result's hits and true segments, in the detector's coordinates. No torch here."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.files.digests import FileDigests
from tred_stages.formats.segments import SegmentArrays, SegmentFile
from tred_stages.resolve import resolve
from tred_stages.results.folder import recorded_detector, result_folder
from tred_stages.results.hits import event_hits
from tred_stages.results.summary import read_summary
from tred_stages.settings.load import load_settings

Array = NDArray[np.float64]

_CORNERS = np.array(list(product((0, 1), repeat=3)))
_EDGES = np.array([pair for pair in combinations(_CORNERS, 2) if np.ptp(pair, 0).sum() == 1])
_MOST_EVENTS_NAMED = 8


@dataclass(frozen=True)
class Scene:
    """The hits, segments and TPC outlines of one event. Points are x, y, z in cm."""

    event: int
    hits: Array  # [hits, 3]
    charge: Array  # [hits] electrons
    segments: Array  # [segments, 2, 3] those that touch a TPC's box
    outlines: Array  # [edges, 2, 3] of the TPCs that the event touches


class ResultView:
    """A result folder, with the detector and the input that it was made from."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.summary = result_folder(folder), read_summary(folder)
        self.settings, self.wires = (
            load_settings(self.summary["settings"]),
            "regions" in self.summary,
        )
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

    @cached_property
    def birth_times(self) -> dict[int, float]:
        """When each event happened, in µs: the median over its rows, slice by slice."""
        found: dict[int, tuple[int, float]] = {}
        for rows in self._input():
            order = np.lexsort([rows["t0"], rows["event"]])
            events, first, counts = np.unique(rows["event"][order], True, False, True)
            medians = rows["t0"][order][first + counts // 2]
            for event, *entry in zip(
                events.tolist(), counts.tolist(), medians.tolist(), strict=True
            ):
                found[event] = max(found.get(event, (0, 0.0)), (entry[0], entry[1]))
        return {event: time for event, (_, time) in found.items()}

    def drift_times(self, hits: NDArray[np.void]) -> Array:
        """The time from each hit's event to its digitisation, in µs."""
        events, index = np.unique(hits["event_id"], return_inverse=True)
        return hits["t"] - np.array([self.birth_times.get(e, 0.0) for e in events.tolist()])[index]

    def scenes(self, events: Sequence[int]) -> list[Scene]:
        """A scene for each of `events`. The input is read once for them all."""
        known = self.birth_times
        wanted = [np.zeros((0, 7))]
        for rows in self._input():
            chosen = np.isin(rows["event"], events)
            chosen &= ~np.isin(rows["pdg"], self.settings.transport.skip_pdg)
            number = np.searchsorted(np.sort(events), rows["event"][chosen])
            wanted.append(np.column_stack([number, rows["start"][chosen], rows["end"][chosen]]))
        table = np.concatenate(wanted)
        scenes = []
        for event in events:
            hits = event_hits(self.folder, event)
            if len(hits) == 0 and event not in known:
                raise InputError(f"{self.folder}: no event {event}{_choices(sorted(known))}")
            segments = table[table[:, 0] == sorted(events).index(event), 1:].reshape(-1, 2, 3)
            scenes.append(self._scene(event, hits, segments))
        return scenes

    def _scene(self, event: int, hits: NDArray[np.void], segments: Array) -> Scene:
        tpcs, speed = self.detector.tpcs, self.drift_speeds
        inward = np.multiply(speed, [-tpc.drift for tpc in tpcs])[hits["tpc"]]
        x = np.array([tpc.anode for tpc in tpcs])[hits["tpc"]] + inward * self.drift_times(hits)
        low, high = segments.min(1)[:, None], segments.max(1)[:, None]
        touches = ((low <= self.boxes[:, 1]) & (high >= self.boxes[:, 0])).all(-1)
        active = np.union1d(hits["tpc"], np.flatnonzero(touches.any(0))).astype(int)
        boxes = self.boxes[active] if len(active) else self.boxes
        outlines = np.where(_EDGES, boxes[:, None, 1:], boxes[:, None, :1]).reshape(-1, 2, 3)
        points = np.column_stack([x, hits["y"], hits["z"]])
        return Scene(
            event, points, hits["charge"].astype(float), segments[touches.any(1)], outlines
        )

    def _input(self) -> Iterator[SegmentArrays]:
        """The input's rows; none, with a note, if it is no longer the file that was simulated."""
        try:
            file = SegmentFile(Path(self.summary["input"])).selected(self.settings)
            digest = self._digests(file.path)
            if self.summary.get("input_digest", digest) != digest:
                raise InputError(f"{file.path}: has changed since the run")
        except InputError as error:
            note = f"{error}. True segments are left out, and events are taken to start at 0 µs."
            self.notes = list(dict.fromkeys([*self.notes, note]))
        else:
            for rows in file.slices():
                yield {name: column[~rows["skipped"]] for name, column in rows.items()}


def _choices(events: Sequence[int]) -> str:
    if not events:
        return ""
    first = ", ".join(map(str, events[:_MOST_EVENTS_NAMED]))
    return f"; the input has {first}" + f" ... {events[-1]}" * (len(events) > _MOST_EVENTS_NAMED)
