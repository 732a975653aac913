"""Settings of the readout stage."""

from __future__ import annotations

from typing import Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat

from tred_stages.detector.model import Detector
from tred_stages.settings.base import Choice, Section


class ReadoutSettings(Section):
    """From induced current to hits. Empty values are the detector's."""

    scheme: Choice[Literal["larpix", "burst", "qpix", "continuous"]] | None = None
    """larpix, burst or qpix for pixels; continuous for wires. Default: larpix, or continuous."""
    threshold: PositiveFloat | None = None
    """Discriminator threshold, electrons."""
    noise: bool = True
    """Whether the electronics add noise."""
    reset_noise: NonNegativeFloat | None = None
    """Noise of the value left by a reset, electrons."""
    charge_noise: NonNegativeFloat | None = None
    """Noise on the charge at each comparison and sample, electrons."""
    threshold_noise: NonNegativeFloat | None = None
    """Noise on the threshold at each comparison and sample, electrons."""
    clock: float = Field(default=0.1, ge=0.01, le=10)
    """Length of a clock cycle, µs."""
    rise_time: float = Field(default=0.1, ge=0, le=10)
    """Time constant of the front end, µs."""
    hold_cycles: int | None = Field(default=None, ge=0, le=10_000)
    """Cycles of integration between a crossing and its sample."""
    reset_cycles: int | None = Field(default=None, ge=0, le=10_000)
    """Cycles after a sample in which arriving charge is lost."""
    busy_cycles: int | None = Field(default=None, ge=0, le=10_000)
    """Cycles after a hit in which nothing triggers, the reset included."""
    gain: PositiveFloat | None = None
    """Gain, mV per 1000 electrons."""
    pedestal: float | None = None
    """Output at zero charge, mV."""
    v_cm: float | None = None
    """Bottom of the ADC's range, mV."""
    v_ref: float | None = None
    """Top of the ADC's range, mV."""
    live_fraction: float = Field(default=0.25, gt=0, le=1)
    """A discriminator is live only above this fraction of its threshold, in noiseless charge."""
    live_change: NonNegativeFloat = 10.0
    """It is live only if that charge moved by more than this within `live_window`, electrons."""
    live_window: float = Field(default=20.0, gt=0, le=1000)
    """See `live_change`, µs."""

    def scheme_for(self, detector: Detector) -> str:
        """The scheme that is given, or else the usual one for the detector's electrodes."""
        has_pixels = len(detector.planes[0].shape) == 2
        return self.scheme or ("larpix" if has_pixels else "continuous")
