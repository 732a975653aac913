"""Wire detectors: faces of three planes, whose wires are joined into channels."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.model import Detector, Point

VIEWS = "UVW"  # the planes of a face, in the order in which electrons pass them
COLLECTION = 2  # the view that is built to collect the electrons, and bounds the drift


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
    anode: NDArray[np.int64]  # [channels] the first anode that has a wire of the channel
    view: NDArray[np.int64]  # [channels]
    length: NDArray[np.float64]  # [channels] of all its wires together, cm
    # [planes, wires] a wire's row in the arrays above; -1 beyond a plane's last wire.
    rows: NDArray[np.int64]
    shared: NDArray[np.int64]  # [n, 2] an anode, and another anode's channel that has wires on it


@dataclass(frozen=True, kw_only=True)
class WireDetector(Detector):
    """A TPC for each active face, from its collection wires to the cathode.

    Plane `3 * tpc + view` has one axis, across its wires.
    """

    wiring: Wiring
    heights: tuple[tuple[float, ...], ...]  # [TPCs, views] cm above the collection wires
    anodes: tuple[int, ...]  # of each TPC
    outlines: tuple[tuple[Point, Point], ...]  # each TPC's box, widened to hold all its wires
