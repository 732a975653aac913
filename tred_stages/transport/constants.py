"""The physical constants in which transport is differentiable."""

from __future__ import annotations

from tred_stages.errors import InputError, did_you_mean
from tred_stages.settings.transport import TransportSettings
from tred_stages.transport.recombination import MODELS

_RECOMBINATION_UNIT = "(kV/cm)(g/cm²)/MeV"

# By the name of its setting, each constant's unit.
CONSTANTS = {
    "lifetime": "µs",
    "longitudinal_diffusion": "cm²/s",
    "transverse_diffusion": "cm²/s",
    "drift_speed": "cm/µs",
    "birks_a": "",
    "birks_k": _RECOMBINATION_UNIT,
    "box_alpha": "",
    "box_beta": _RECOMBINATION_UNIT,
}


def check_constant(name: str, settings: TransportSettings) -> None:
    """Refuse a name that is no constant of the model that `settings` choose."""
    if name not in CONSTANTS:
        raise InputError(f"'{name}' is no constant of transport{did_you_mean(name, CONSTANTS)}")
    for model, (_, names) in MODELS.items():
        if name in names and model != settings.recombination:
            raise InputError(
                f"'{name}' belongs to the {model} model, but transport.recombination is "
                f"{settings.recombination}"
            )
