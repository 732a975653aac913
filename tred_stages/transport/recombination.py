"""The fraction of electrons that escape recombination, and the constants that a fit may vary.

Each model takes `density`, dE/dx over field and argon density, in MeV/((kV/cm)(g/cm²)).
It is a tensor, or an array for the packet file, whose job imports no torch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tred_stages.detector import argon
from tred_stages.errors import InputError, did_you_mean
from tred_stages.settings.transport import TransportSettings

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


def birks(density: Any, a: Any, k: Any) -> Any:
    """Birks' law, R = A / (1 + k·dEdx/(E·ρ)).

    Amoruso et al. (ICARUS), Nucl. Instrum. Meth. A 523 (2004) 275.
    """
    return a / (1 + k * density)


def modified_box(density: Any, alpha: Any, beta: Any) -> Any:
    """The modified box model, R = ln(α + ξ) / ξ, with ξ = β·dEdx/(E·ρ).

    Acciarri et al. (ArgoNeuT), JINST 8 (2013) P08005.
    """
    xi = (beta * density).clip(min=1e-9)
    log = np.log(alpha + xi) if isinstance(xi, np.ndarray) else (alpha + xi).log()
    return (log / xi).clip(min=0)


# By setting: the model, and the settings that are its constants.
MODELS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "birks": (birks, ("birks_a", "birks_k")),
    "box": (modified_box, ("box_alpha", "box_beta")),
}


def escaping_share(model: str, constants: Any, dedx: Any, field: Any) -> Any:
    """The share R of electrons that escape, at `dedx` MeV/cm and `field` kV/cm.

    The model's constants are the attributes of `constants` that are named as their settings.
    """
    formula, names = MODELS[model]
    density = dedx / (field * argon.DENSITY)
    return formula(density, *(getattr(constants, name) for name in names))


def recombining_dedx(settings: TransportSettings, dedx: Any, start: Any, end: Any) -> Any:
    """The dE/dx at which segments with the ends `start` and `end` [n, 3] recombine.

    A point without a dE/dx has that of a minimum-ionising particle. DUNE's converter leaves it 0,
    at which Birks' law has its maximum, and the box model lets nothing escape.
    """
    if settings.dune_converter:
        return dedx
    unknown = (dedx == 0) & (start == end).all(-1)
    filled = dedx.copy() if isinstance(dedx, np.ndarray) else dedx.clone()
    filled[unknown] = argon.MIP_DEDX
    return filled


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
