"""The fields of `segments` that larnd-sim fills in, and that ndlar_flow takes for the truth.

They describe a whole segment by its midpoint, as larnd-sim's do. No hit is made from them.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector import argon
from tred_stages.detector.model import Tpc
from tred_stages.formats.segments import SegmentArrays, SegmentFile
from tred_stages.resolve import Setup
from tred_stages.results.packets.copied import with_fields
from tred_stages.results.packets.schedule import Schedule
from tred_stages.transport.drift import diffusion_variance, surviving_share
from tred_stages.transport.recombination import escaping_share, recombining_dedx

NO_PLANE = 0xBEEF  # larnd-sim's `pixel_plane` outside every TPC
_MARGIN = 0.02  # cm by which larnd-sim lets a midpoint lie outside its TPC


def drifted_segments(
    file: SegmentFile, setup: Setup, schedule: Schedule
) -> Iterator[NDArray[np.void]]:
    """The input's rows in slices, with the fields that larnd-sim fills in as it drifts them."""
    for own, rows in zip(file.own_slices(), file.slices(), strict=True):
        t0, half = rows["t0"], rows["duration"] / 2
        # An old file's birth times stand in the fields that are about to be overwritten.
        wanted = {"t0": t0, "t0_start": t0 - half, "t0_end": t0 + half}
        wanted["segment_id"] = rows["segment_id"]
        absent = {name: values for name, values in wanted.items() if name not in file.table.names}
        yield with_fields(own, absent | _drifted(rows, setup, schedule))


def _drifted(rows: SegmentArrays, setup: Setup, schedule: Schedule) -> dict[str, NDArray[Any]]:
    settings, tpcs = setup.settings.transport, setup.detector.tpcs
    start, end = rows["start"], rows["end"]
    middle = (start + end) / 2
    holder = _first_touched(tpcs, middle, middle)
    # larnd-sim skips a segment whose midpoint is outside the TPCs. Here such a segment can make
    # hits, so it needs a drift time too.
    tpc, stray = holder.copy(), holder < 0
    tpc[stray] = _first_touched(tpcs, np.minimum(start, end)[stray], np.maximum(start, end)[stray])
    active = ~(rows["skipped"] | np.isin(rows["pdg"], settings.skip_pdg))
    drifts, tpc = (tpc >= 0) & ~rows["skipped"], tpc.clip(0)

    def medium(name: str) -> NDArray[np.float64]:
        return np.array([getattr(each.medium, name) for each in tpcs])[tpc]

    anode = np.array([each.anode for each in tpcs])[tpc]
    velocity = np.multiply(setup.drift_speeds, [each.drift for each in tpcs])[tpc]
    time, *ends = (((anode - p[:, 0]) / velocity).clip(0) * drifts for p in (middle, start, end))
    birth = np.zeros(len(tpc))
    birth[drifts] = rows["t0"][drifts] - schedule.start[schedule.place(rows["event"][drifts])]

    dedx = recombining_dedx(settings, rows["dedx"], start, end)
    escape = escaping_share(settings.recombination, settings, dedx, medium("field"))
    given = rows["electrons"]
    free = np.where(np.isnan(given), rows["energy"] / argon.IONIZATION_ENERGY * escape, given)
    arrived = np.floor(free) * surviving_share(time, medium("lifetime")) * active

    def width(diffusion: str) -> NDArray[np.float32]:
        return np.sqrt(diffusion_variance(medium(diffusion), time)).astype(np.float32)

    return {
        "t": birth + time,
        "t_start": birth + np.minimum(*ends),
        "t_end": birth + np.maximum(*ends),
        "n_electrons": arrived.clip(max=2**32 - 1).astype(np.uint32),
        "long_diff": width("longitudinal_diffusion"),
        "tran_diff": width("transverse_diffusion"),
        "pixel_plane": np.array([*setup.detector.larnd_tpcs, NO_PLANE], np.int32)[holder],
    }


def _first_touched(
    tpcs: Sequence[Tpc], low: NDArray[np.float64], high: NDArray[np.float64]
) -> NDArray[np.intp]:
    """For each box [n, 3], a TPC that it touches, or else one within the margin, or else -1."""
    found = np.full(len(low), -1)
    for margin in (0, _MARGIN):
        for number, tpc in enumerate(tpcs):
            near = np.flatnonzero(found < 0)
            for axis in range(3):
                near = near[low[near, axis] <= tpc.high[axis] + margin]
                near = near[high[near, axis] >= tpc.low[axis] - margin]
            found[near] = number
    return found
