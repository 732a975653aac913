"""The faces of a wire detector, and the drift volume in front of each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.model import Point, Tpc, first_overlap
from tred_stages.detector.wires.geometry import COLLECTION, VIEWS, Wires
from tred_stages.errors import InputError

_HALF_CATHODE = 0.16  # cm, ProtoDUNE-SP's
_LEAST_DRIFT = 10.0  # cm; a face that is nearer than this to x = 0 has no cathode there
_PARALLEL = 0.045  # radians; wires within this of an axis run along it, as in Wire-Cell


class CathodeUnknownError(InputError):
    """The wires are sound, but do not tell where the drift ends."""


@dataclass(frozen=True, eq=False)
class Face:
    """One side of an anode: three planes of wires. A range is [low and high, y and z], in cm."""

    anode: int
    members: list[NDArray[np.intp]]  # the wires of each view
    x: NDArray[np.float64]  # of each view
    overlap: NDArray[np.float64]  # the range that all three planes cover
    outline: NDArray[np.float64]  # the range of all its wires

    @property
    def looks(self) -> int:
        """The direction along x in which its drift volume lies."""
        return int(np.sign(self.x[0] - self.x[COLLECTION]))

    def meets(self, other: Face) -> bool:
        """Whether this face and `other` look at each other."""
        if other.looks == self.looks or (other.x[0] - self.x[0]) * self.looks <= 2 * _HALF_CATHODE:
            return False
        return bool((np.diff(_common([self.overlap, other.overlap]), axis=0) > 0).all())

    def box(self, cathode: float, across: NDArray[np.float64]) -> tuple[Point, Point]:
        """The corners of the volume between the collection wires and `cathode`, over a range."""
        x_low, x_high = sorted((float(self.x[COLLECTION]), cathode))
        (y_low, z_low), (y_high, z_high) = across.tolist()
        return (x_low, y_low, z_low), (x_high, y_high, z_high)


def find_faces(name: str, wires: Wires) -> list[Face]:
    """The faces that `wires` form. `name` stands for them in messages."""
    planes = [np.flatnonzero(wires.plane == n) for n in range(int(wires.plane.max()) + 1)]
    starts = range(0, len(planes), len(VIEWS))
    return [_face(name, wires, planes[n : n + len(VIEWS)]) for n in starts]


def _face(name: str, wires: Wires, members: list[NDArray[np.intp]]) -> Face:
    anode, ends = int(wires.anode[members[0][0]]), [wires.ends[each] for each in members]
    where = f"{name}: the planes of a face of anode {anode}"
    x = np.array([np.median(each[..., 0]) for each in ends]).round(6)
    gaps, thickness = np.diff(x), np.max([np.ptp(each, axis=(0, 1)) for each in ends], 0)
    if (
        thickness[flat := int(thickness.argmin())] < thickness[0] / 100
        and thickness[0] > abs(gaps).max()
    ):
        raise InputError(f"{where} are made for a drift along {'xyz'[flat]}; it must be along x")
    if not gaps.any():
        raise InputError(f"{where} all lie at x = {x[0]:g} cm; they must follow one another")
    # Anodes with two views give their induction plane twice, as U and as V.
    if not gaps[1] or gaps.prod() < 0 or thickness[0] > abs(gaps[gaps != 0]).min():
        raise InputError(f"{where} do not follow one another along x, the drift direction")
    overlap = _common([_covered(each[..., 1:]) for each in ends]).round(6) + 0.0
    if not (overlap[0] < overlap[1]).all():
        raise InputError(f"{where} do not overlap")
    return Face(anode, members, x, overlap, _range(np.concatenate(ends)[..., 1:].round(6)))


def _range(ends: NDArray[np.float64]) -> NDArray[np.float64]:
    points = ends.reshape(-1, 2)
    return np.stack([points.min(0), points.max(0)])


def _common(ranges: Sequence[NDArray[np.float64]]) -> NDArray[np.float64]:
    lows, highs = np.swapaxes(ranges, 0, 1)
    return np.stack([lows.max(0), highs.min(0)])


def _covered(ends: NDArray[np.float64]) -> NDArray[np.float64]:
    """The range that a plane covers.

    Wires along an axis take charge from half a pitch beyond the outermost one.
    """
    along = np.abs(ends[:, 1] - ends[:, 0]).sum(0)
    pitch = np.ptp(ends.mean(1), axis=0) / (len(ends) - 1) * (along < _PARALLEL * along.max())
    return _range(ends) + np.outer([-0.5, 0.5], pitch)


def cathodes(
    name: str, faces: Sequence[Face], length: float | None, notices: list[str]
) -> list[float | None]:
    """The x at which each face's drift volume ends; None for a face that has none."""
    gaps = [
        min((abs(f.x[COLLECTION] - g.x[COLLECTION]) / 2 for g in faces if f.meets(g)), default=0)
        for f in faces
    ]
    if length is not None:
        gaps = [min(gap or np.inf, length + _HALF_CATHODE) for gap in gaps]
    elif not any(gaps):
        gaps = [-face.x[COLLECTION] * face.looks for face in faces]
        gaps = [gap if gap > _LEAST_DRIFT else 0 for gap in gaps]
        if not any(gaps):
            raise CathodeUnknownError(
                f"{name}: no face looks at another, or at a cathode at x = 0: set "
                "detector.drift_length"
            )
        notices.append(
            f"{name}: no face looks at another, so the cathode is guessed to be at x = 0, after "
            f"{max(gaps) - _HALF_CATHODE:.4g} cm of drift; charge beyond it is lost unless you set "
            "detector.drift_length"
        )
    active = {face.anode for face, gap in zip(faces, gaps, strict=True) if gap}
    if idle := sorted({face.anode for face in faces} - active):
        notices.append(
            f"{name}: no cathode is known for anode {', '.join(map(str, idle))}, so no charge "
            "drifts there unless you set detector.drift_length"
        )
    return [
        round(float(face.x[COLLECTION] + face.looks * (gap - _HALF_CATHODE)), 6) if gap else None
        for face, gap in zip(faces, gaps, strict=True)
    ]


def parted(name: str, tpcs: list[Tpc], anodes: Sequence[int]) -> tuple[Tpc, ...]:
    """The TPCs, with any overlap of less than a pitch divided equally between the neighbours."""
    while pair := first_overlap(tpcs):
        a, b = (tpcs[number] for number in pair)
        depth, axis = min((min(a.high[k] - b.low[k], b.high[k] - a.low[k]), k) for k in (1, 2))
        if depth > max(plane.pitch for plane in a.planes):
            raise InputError(
                f"{name}: the drift volumes of anodes {anodes[pair[0]]} and {anodes[pair[1]]} "
                "overlap" + "; set a shorter detector.drift_length" * (a.anode != b.anode)
            )
        lower, upper = (
            pair if a.low[axis] + a.high[axis] < b.low[axis] + b.high[axis] else pair[::-1]
        )
        border = round(tpcs[upper].low[axis] + depth / 2, 6)
        for number, side in ((lower, "high"), (upper, "low")):
            x, y, z = getattr(tpcs[number], side)
            corner: dict[str, Any] = {side: (x, border, z) if axis == 1 else (x, y, border)}
            tpcs[number] = replace(tpcs[number], **corner)
    return tuple(tpcs)
