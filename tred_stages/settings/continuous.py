"""Settings of the continuous readout of wires."""

from typing import Any

from pydantic import Field, NonNegativeFloat, PositiveFloat, ValidationInfo, field_validator

from tred_stages.settings.base import Section, UserPath

# Where the electronics of a preset differ from ProtoDUNE-SP's, as in Wire-Cell's params.jsonnet.
_OF_PRESETS: dict[str, dict[str, float]] = {
    "protodune-hd": {"continuous.period": 0.512, "continuous.bits": 14, "continuous.post_gain": 1},
    "dune-hd": {"continuous.bits": 14},
}
# The settings that a preset may bring. Left empty, each takes the preset's value.
PRESET_ELECTRONICS = ("continuous.period", "continuous.bits", "continuous.post_gain")


class ContinuousSettings(Section):
    """The amplifiers and ADCs of wires. The defaults are ProtoDUNE-SP's."""

    period: float = Field(default=0.5, ge=0.01, le=10)
    """Time between samples, µs; a whole number of ticks. protodune-hd has 0.512."""
    bits: int = Field(default=12, ge=1, le=16)
    """Resolution of the ADC. protodune-hd and dune-hd have 14."""
    v_min: float = 200.0
    """Bottom of the ADC's range, mV."""
    v_max: float = Field(default=1600.0, validate_default=True)
    """Top of the ADC's range, mV."""
    baseline: list[float] = Field(default=[1003.4, 1003.4, 507.7], min_length=3, max_length=3)
    """Output without signal, for the planes U, V and W, mV."""
    gain: PositiveFloat = 14.0
    """Height of the shaped pulse of a sudden charge, mV/fC."""
    post_gain: PositiveFloat = 1.1365
    """A further factor between the amplifier and the ADC. protodune-hd has 1."""
    white_noise: list[NonNegativeFloat] = Field(
        default=[550.0, 550.0, 500.0], min_length=3, max_length=3
    )
    """Noise on the planes U, V and W, as the sudden charge whose pulse is as high; electrons."""
    noise_file: UserPath | None = None
    """Wire-Cell noise spectra, in place of `white_noise`. `readout.noise` turns all noise off."""
    coherent_noise: NonNegativeFloat = 0.0
    """Shaped noise that each group of channels shares, in electrons like `white_noise`."""
    coherent_channels: int = Field(default=32, ge=1, le=10**6)
    """Consecutive channels in a group with coherent noise, unless a file gives the groups."""
    coherent_file: UserPath | list[UserPath] | None = None
    """Wire-Cell's spectra of coherent noise, or a list of files, in place of `coherent_noise`."""
    coherent_groups_file: UserPath | None = None
    """Wire-Cell's list of each group's channels, for spectra that name their group."""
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


def preset_electronics(detector: object) -> dict[str, Any]:
    """The values of PRESET_ELECTRONICS for the `detector.name` given."""
    fields = ContinuousSettings.model_fields
    defaults = {name: fields[name.partition(".")[2]].default for name in PRESET_ELECTRONICS}
    return defaults | _OF_PRESETS.get(str(detector), {})
