"""The times needed to place a hit along the drift: event starts and delays. No torch here."""

from collections.abc import Collection, Iterable

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector import argon
from tred_stages.detector.grid import Tabulated
from tred_stages.detector.model import Detector
from tred_stages.formats.segments import SegmentArrays
from tred_stages.resolve import Setup

START = np.dtype([("event_id", "i8"), ("t", "f8")])  # µs on the input's clock
_ARRIVED = 0.9  # the share of a table's signal by which its electron counts as having arrived


def event_starts(
    slices: Iterable[SegmentArrays], detector: Detector, skip_pdg: Collection[int]
) -> NDArray[np.void]:
    """The time of each event's first simulated deposit within the box around all TPCs.

    A perfect light trigger would tell that time. The table is sorted by event, and leaves out
    events with no such deposit.
    """
    low = np.min([tpc.low for tpc in detector.tpcs], 0)
    high = np.max([tpc.high for tpc in detector.tpcs], 0)
    parts = [np.zeros(0, START)]
    for rows in slices:
        lowest = np.minimum(rows["start"], rows["end"])
        highest = np.maximum(rows["start"], rows["end"])
        inside = ((lowest <= high) & (highest >= low)).all(1)
        simulated = ~rows["skipped"] & ~np.isin(rows["pdg"], list(skip_pdg))
        deposits = (rows["energy"] > 0) | (rows["electrons"] > 0)
        taken = inside & simulated & deposits
        begins = rows["t0"][taken] - np.abs(rows["duration"][taken]) / 2
        parts.append(earliest(rows["event"][taken], begins))
    found = np.concatenate(parts)
    return earliest(found["event_id"], found["t"])


def earliest(event: NDArray[np.int64], t: NDArray[np.float64]) -> NDArray[np.void]:
    """A table of `START` with the least of the times `t` in each event."""
    events, which = np.unique(event, return_inverse=True)
    first = np.full(len(events), np.inf)
    np.minimum.at(first, which, t)
    table = np.zeros(len(events), START)
    table["event_id"], table["t"] = events, first
    return table


def response_delays(setup: Setup) -> list[float]:
    """For each TPC, how much later electrons arrive than the TPC's drift speed says, in µs.

    Between the response plane and the anode, electrons move at the speed for which the field
    response was made. That speed may differ from the run's.
    """
    delays, speeds = [0.0] * len(setup.detector.tpcs), setup.drift_speeds
    for group, source in zip(setup.groups, setup.sources, strict=True):
        if isinstance(source, Tabulated):
            table, tick = source.read()
            above_the_centre = table[0, 0].cumsum()
            travel = tick * float(np.argmax(above_the_centre >= _ARRIVED * above_the_centre[-1]))
        else:
            travel = group.grid.plane / argon.drift_speed(source.field, source.temperature)
        for tpc in group.planes:
            delays[tpc] = travel - group.grid.plane / speeds[tpc]
    return delays
