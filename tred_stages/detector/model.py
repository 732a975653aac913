"""The description of a detector, in cm, µs, kV/cm, mV and electrons."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tred_stages.detector.argon import drift_speed
from tred_stages.errors import InputError

Point = tuple[float, float, float]

MAX_COORDINATE = 1e6  # cm
# A pad's side over its pitch: the best match to larnd-sim's response for 4.4 mm pixels.
USUAL_PAD = 0.8
# The 2x2's LArPix-v2b tiles are known by their pitch. Their pads are as in larnd-sim; cm.
_V2B_PITCH, _V2B_PAD = 0.387975, 0.2


@dataclass(frozen=True)
class Gap:
    """The strip between two rows of tiles. On the grid, pixels without a channel stand for it."""

    first: int  # the index of the first of those pixels, or of the next tile's if there are none
    pixels: int  # the whole number of pitches that is nearest to its width
    width: float  # cm


Gaps = tuple[tuple[Gap, ...], ...]  # per axis, in ascending order; empty if there is none at all


@dataclass(frozen=True)
class Plane:
    """A regular array of electrodes on an anode: pixels have two axes, wires one."""

    pitch: float
    origin: tuple[float, ...]  # per axis, the coordinate at which electrode 0 begins
    shape: tuple[int, ...]  # per axis, the number of electrodes
    axes: tuple[tuple[float, float], ...] = ((1.0, 0.0), (0.0, 1.0))  # unit vectors in (y, z)
    gaps: Gaps = ()

    def place(self, axis: int, position: Any) -> Any:
        """The true coordinate of a `position` on the grid, in pitches from electrode 0's edge."""
        place = self.origin[axis] + position * self.pitch
        for gap in self.gaps[axis] if self.gaps else ():
            into = position - gap.first
            passed = np.clip(into / gap.pixels, 0, 1) if gap.pixels else into >= 0
            place = place + passed * (gap.width - gap.pixels * self.pitch)
        return place

    def position(self, axis: int, place: Any) -> Any:
        """The inverse of `place`: where a true coordinate lies on the grid, in pitches."""
        position = (place - self.origin[axis]) / self.pitch
        for gap in self.gaps[axis] if self.gaps else ():
            width = gap.width / self.pitch
            passed = np.clip((position - gap.first) / width, 0, 1)
            position = position + passed * (gap.pixels - width)
        return position

    def on_tiles(self, axis: int) -> NDArray[np.bool_]:
        """Which electrodes along an axis do not stand for a gap."""
        found = np.ones(self.shape[axis], bool)
        for gap in self.gaps[axis] if self.gaps else ():
            found[gap.first : gap.first + gap.pixels] = False
        return found


@dataclass(frozen=True)
class Medium:
    """The argon of one TPC."""

    field: float = 0.5  # kV/cm
    temperature: float = 87.17  # K
    lifetime: float = 2200.0  # µs
    longitudinal_diffusion: float = 4.0  # cm²/s
    transverse_diffusion: float = 8.8  # cm²/s

    def speed(self, given: float | None = None) -> float:
        """The drift speed in cm/µs: the one `given`, or else that of field and temperature."""
        return given or drift_speed(self.field, self.temperature)


@dataclass(frozen=True)
class Electronics:
    """The pixel front end of one TPC. The `readout` settings of the same names describe these."""

    threshold: float = 7000.0
    gain: float = 4.0
    pedestal: float = 580.0
    v_cm: float = 288.0
    v_ref: float = 1300.0
    hold_cycles: int = 18
    reset_cycles: int = 1
    busy_cycles: int = 9
    periodic_reset_cycles: int = 0
    reset_noise: float = 900.0
    charge_noise: float = 500.0
    threshold_noise: float = 650.0
    adc_counts: int = 256
    adc_scale_factor: float = 1.0
    adc_offset: float = 0.0

    def decoded(self, adc: Any) -> Any:
        """The electrons that ADC values stand for. Add 0.5 to values that were floored."""
        step = (self.v_ref - self.v_cm) * self.adc_scale_factor / self.adc_counts
        return ((adc - self.adc_offset) * step + self.v_cm - self.pedestal) / self.gain * 1e3


