"""Settings of the continuous readout of wires."""

from __future__ import annotations

from typing import Any

from pydantic import Field, NonNegativeFloat, PositiveFloat, ValidationInfo, field_validator

from tred_stages.settings.base import Section, UserPath


class ContinuousSettings(Section):
    """The amplifiers and ADCs of wires. The defaults are ProtoDUNE-SP's."""

    period: float = Field(default=0.5, ge=0.01, le=10)
    """Time between samples, µs; a whole number of the response's ticks."""
    bits: int = Field(default=12, ge=1, le=16)
    """Resolution of the ADC."""
    v_min: float = 200.0
    """Bottom of the ADC's range, mV."""
    v_max: float = Field(default=1600.0, validate_default=True)
    """Top of the ADC's range, mV."""
    baseline: list[float] = Field(default=[1003.4, 1003.4, 507.7], min_length=3, max_length=3)
    """Output without signal, for the planes U, V and W, mV."""
    gain: PositiveFloat = 14.0
    """Height of the shaped pulse of a sudden charge, mV/fC."""
    post_gain: PositiveFloat = 1.1365
    """A further factor between the amplifier and the ADC."""
    white_noise: list[NonNegativeFloat] = Field(
        default=[550.0, 550.0, 500.0], min_length=3, max_length=3
    )
    """Noise on the planes U, V and W, as the sudden charge whose pulse is as high; electrons."""
    noise_file: UserPath | None = None
    """Wire-Cell noise spectra, in place of `white_noise`. `readout.noise` turns either off."""
    droop: float | None = Field(default=None, ge=10)
    """Time constant of the AC coupling, µs; ProtoDUNE's is 1100. Default: no droop."""
    floor: NonNegativeFloat = 0.1
    """frames.h5 keeps 64 samples of a channel if their noiseless signal exceeds this, counts."""

    @field_validator("baseline", "white_noise", mode="before")
    @classmethod
    def _for_each_plane(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value] * 3

    @field_validator("v_max")
    @classmethod
    def _above_bottom(cls, v_max: float, info: ValidationInfo) -> float:
        if v_max <= info.data.get("v_min", -float("inf")):
            raise ValueError("must be above continuous.v_min")
        return v_max
