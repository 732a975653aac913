"""Translate between the numbers of electrodes in a waveform file and in the simulation."""

import numpy as np
import torch
from numpy.typing import NDArray

from tred_stages.detector.model import Detector
from tred_stages.detector.wires.geometry import VIEWS, WireDetector
from tred_stages.sparse import Blocks


class Pixels:
    """The pixels of a waveform file, which numbers them as the simulation does."""

    columns: tuple[str, ...] = ("tpc", "iy", "iz")

    def __init__(self, detector: Detector) -> None:
        self._shapes = np.array([plane.shape for plane in detector.planes])

    def planes(self, electrodes: NDArray[np.int64]) -> NDArray[np.int64]:
        """The plane of each of a file's `electrodes` [n, columns]; -1 for an unknown pixel."""
        tpc, pixel = electrodes[:, 0], electrodes[:, 1:]
        known = tpc.clip(0, len(self._shapes) - 1)
        inside = ((pixel >= 0) & (pixel < self._shapes[known])).all(1)
        return np.where(inside & (tpc == known), tpc, -1)

    def renamed(self, signal: Blocks) -> Blocks:
        """Simulated blocks on the axes event, `columns` and tick."""
        return signal


class Wires:
    """The channels of a waveform file. The simulation has wires, and a channel may join several."""

    columns: tuple[str, ...] = ("tpc", "plane", "channel")

    def __init__(self, detector: WireDetector) -> None:
        wiring = detector.wiring
        self._channels = np.where(wiring.rows >= 0, wiring.channel[wiring.rows], -1)

    def planes(self, electrodes: NDArray[np.int64]) -> NDArray[np.int64]:
        """The plane of each of a file's `electrodes` [n, columns]; -1 for an unknown channel."""
        tpc, view, channel = electrodes.T
        planes = np.full_like(tpc, -1)
        for plane, channels in enumerate(self._channels):
            there = (tpc == plane // len(VIEWS)) & (view == plane % len(VIEWS))
            planes[there & np.isin(channel, channels[channels >= 0])] = plane
        return planes

    def renamed(self, signal: Blocks) -> Blocks:
        """Simulated blocks on the axes event, `columns` and tick."""
        event, plane, wire, tick = signal.corners.unbind(1)
        channel = torch.as_tensor(self._channels, device=wire.device)[plane, wire]
        corners = torch.stack([event, plane // len(VIEWS), plane % len(VIEWS), channel, tick], 1)
        return Blocks.from_rows(corners, signal.flat)


def electrodes_of(detector: Detector) -> Pixels | Wires:
    """How waveform files name the electrodes of this detector: as pixels or as channels."""
    return Wires(detector) if isinstance(detector, WireDetector) else Pixels(detector)
