"""Wire detectors: faces of three planes, whose wires are joined into channels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.model import Detector, Medium, Plane, Tpc
from tred_stages.errors import InputError

VIEWS = "UVW"  # the planes of a face, in the order in which electrons pass them
COLLECTION = 2  # the view whose wires collect the electrons

# Wire-Cell's defaults.
MEDIUM = Medium(lifetime=8000.0, longitudinal_diffusion=7.2, transverse_diffusion=12.0)
_HALF_CATHODE = 0.16  # cm, ProtoDUNE-SP's
_LEAST_DRIFT = 10.0  # cm; a face that is nearer than this to x = 0 has no cathode there
# How far a wire may lie from its place in a regular array, in pitches: unremarked, and at all.
_REGULAR, _TOLERABLE = 0.02, 0.3


@dataclass(frozen=True, eq=False)
class Wires:
    """Straight wires, one per row. Each three consecutive planes are a face."""

    plane: NDArray[np.int64]
    anode: NDArray[np.int64]
    channel: NDArray[np.int64]
    ends: NDArray[np.float64]  # [wires, 2, 3] x, y, z in cm


@dataclass(frozen=True, eq=False)
class Wiring:
    """All channels in ascending order, also those that face no drift volume, and their wires."""

    channel: NDArray[np.int64]  # [channels] its number
    anode: NDArray[np.int64]  # [channels]
    view: NDArray[np.int64]  # [channels]
    length: NDArray[np.float64]  # [channels] of all its wires together, cm
    rows: NDArray[np.int64]  # [planes, wires] a wire's row in those; -1 beyond a plane's last


@dataclass(frozen=True, kw_only=True)
class WireDetector(Detector):
    """A TPC for each active face, from its collection wires to the cathode.

    Plane `3 * tpc + view` has one axis, across its wires.
    """

    wiring: Wiring
    heights: tuple[tuple[float, ...], ...]  # [TPCs, views] cm above the collection wires


@dataclass(frozen=True, eq=False)
class _Face:
    anode: int
    members: list[NDArray[np.intp]]  # the wires of each view
    x: NDArray[np.float64]  # of each view
    low: NDArray[np.float64]  # y, z
    high: NDArray[np.float64]

    @property
    def looks(self) -> int:
        """The direction along x in which its drift volume lies."""
        return int(np.sign(self.x[0] - self.x[COLLECTION]))

    def meets(self, other: _Face) -> bool:
        """Whether the two look at each other."""
        overlap = np.minimum(self.high, other.high) > np.maximum(self.low, other.low)
        ahead = (other.x[0] - self.x[0]) * self.looks > 2 * _HALF_CATHODE
        return bool(other.looks == -self.looks and ahead and overlap.all())


def assemble(name: str, wires: Wires, drift_length: float | None = None) -> WireDetector:
    """The detector that `wires` form. `name` stands for it in messages."""
    faces = [_face(name, wires, n) for n in range((int(wires.plane.max()) + 1) // len(VIEWS))]
    channels, first, row = np.unique(wires.channel, return_index=True, return_inverse=True)
    view = wires.plane % len(VIEWS)
    if (mixed := wires.channel[view != view[first][row]]).size:
        raise InputError(f"{name}: channel {mixed[0]} joins wires of different planes of a face")

    tpcs, heights, rows, notices = [], [], [], []
    pitches: list[float] = []
    for face, cathode in zip(faces, _cathodes(name, faces, drift_length), strict=True):
        if cathode is None:
            continue
        planes = []
        for letter, members in zip(VIEWS, face.members, strict=True):
            plane, order, stray = _regular_plane(wires.ends[members], pitches)
            where = f"{name}: wires of plane {letter} of anode {face.anode} lie up to {stray:.2g}"
            if not stray <= _TOLERABLE:
                raise InputError(f"{where} pitches from parallel, evenly spaced ones")
            if stray > _REGULAR:
                notices.append(f"{where} pitches from the even spacing that is simulated")
            planes.append(plane)
            pitches.append(plane.pitch)
            rows.append(row[members[order]])
        x_low, x_high = sorted((float(face.x[COLLECTION]), cathode))
        (y_low, z_low), (y_high, z_high) = face.low.tolist(), face.high.tolist()
        low, high = (x_low, y_low, z_low), (x_high, y_high, z_high)
        tpcs.append(Tpc(low, high, -face.looks, tuple(planes), MEDIUM))
        heights.append(tuple(np.abs(face.x - face.x[COLLECTION]).round(3).tolist()))

    table = np.full((len(rows), max(map(len, rows))), -1)
    pitch_of = np.zeros(len(channels))
    for number, (each, pitch) in enumerate(zip(rows, pitches, strict=True)):
        if (mixed := channels[each[~np.isin(pitch_of[each], (0, pitch))]]).size:
            raise InputError(f"{name}: channel {mixed[0]} joins wires of different pitch")
        table[number, : len(each)], pitch_of[each] = each, pitch
    length = np.bincount(row, np.linalg.norm(wires.ends[:, 1] - wires.ends[:, 0], axis=1))
    wiring = Wiring(channels, wires.anode[first], view[first], length.astype(float), table)
    return WireDetector(name, tuple(tpcs), tuple(notices), wiring=wiring, heights=tuple(heights))


def _face(name: str, wires: Wires, number: int) -> _Face:
    members = [np.flatnonzero(wires.plane == len(VIEWS) * number + v) for v in range(len(VIEWS))]
    anode = int(wires.anode[members[0][0]])
    x = np.array([np.median(wires.ends[each, :, 0]) for each in members]).round(6)
    gaps = np.diff(x)
    if gaps.prod() <= 0 or any(np.ptp(wires.ends[m, :, 0]) > abs(gaps).min() for m in members):
        raise InputError(
            f"{name}: the planes of a face of anode {anode} do not follow one another along x, "
            "which must be the drift direction"
        )
    corners = wires.ends[np.concatenate(members), :, 1:].reshape(-1, 2).round(6)
    return _Face(anode, members, x, corners.min(0), corners.max(0))


def _cathodes(name: str, faces: Sequence[_Face], length: float | None) -> list[float | None]:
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
        raise InputError(
            f"{name}: no face looks at another, or at a cathode at x = 0: set detector.drift_length"
        )
    return [
        round(float(face.x[COLLECTION] + face.looks * (gap - _HALF_CATHODE)), 6) if gap else None
        for face, gap in zip(faces, gaps, strict=True)
    ]


def _regular_plane(
    ends: NDArray[np.float64], known: Sequence[float]
) -> tuple[Plane, NDArray[np.intp], float]:
    """The array that fits some wires, their order in it, and their worst offset in pitches.

    It takes one of the `known` pitches if that fits as well, so that planes can share a response.
    """
    along = ends[:, 1, 1:] - ends[:, 0, 1:]
    across = np.linalg.eigh(along.T @ along)[1][:, 0]
    if (ends[-1, :, 1:] - ends[0, :, 1:]).sum(0) @ across < 0:
        across = -across
    across = across.round(9) + 0.0
    order = np.argsort((ends[:, :, 1:] @ across).mean(1), kind="stable")
    place, index = ends[order, :, 1:] @ across, np.arange(len(ends))
    fitted = max(1e-6, round(float(np.polyfit(index, place.mean(1), 1)[0]), 6))
    pitch = next((p for p in known if abs(p / fitted - 1) * len(ends) < _REGULAR), fitted)
    first = place - pitch * index[:, None]
    origin = round(float(first.mean()) - pitch / 2, 6)
    plane = Plane(pitch, (origin,), (len(ends),), ((float(across[0]), float(across[1])),))
    return plane, order, float(np.abs(first - first.mean()).max() / pitch)
