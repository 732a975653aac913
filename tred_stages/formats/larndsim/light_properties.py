"""The light entries of larnd-sim's detector properties file, and those of our presets."""

from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from tred_stages.formats.larndsim.schema import Schema, read_checked
from tred_stages.settings.light import DecayTime, Efficiency, Fraction, Gain, Span, Threshold

# One value, or a list that repeats until it covers all channels.
type _Repeated[T] = Annotated[
    tuple[T, ...],
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value]),
    Field(min_length=1),
]
_Step = Annotated[float, Field(ge=1e-3, le=1)]  # µs


class LightProperties(Schema):
    """The entries under larnd-sim's names, with larnd-sim's defaults. Times are in µs."""

    n_op_channel: int | None = Field(default=None, ge=0, le=10**6)
    tpc_to_op_channel: list[list[int]] | None = None
    op_channel_efficiency: _Repeated[Efficiency] = (1.0,)
    enable_lut_smearing: bool = False
    singlet_fraction: Fraction = 0.3
    tau_s: DecayTime = 0.001
    tau_t: DecayTime = 1.53
    light_gain: _Repeated[Gain] = (-2.3,)
    sipm_response_model: int = Field(default=0, ge=0, le=1)  # 0: the damped sine; 1: a file
    light_response_time: _Step = 0.055
    light_oscillation_period: _Step = 0.095
    impulse_model: str | None = None
    impulse_tick_size: _Step = 0.01
    light_det_noise_sample_spacing: _Step = 0.01
    light_trig_mode: int = Field(default=0, ge=0, le=1)  # 0: threshold; 1: beam
    light_trig_threshold: _Repeated[Threshold] | None = None
    op_channel_per_det: int = Field(default=6, ge=1)
    light_trig_window: tuple[Span, Span] = (0.9, 1.66)
    light_digit_sample_spacing: _Step = 0.01
    light_nbit: int = Field(default=10, ge=4, le=16)


_BEAM: dict[str, Any] = {
    "enable_lut_smearing": True,
    "light_gain": -7.0,
    "light_trig_mode": 1,
    "light_det_noise_sample_spacing": 0.016,
    "light_digit_sample_spacing": 0.016,
    "light_trig_window": (1.6, 14.4),
    "light_nbit": 14,
}
_FULL_SCALE = _BEAM | {"light_trig_threshold": (-2000, -4500)}

# larnd-sim's figures. Lists begin with the LCMs, and go on with the ArCLight.
PRESETS: dict[str, dict[str, Any]] = {
    "module0": {
        "n_op_channel": 96,
        "singlet_fraction": 0.375,
        "tau_t": 0.752,
        "op_channel_efficiency": 0.38,
        "light_gain": [-6.0] * 6 + [-55.6] * 6,  # the medians of the live channels
        "light_trig_threshold": (-1500, -9e9),  # The ArCLights never trigger.
    },
    "2x2": _BEAM | {"n_op_channel": 384, "light_trig_threshold": (-4500, -2000)},
    "fsd": _FULL_SCALE | {"n_op_channel": 240, "light_trig_window": (0.96, 8.64)},
    "ndlar": _FULL_SCALE | {"n_op_channel": 8400},
}


def read_light_properties(path: Path) -> LightProperties:
    """The light entries of a properties file."""
    return read_checked(path, LightProperties, "detector properties")


def named_impulse(properties: Path, name: str) -> Path | None:
    """The file that `impulse_model` names, which is relative to the root of larnd-sim's source."""
    places = (folder / name for folder in properties.parents[:3])
    beside = properties.with_name(Path(name).name or "impulse.npy")
    return next((path for path in (*places, beside) if path.is_file()), None)
