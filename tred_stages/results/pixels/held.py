"""What a `Result` in memory keeps beside its hits, so that it can give points. No torch here."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Self

from tred_stages.formats.segments import SegmentArrays
from tred_stages.resolve import Setup
from tred_stages.results.pixels.calibration import Calibration, Table
from tred_stages.results.pixels.labels import hit_labels
from tred_stages.results.timing import event_starts, response_delays
from tred_stages.settings.load import Source


@dataclass(frozen=True)
class HeldRecord:
    """The run's constants, each event's start, and with truth each hit's label."""

    setup: Setup
    starts: Table
    labels: Table | None

    @classmethod
    def of(
        cls,
        setup: Setup,
        tables: Mapping[str, Table],
        slices: Callable[[], Iterable[SegmentArrays]],
    ) -> Self:
        """The record of `tables`, named as in `hits.h5`. `slices` gives the input's rows."""
        starts = event_starts(slices(), setup.detector, setup.settings.transport.skip_pdg)
        labels = None
        if "truth" in tables:
            labels = hit_labels(tables["truth"], len(tables["hits"]), slices())
        return cls(setup, starts, labels)

    def points(self, hits: Table, *settings: Source) -> Table:
        """The points of the result's `hits`, with `settings` in place of the run's own."""
        own = Calibration(self.setup.settings, self.setup.detector, response_delays(self.setup))
        return own.assuming(*settings).points(hits, self.starts, self.labels)
