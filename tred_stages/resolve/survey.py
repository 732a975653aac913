"""One pass over an input before any job starts: its shards, and warnings. No torch here."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel

from tred_stages.detector.model import Detector
from tred_stages.detector.presets import PRESETS, preset
from tred_stages.detector.wires.geometry import WireDetector
from tred_stages.detector.wires.presets import WIRE_PRESETS
from tred_stages.formats.census import Census, share_inside
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve.detector import wire_detector
from tred_stages.resolve.shards import Portion, survey
from tred_stages.settings.detector import DetectorSettings

# Shares of the energy: less than the first inside is a miss, and more than the second is a fit.
_MISS, FIT = 0.1, 0.5
# A detector that holds this share is surely the one that a file was made for.
CLEAR_FIT = 0.95
# How else a file's positions may be meant, and what makes centimetres on our axes of them.
_READINGS = {
    "x and z were swapped (the drift is along x here)": np.eye(3)[::-1],
    "its lengths were mm (cm are expected)": np.eye(3) * 0.1,
    "its lengths were m (cm are expected)": np.eye(3) * 100,
}


class Survey(BaseModel):
    """What follows from an input's content, the number of shards and the detector's boxes."""

    portions: list[tuple[Portion, ...]]  # by shard
    notices: tuple[str, ...]  # warnings, without the file's name


def survey_input(
    file: SegmentFile, shards: int | None, detector: Detector, skip_pdg: Sequence[int] = ()
) -> Survey:
    """Check every row, split the events among `shards`, and find what to warn of."""
    census = Census()
    portions = survey(file, shards, detector, skip_pdg, census.add)
    notices = (
        *missed(census.points(), detector, file.table.fixed_units),
        *file_notices(file, census),
    )
    return Survey(portions=portions, notices=notices)


def file_notices(file: SegmentFile, census: Census) -> list[str]:
    """Warnings that hold whatever the detector."""
    notices = file.table.notices() + census.left_out(file)
    notices += census.dedx_notices(file.selection.dune_converter)
    if not census.rows:
        notices.append("the file has no rows")
    elif census.rows > census.skipped and not (census.energy or census.electrons):
        notices.append("no row has any energy")
    if census.first_wrong_length is not None:
        used = ", with the file's 'dEdx'" if "dEdx" in file.table.names else ""
        notices.append(
            f"'dx' disagrees with the end points in {census.wrong_lengths:,} of {census.rows:,} "
            f"rows, first in {file.table.place(census.first_wrong_length)}; the end points are "
            f"used{used}"
        )
    return notices


def missed(points: NDArray[np.float64], detector: Detector, fixed_units: bool) -> list[str]:
    """A warning if most of `points` lie outside, with what would fit."""
    inside = share_inside(points, detector)
    if inside >= FIT or not len(points):
        return []
    # A wires file holds no cathode. That is the likely mistake there, and not the detector.
    from_wires = isinstance(detector, WireDetector) and detector.name not in WIRE_PRESETS
    shares = {"": 0.0} if from_wires else preset_shares(points)
    if inside >= _MISS:
        name, share = next(iter(shares.items()))
        text = f"only {inside:.0%} of the energy is in {detector.name}; --detector {name} holds"
        return [f"{text} {share:.0%}"] if share > CLEAR_FIT else []
    advice = [f"--detector {n} holds {share:.0%}" for n, share in shares.items() if share > FIT]
    advice += ["detector.drift_length sets how far its faces reach"] * from_wires
    advice += [
        f"{share:.0%} would be inside if {reading}"
        for reading, matrix in _READINGS.items()
        if not fixed_units and (share := share_inside(points @ matrix, detector)) > FIT
    ]
    if not (advice or fixed_units):
        advice = other_readings(points)
    advice = advice or ["no preset or other unit fits; `tred-stages inspect` shows the extent"]
    return [
        f"nearly all the energy misses the detector: {1 - inside:.1%} is outside the TPCs of "
        f"{detector.name}; {'; '.join(advice)}"
    ]


def other_readings(points: NDArray[np.float64]) -> list[str]:
    """The presets that would fit if the file's positions were meant otherwise."""
    found = []
    for reading, matrix in _READINGS.items():
        name, share = next(iter(preset_shares(points @ matrix).items()))
        if share > FIT:
            found.append(f"--detector {name} would hold {share:.0%} if {reading}")
    return found


def preset_shares(points: NDArray[np.float64]) -> dict[str, float]:
    """The share of `points` in each preset, the best first: of those that fit, the smallest."""
    detectors = _presets()
    shares = {name: share_inside(points, detector) for name, detector in detectors.items()}

    def rank(name: str) -> tuple[float, float]:
        volumes = (np.subtract(tpc.high, tpc.low).prod() for tpc in detectors[name].tpcs)
        share = 1 if shares[name] > CLEAR_FIT else round(shares[name], 2)
        return -share, float(sum(volumes))

    return {name: shares[name] for name in sorted(shares, key=rank)}


@cache
def _presets() -> dict[str, Detector]:
    detectors = [*map(preset, PRESETS), wire_detector(DetectorSettings())]
    return {detector.name: detector for detector in detectors}
