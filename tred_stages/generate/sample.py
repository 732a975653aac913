"""A small generated sample: muons, a shower, stopping protons and pile-up. No torch here.

It has realistic energy loss and scattering, but it is a toy, not Geant4.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.model import Detector
from tred_stages.detector.wires.geometry import WireDetector
from tred_stages.files.writing import replacing

Vector = NDArray[np.float64]

_ROW = np.dtype(
    [(name, "i4") for name in ("event_id", "segment_id", "traj_id", "pdg_id")]
    + [(f"{axis}_{end}", "f8") for end in ("start", "end") for axis in "xyz"]
    + [(name, "f8") for name in ("dx", "dE", "dEdx", "t0")]
)
_MUON, _ELECTRON, _PROTON = 13, 11, 2212
_MINIMUM_DEDX = 2.1  # MeV/cm
_RADIATION_LENGTH = 14.0  # cm
_CRITICAL_ENERGY = 32.0  # MeV
_LIGHT_SPEED = 29_979.0  # cm/µs
_SPILL = 10.0  # µs
_READOUT_WINDOW = (0.0, 3000.0)  # µs
_COSMIC_FLUX = 1 / 60e6  # muons per cm² and µs through a horizontal surface, at sea level
_STEEPEST_SLOPE = 10.0  # tangent of the zenith angle; flatter muons are 1e-4 of that flux
_BEAM = np.array([0.0, 0.0, 1.0])


def sample_segments(detector: Detector) -> NDArray[np.void]:
    """Four events that fit the detector. They are the same every time.

    A wire detector is read for milliseconds, so its last event also has the cosmic muons of those.
    """
    sample = Tracks(detector)
    sample.interaction(event=0, time=0.0, protons=2)
    vertex = sample.vertex()
    sample.shower(1, vertex, sample.turned(_BEAM, 0.2), 600.0, 0.0)
    sample.proton(1, vertex, 0.0)
    cosmic = sample.turned(np.array([0.0, -1.0, 0.0]), 0.25)
    sample.track(
        2, _MUON, sample.vertex() - cosmic * sample.size[1] / 2, cosmic, sample.size[1], 0.0
    )
    for time in (np.arange(4) + sample.random.random(4)) * _SPILL / 4:
        sample.interaction(event=3, time=time, protons=1)
    if isinstance(detector, WireDetector):
        sample.cosmic_muons(3, *_READOUT_WINDOW)
    return sample.rows()


def write_rows(path: Path, rows: NDArray[np.void]) -> Path:
    """Write generated rows as an edep-sim HDF5 file."""
    with replacing(path) as temporary, h5py.File(temporary, "w") as file:
        file.create_dataset("segments", data=rows, track_times=False)
    return path


class Tracks:
    """Particles that are generated one by one in a detector."""

    def __init__(self, detector: Detector, seed: int = 2026) -> None:
        self.random = np.random.default_rng(seed)
        self.low = np.min([tpc.low for tpc in detector.tpcs], axis=0)
        self.size = np.max([tpc.high for tpc in detector.tpcs], axis=0) - self.low
        self.tracks: list[NDArray[Any]] = []

    def rows(self) -> NDArray[np.void]:
        """The segments of all particles so far."""
        rows = np.concatenate([np.zeros(0, _ROW), *self.tracks])
        rows["segment_id"] = np.arange(len(rows))
        return rows

    def cosmic_muons(self, event: int, start: float, stop: float) -> int:
        """Muons at the surface's rate, with intensity cos² of the zenith angle. Says how many."""
        # They are thrown through the plane at half height, far enough out to enter by the sides.
        area = self.size + _STEEPEST_SLOPE * self.size[1]
        area[1] = 0
        count = self.random.poisson(_COSMIC_FLUX * area[0] * area[2] * (stop - start))
        points = self.low + self.size / 2 + area * self.random.uniform(-0.5, 0.5, (count, 3))
        cos, turn = self.random.random(count) ** 0.25, self.random.uniform(0, 2 * np.pi, count)
        sin = np.sqrt(1 - cos**2)
        directions = np.stack([sin * np.cos(turn), -cos, sin * np.sin(turn)], 1)
        walls = np.sort(
            (np.stack([self.low, self.low + self.size])[:, None] - points) / directions, 0
        )
        enter, leave = walls[0].max(1), walls[1].min(1)
        for n in np.flatnonzero(leave > enter):
            point, time = points[n] + enter[n] * directions[n], self.random.uniform(start, stop)
            self.track(event, _MUON, point, directions[n], leave[n] - enter[n], time)
        return int((leave > enter).sum())

    def vertex(self) -> Vector:
        """A point in the upstream middle of the detector."""
        fraction = self.random.uniform((0.35, 0.35, 0.1), (0.65, 0.65, 0.35))
        return np.asarray(self.low + self.size * fraction)

    def turned(self, direction: Vector, spread: float) -> Vector:
        """A unit vector about `spread` radians from `direction`."""
        turned = direction + self.random.normal(0, spread, 3)
        return np.asarray(turned / np.linalg.norm(turned))

    def interaction(self, event: int, time: float, protons: int) -> None:
        """A charged-current muon-neutrino interaction."""
        vertex = self.vertex()
        length = self.size[2] * self.random.uniform(0.3, 0.6)
        self.track(event, _MUON, vertex, self.turned(_BEAM, 0.25), length, time)
        for _ in range(protons):
            self.proton(event, vertex, time)

    def proton(self, event: int, vertex: Vector, time: float) -> None:
        """A proton that stops."""
        direction = self.turned(_BEAM, 1.0)
        self.track(event, _PROTON, vertex, direction, self.random.uniform(4, 20), time)

    def shower(
        self, event: int, start: Vector, direction: Vector, energy: float, time: float
    ) -> None:
        """An electron whose photons convert to pairs, down to the critical energy."""
        length = min(energy / _MINIMUM_DEDX, self.random.exponential(_RADIATION_LENGTH / 2))
        if energy < _CRITICAL_ENERGY:
            length = energy / _MINIMUM_DEDX
        end, direction = self.track(
            event, _ELECTRON, start, direction, length, time, 2 / (energy + 8)
        )
        if (left := energy - length * _MINIMUM_DEDX) > 1:
            photon = left * self.random.uniform(0.2, 0.8)
            self.shower(event, end, direction, left - photon, time)
            flight = self.turned(direction, 0.08)
            conversion = end + flight * self.random.exponential(9 / 7 * _RADIATION_LENGTH)
            for share in self.random.dirichlet((2, 2)):
                self.shower(event, conversion, self.turned(flight, 0.05), photon * share, time)

    def track(
        self,
        event: int,
        pdg: int,
        start: Vector,
        direction: Vector,
        length: float,
        time: float,
        scattering: float = 0.002,
    ) -> tuple[Vector, Vector]:
        """A track in steps of at most 4 mm. Returns its last point and direction."""
        steps = int(length / 0.4) + 1
        step = length / steps
        headings = direction + self.random.normal(0, scattering, (steps, 3)).cumsum(0)
        headings /= np.linalg.norm(headings, axis=1, keepdims=True)
        points = start + np.vstack([np.zeros(3), (headings * step).cumsum(0)])
        if pdg == _PROTON:
            # A Bragg peak: dE/dx = 17 MeV/cm times (residual range in cm) to the -0.42.
            remaining = 17 / 0.58 * np.linspace(length, 0, steps + 1) ** 0.58
            energy = -np.diff(remaining)
        else:
            energy = _MINIMUM_DEDX * step * self.random.lognormal(-0.02, 0.2, steps)
        rows = np.zeros(steps, _ROW)
        rows["event_id"], rows["traj_id"], rows["pdg_id"] = event, len(self.tracks), pdg
        for axis, name in enumerate("xyz"):
            rows[f"{name}_start"], rows[f"{name}_end"] = points[:-1, axis], points[1:, axis]
        rows["dx"], rows["dE"], rows["dEdx"] = step, energy, energy / step
        rows["t0"] = time + (np.arange(steps) + 0.5) * step / _LIGHT_SPEED
        self.tracks.append(rows)
        return points[-1], headings[-1]
