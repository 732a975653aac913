"""The description of a detector's light system, in cm, µs, photoelectrons and ADC counts."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.light_tiles import Walls
from tred_stages.detector.model import Tpc

TICK = 0.001  # µs. Photoelectrons are counted on these ticks, which are also the bins of a table.
QUANTUM_ENERGY = 19.5e-6  # MeV for each photon or electron (Doke et al. 2002), as in larnd-sim
DECAYS_FOLLOWED = 14  # time constants, after which less than 10⁻⁶ of a decay remains
LONGEST_DELAY = 1000  # ns that a table may give as a delay, and as the length of a profile

BEAM = -1  # in place of a module's number, for a trigger of all modules
CHANNEL = np.dtype([("tpc", "i4"), ("x", "f4"), ("y", "f4"), ("z", "f4")])


@dataclass(frozen=True)
class Scintillation:
    """The two decays of argon's excimers."""

    singlet_fraction: float
    singlet_time: float  # µs
    triplet_time: float  # µs

    @property
    def ticks(self) -> int:
        """For how many ticks a deposit glows."""
        return int(DECAYS_FOLLOWED * max(self.singlet_time, self.triplet_time) / TICK) + 1


@dataclass(frozen=True)
class Digitiser:
    """The ADCs of the light system."""

    period: int  # ticks from one sample to the next
    before: int  # ticks from a record's first sample to its trigger
    samples: int  # in a record
    bits: int

    @property
    def step(self) -> int:
        """The counts in one step of the ADC, whose values are on a scale of 16 bits."""
        return int(2 ** (16 - self.bits))


@dataclass(frozen=True)
class TableEntries:
    """Some voxels of a table. Each array is [voxels, channels], and times are in ns."""

    visibility: NDArray[np.float32]  # photoelectrons per photon
    first: NDArray[np.float32]  # the delay of the first photon
    mean: NDArray[np.float32]  # the mean delay
    profile: NDArray[np.float32]  # [voxels, channels, bins of 1 ns], not normalised


@dataclass(frozen=True)
class LightTable:
    """One of larnd-sim's tables, which is read only where there are deposits."""

    path: Path
    shape: tuple[int, int, int]  # voxels along i, j and k
    read: Callable[[NDArray[np.int64]], TableEntries]  # takes voxels' numbers, in C order


@dataclass(frozen=True)
class LightModule:
    """TPCs whose channels are consecutive, and trigger together."""

    tpcs: tuple[int, ...]  # in the order of their channels
    channels: range
    walls: Walls
    table: LightTable | None  # in place of the walls' solid angles


@dataclass(frozen=True)
class LightSystem:
    """All light detectors. Channels are numbered as in larnd-sim."""

    tpcs: tuple[Tpc, ...]
    modules: tuple[LightModule, ...]
    top_down: bool  # the index j runs from the top of a TPC
    smearing: bool  # a table's photons follow its time profile, and not its mean delay
    scintillation: Scintillation
    efficiency: NDArray[np.float64]  # [channels]
    gain: NDArray[np.float64]  # [channels] counts·µs per photoelectron; pulses are negative
    impulse: NDArray[np.float64]  # [ticks] the share of a pulse's area in each tick
    noise: NDArray[np.float64]  # [rows, frequencies] counts; channel c has the row c mod rows
    digitiser: Digitiser
    thresholds: NDArray[np.float64] | None  # [sums] counts; None for the beam trigger
    notices: tuple[str, ...] = ()

    @property
    def channels_per_tpc(self) -> int:
        """The number of channels in each TPC."""
        return len(self.gain) // len(self.tpcs)

    @property
    def record_channels(self) -> int:
        """The channels in one record: all of them for the beam trigger, else a module's."""
        return len(self.gain) if self.thresholds is None else len(self.modules[0].channels)

    @property
    def corners(self) -> NDArray[np.float64]:
        """For each TPC, the points [2, 3] in cm at the places (0, 0, 0) and (1, 1, 1).

        `Walls` explains places. A TPC with its anode at high x is turned about the y axis.
        """
        corners = np.array([(tpc.low, tpc.high) for tpc in self.tpcs])
        turned = [(tpc.drift > 0, self.top_down, tpc.drift > 0) for tpc in self.tpcs]
        return np.where(np.array(turned)[:, None], corners[:, ::-1], corners)

    @property
    def channels(self) -> NDArray[np.void]:
        """The TPC of each channel, and where its SiPM is."""
        rows, corners = [], self.corners
        for module in self.modules:
            for tpc in module.tpcs:
                first, last = corners[tpc]
                rows += [(tpc, *at) for at in first + module.walls.sipm_places * (last - first)]
        return np.array(rows, CHANNEL)
