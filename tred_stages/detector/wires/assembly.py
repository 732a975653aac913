"""From a list of wires to a detector: its TPCs, regular planes and channels."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.model import Medium, Plane, Tpc
from tred_stages.detector.wires.faces import CathodeUnknownError, cathodes, find_faces, parted
from tred_stages.detector.wires.geometry import COLLECTION, VIEWS, WireDetector, Wires, Wiring
from tred_stages.errors import InputError

# Wire-Cell's defaults.
MEDIUM = Medium(lifetime=8000.0, longitudinal_diffusion=7.2, transverse_diffusion=12.0)
SHORTEST_DRIFT = 1.0  # cm, which suits any faces
# Pitches by which a wire may miss its place in a regular array: without a notice, and at most.
_REGULAR, _TOLERABLE = 0.02, 0.3
_FINEST_PITCH = 0.1  # cm; below it, a file was probably written in cm


def assemble(name: str, wires: Wires, drift_length: float | None = None) -> WireDetector:
    """The detector that `wires` form. `name` stands for it in messages."""
    faces, notices = find_faces(name, wires), list[str]()
    try:
        ends = cathodes(name, faces, drift_length, notices)
    except CathodeUnknownError:
        assemble(name, wires, SHORTEST_DRIFT)  # A fault that no setting mends is named first.
        raise
    tpcs, heights, anodes, outlines, members = [], [], [], [], []
    pitches: list[float] = []
    worst = (0.0, "")
    for face, cathode in zip(faces, ends, strict=True):
        if cathode is None:
            continue
        planes = []
        for letter, each in zip(VIEWS, face.members, strict=True):
            plane, order, stray = _regular_plane(wires.ends[each], pitches)
            where = f"{name}: wires of plane {letter} of anode {face.anode} lie"
            if not stray <= _TOLERABLE:
                raise InputError(f"{where} {_irregularity(wires.ends[each[order]], plane, stray)}")
            worst = max(worst, (stray, where))
            planes.append(plane)
            pitches.append(plane.pitch)
            members.append(each[order])
        tpcs.append(Tpc(*face.box(cathode, face.overlap), -face.looks, tuple(planes), MEDIUM))
        outlines.append(face.box(cathode, face.outline))
        heights.append(tuple(np.abs(face.x - face.x[COLLECTION]).round(3).tolist()))
        anodes.append(face.anode)
    if worst[0] > _REGULAR:
        notices.append(
            f"{worst[1]} up to {worst[0]:.2g} pitches from the even spacing that is simulated; "
            "no other plane is further off"
        )
    if max(pitches) < _FINEST_PITCH:
        notices.append(
            f"{name}: the pitch is only {max(pitches):.2g} cm; was it written in cm, not mm?"
        )
    return WireDetector(
        name,
        parted(name, tpcs, anodes),
        tuple(notices),
        wiring=_wiring(name, wires, members, pitches),
        heights=tuple(heights),
        anodes=tuple(anodes),
        outlines=tuple(outlines),
    )


def _wiring(
    name: str, wires: Wires, members: Sequence[NDArray[np.intp]], pitches: Sequence[float]
) -> Wiring:
    """The channels, given the wires of each active plane in their order."""
    channels, first, row = np.unique(wires.channel, return_index=True, return_inverse=True)
    view = wires.plane % len(VIEWS)
    if (mixed := wires.channel[view != view[first][row]]).size:
        raise InputError(f"{name}: channel {mixed[0]} joins wires of different planes of a face")
    table = np.full((len(members), max(map(len, members))), -1)
    pitch_of = np.zeros(len(channels))
    for number, (each, pitch) in enumerate(zip((row[m] for m in members), pitches, strict=True)):
        if (mixed := channels[each[~np.isin(pitch_of[each], (0, pitch))]]).size:
            raise InputError(f"{name}: channel {mixed[0]} joins wires of different pitch")
        table[number, : len(each)], pitch_of[each] = each, pitch

    # The parts of a split anode each list the wires that they share, which count once.
    lengths = np.linalg.norm(wires.ends[:, 1] - wires.ends[:, 0], axis=1)
    foreign = wires.anode != wires.anode[first][row]
    if foreign.any():
        places = np.column_stack([row, wires.ends.mean(1).round(3) + 0.0])
        lengths *= np.bincount(np.unique(places, axis=0, return_index=True)[1], None, len(row))
    shared = np.unique(np.stack([wires.anode, wires.channel], 1)[foreign], axis=0)
    length = np.bincount(row, lengths).astype(float)
    return Wiring(channels, wires.anode[first], view[first], length, table, shared)


def _irregularity(ends: NDArray[np.float64], plane: Plane, stray: float) -> str:
    """A phrase that says how ordered wires fail to be a regular array."""
    steps = np.diff(ends[:, :, 1:].mean(1) @ plane.axes[0])
    if (steps < _REGULAR * plane.pitch).any():
        return "end to end on one line; such a face must be split into faces of whole wires"
    return f"up to {stray:.2g} pitches from parallel, evenly spaced ones"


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
