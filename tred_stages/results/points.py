"""The hits of a result folder as calibrated points. No torch here."""

import json
import warnings
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.errors import InputError
from tred_stages.files.digests import FileDigests
from tred_stages.formats.segments import SegmentFile
from tred_stages.formats.selection import Events, event_clock
from tred_stages.resolve import resolve
from tred_stages.results.folder import recorded_detector, result_folder
from tred_stages.results.hits import hit_slices, hits_file, read_truth
from tred_stages.results.pixels.calibration import Calibration
from tred_stages.results.pixels.labels import hit_labels
from tred_stages.results.source import simulated_input
from tred_stages.results.summary import read_summary
from tred_stages.results.timing import START, earliest, event_starts, response_delays
from tred_stages.settings.load import Source, load_settings

Table = NDArray[np.void]


def read_points(folder: Path | str, *settings: Source) -> Table:
    """A point for each hit in a result folder: `event_id`, `x`, `y`, `z`, `electrons`, `energy`.

    With truth it also has `traj_id`, `vertex_id`, `pdg` and `purity`. `settings` are what the
    analyst assumes; by default, those of the run.
    """
    record = Record(folder)
    points = record.calibration.assuming(*settings).points(*record.tables())
    for note in record.notes:
        warnings.warn(note, stacklevel=2)
    return points


def point_slices(folder: Path, *settings: Source) -> Iterator[Table]:
    """The points of `read_points` without labels, in slices of whole events."""
    record = Record(folder)
    calibration = record.calibration.assuming(*settings)
    for hits in hit_slices(folder):
        yield calibration.points(hits, record.starts)


class Record:
    """What a result folder records about its hits: the constants, starts and labels for points.

    The files of earlier releases lack starts and labels, which then come from the run's input.
    """

    def __init__(self, folder: Path | str) -> None:
        self.folder = result_folder(folder)
        self.notes: list[str] = []  # what the user should know about missing parts
        with hits_file(folder) as file:
            self._attributes: dict[str, Any] = dict(file.attrs)
            self._names, self._hits = set(file), len(file["hits"])
        settings = json.loads(self._attributes["settings"])
        with suppress(InputError):  # The summary has the latest paths of the settings' files.
            if (summary := read_summary(self.folder))["key"] == self._attributes["key"]:
                settings = summary["settings"]
        self.settings = load_settings(settings)

    @cached_property
    def calibration(self) -> Calibration:
        """The run's own constants."""
        detector = recorded_detector(self.folder / "hits.h5")
        if detector and "drift_delays" in self._attributes:
            return Calibration(
                self.settings, detector, json.loads(self._attributes["drift_delays"])
            )
        try:
            setup = resolve(self.settings)
        except InputError as error:
            if detector is None:
                raise
            self.notes.append(f"{error}. The response is taken to have the run's drift speed.")
            return Calibration(self.settings, detector, [0.0] * len(detector.tpcs))
        return Calibration(self.settings, detector or setup.detector, response_delays(setup))

    @cached_property
    def starts(self) -> Table:
        """The time at which each event starts, as a table of `START`."""
        if "starts" in self._names:
            return self._read("starts")
        if self._input is None:
            return self._usual_starts()
        skipped = self.settings.transport.skip_pdg
        return event_starts(self._input.slices(), self.calibration.detector, skipped)

    def tables(self) -> tuple[Table, Table, Table | None]:
        """The hits, the starts of their events, and their labels if there is truth."""
        labels = None
        if "labels" in self._names:
            labels = self._read("labels")
        elif "truth" in self._names and self._input is not None:
            labels = hit_labels(read_truth(self.folder), self._hits, self._input.slices())
        return self._read("hits"), self.starts, labels

    def _read(self, name: str) -> Table:
        with hits_file(self.folder) as file:
            return file[name][:]

    @cached_property
    def _input(self) -> SegmentFile | None:
        """The file that was simulated; None, with a note, if that file is gone or has changed."""
        try:
            return simulated_input(self.folder, self.settings, FileDigests())
        except InputError as error:
            self.notes.append(
                f"{error}. This result of an earlier release needs its input for labels and "
                "starts, so points have no labels, and events start at 0 µs or with their spill."
            )
            return None

    def _usual_starts(self) -> Table:
        """The events' starts as guessed from the hits alone, when the input is gone.

        If the events look like beam spills, each starts with its spill. Otherwise the table is
        empty, which stands for starts at 0 µs.
        """
        hits = self._read("hits")
        starts = earliest(hits["event_id"], hits["t"])
        unused = np.zeros(len(starts), np.int64)
        events = Events(starts["event_id"], starts["t"], rows=unused, stop=unused)
        if (spills := events.spills(*event_clock(self.settings.export))) is None:
            return np.zeros(0, START)
        starts["t"] = spills
        return starts
