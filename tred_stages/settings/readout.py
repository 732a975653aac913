"""Settings of the readout stage."""

import math
from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, ValidationInfo, field_validator

from tred_stages.settings.base import Choice, Section, UserPath

AdcCounts = Annotated[int, Field(ge=2, le=2**16)]
_LEAK_RATIO = 10  # a leak must be this many times slower than the rise time and the clock


def least_leak_time(rise_time: float, clock: float) -> float:
    """The shortest `readout.leak_time` that a front end may have, in µs."""
    return _LEAK_RATIO * max(rise_time, clock)


class ReadoutSettings(Section):
    """From induced current to hits. Empty values are the detector's."""

    scheme: Choice[Literal["larpix", "burst", "qpix", "continuous"]] | None = None
    """larpix, burst or qpix for pixels; continuous for wires. Default: larpix, or continuous."""
    threshold: PositiveFloat | None = None
    """Discriminator threshold, electrons."""
    threshold_spread: float = Field(default=0.0, ge=0, le=1e6)
    """Gaussian spread of the pixels' thresholds, electrons. Each keeps its offset in every run."""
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
    leak_time: float | None = Field(default=None, gt=0, le=1e9)
    """Time constant with which the front end forgets its charge, µs. Default: it never does."""
    hold_cycles: int | None = Field(default=None, ge=0, le=10_000)
    """Cycles of integration between a crossing and its sample."""
    reset_cycles: int | None = Field(default=None, ge=0, le=10_000)
    """Cycles after a sample in which arriving charge is lost."""
    busy_cycles: int | None = Field(default=None, ge=0, le=10_000)
    """Cycles after a hit in which nothing triggers, the reset included."""
    periodic_reset_cycles: int | None = Field(default=None, ge=0, le=10**9)
    """Cycles from one periodic reset to the next; 0: none."""
    burst_samples: int = Field(default=3, ge=0, le=255)
    """For `burst`: digitisations that follow the first, with no reset between them."""
    burst_cycles: int = Field(default=28, ge=1, le=1000)
    """For `burst`: cycles from one digitisation to the next."""
    quantum: float = Field(default=6250.0, ge=100)
    """For `qpix`: the charge of one timestamp, electrons."""
    gain: PositiveFloat | None = None
    """Gain, mV per 1000 electrons."""
    pedestal: float | None = None
    """Output at zero charge, mV."""
    v_cm: float | None = None
    """Bottom of the ADC's range, mV."""
    v_ref: float | None = None
    """Top of the ADC's range, mV."""
    adc_counts: AdcCounts | None = None
    """Values that the ADC can give: 256 for LArPix v2, 1024 for v3."""
    adc_scale_factor: PositiveFloat | None = None
    """The ADC's values span this many times `v_ref` − `v_cm`."""
    adc_offset: float | None = None
    """The ADC's value at `v_cm` and below, counts."""
    adc_rounding: Choice[Literal["round", "floor"]] = "round"
    """round, as larnd-sim did in 2024, or floor, as its later versions do."""
    thresholds_file: UserPath | list[UserPath] | None = None
    """larnd-sim's .npz of each pixel's threshold, or a list with one per module."""
    gains_file: UserPath | list[UserPath] | None = None
    """larnd-sim's .npz of each pixel's gain, or a list with one per module."""
    pedestals_file: UserPath | list[UserPath] | None = None
    """larnd-sim's .npz of each pixel's pedestal, or a list with one per module."""
    bad_channels_file: UserPath | None = None
    """larnd-sim's JSON of channels whose hits are lost. It needs `detector.layout`."""
    window: tuple[float, float] | None = None
    """Keep only the pixel hits in [from, to), µs on the input's clock. Default: keep all."""
    window_period: PositiveFloat | None = None
    """The window opens again at this interval, µs: 1.2e6 for beam spills. Default: only once."""
    live_fraction: float = Field(default=0.25, gt=0, le=1)
    """A discriminator is live only above this fraction of its threshold, in noiseless charge."""
    live_change: NonNegativeFloat = 10.0
    """A discriminator is live only if its charge moved by more than this in `live_window`, e."""
    live_window: float = Field(default=20.0, gt=0, le=1000)
    """The time within which a pixel's charge must move by `live_change`, µs."""

    @field_validator("leak_time")
    @classmethod
    def _slow(cls, leak_time: float | None, info: ValidationInfo) -> float | None:
        least = least_leak_time(info.data.get("rise_time", 0), info.data.get("clock", 0))
        if leak_time and leak_time < least and not math.isclose(leak_time, least):
            raise ValueError(
                f"must be at least {least:g} µs, which is {_LEAK_RATIO} times the longer of "
                "readout.rise_time and readout.clock"
            )
        return leak_time

    @field_validator("window")
    @classmethod
    def _ordered(cls, window: tuple[float, float] | None) -> tuple[float, float] | None:
        if window and window[0] >= window[1]:
            raise ValueError("must begin before it ends, like [0, 200]")
        return window

    @field_validator("window_period")
    @classmethod
    def _spans_window(cls, period: float | None, info: ValidationInfo) -> float | None:
        window = info.data.get("window")
        if period and window and period < window[1] - window[0]:
            raise ValueError("must be at least as long as readout.window")
        return period