@dataclass(frozen=True)
class Tpc:
    """A drift volume: a box with an anode on one of its x faces."""

    low: Point
    high: Point
    drift: int  # -1: electrons move to the anode at low x; +1: to the one at high x
    planes: tuple[Plane, ...]
    medium: Medium = Medium()
    electronics: Electronics = Electronics()
    pad: float = USUAL_PAD

    @property
    def anode(self) -> float:
        """The x of the anode."""
        return self.high[0] if self.drift > 0 else self.low[0]


@dataclass(frozen=True)
class Detector:
    """TPCs that do not overlap."""

    name: str
    tpcs: tuple[Tpc, ...]
    notices: tuple[str, ...] = ()  # what the user should know about how it was read
    # The module of each TPC; empty for boxes and wires, which have no modules.
    modules: tuple[int, ...] = ()
    flipped: tuple[int, ...] = ()  # the modules whose layouts count the anode at high x first
    assumed: tuple[str, ...] = ()  # values of `Electronics` that its files should give, and do not

    def __post_init__(self) -> None:
        # Charge in two TPCs would count twice. Readers of geometry refuse that earlier, with a
        # cause.
        if pair := first_overlap(self.tpcs):
            raise InputError(f"{self.name}: TPCs {pair[0]} and {pair[1]} overlap")

    @property
    def larnd_tpcs(self) -> list[int]:
        """larnd-sim's number for each TPC: its `pixel_plane`, and the `tpc` in per-channel keys."""
        numbers = list(range(len(self.tpcs)))
        for first in map(self.modules.index, self.flipped):
            numbers[first : first + 2] = first + 1, first
        return numbers

    def per_tpc(self, setting: str, given: Any) -> list[Any]:
        """Each TPC's share of a setting that is one value, or a list with one per module.

        Where there are no modules, a list has one value for each TPC, or for each two.
        """
        values, count = given if isinstance(given, list) else [given], len(self.tpcs)
        if len(values) == 1:
            return values * count
        if len(values) == count and not self.modules:
            return values
        modules = self.modules or [tpc // 2 for tpc in range(count)]
        if len(values) != modules[-1] + 1:
            things = "files" if setting.endswith("file") else "values"
            others = "" if self.modules else f", or one for each of its {count} TPCs"
            raise InputError(
                f"{setting}: lists {len(values)} {things}, but the detector has {modules[-1] + 1} "
                f"module{'s' * bool(modules[-1])}; give one, or one per module{others}"
            )
        return [values[module] for module in modules]

    @property
    def planes(self) -> tuple[Plane, ...]:
        """All planes, numbered TPC by TPC. In a pixel detector, plane n is that of TPC n."""
        return tuple(plane for tpc in self.tpcs for plane in tpc.planes)

    @property
    def plane_tpcs(self) -> tuple[int, ...]:
        """The TPC of each plane."""
        return tuple(number for number, tpc in enumerate(self.tpcs) for _ in tpc.planes)


def pixel_tpc(
    anode_centre: Point,
    drift: int,
    drift_length: float,
    pitch: float,
    pixels: tuple[int, int],
    medium: Medium,
    electronics: Electronics,
    gaps: Gaps = (),
) -> Tpc:
    """The TPC in front of an anode of LArPix tiles, with `pixels` (y, z)."""
    x, y, z = anode_centre
    plane = Plane(pitch, (0.0, 0.0), pixels, gaps=gaps)
    half_y, half_z = (float(plane.place(axis, pixels[axis])) / 2 for axis in (0, 1))
    x_low, x_high = sorted((x, x - drift * drift_length))
    # Rounding makes two TPCs that share a cathode agree on where it is.
    low = (round(x_low, 9), round(y - half_y, 9), round(z - half_z, 9))
    high = (round(x_high, 9), round(y + half_y, 9), round(z + half_z, 9))
    pad = _V2B_PAD / pitch if math.isclose(pitch, _V2B_PITCH, rel_tol=1e-4) else USUAL_PAD
    return Tpc(low, high, drift, (replace(plane, origin=low[1:]),), medium, electronics, pad)


def first_overlap(tpcs: Sequence[Tpc]) -> tuple[int, int] | None:
    """The numbers of two TPCs that share a volume, if any do. They may share a face."""
    low, high = np.reshape([(tpc.low, tpc.high) for tpc in tpcs], (-1, 2, 3)).swapaxes(0, 1)
    begins_below = (low[:, None] < high).all(2)
    pairs = np.argwhere(np.triu(begins_below & begins_below.T, 1))
    return (int(pairs[0, 0]), int(pairs[0, 1])) if len(pairs) else None
