"""The fraction of ionisation electrons that escape recombination.

Each model takes `density`, dE/dx over field and argon density, in MeV/((kV/cm)(g/cm²)).
"""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor


def birks(density: Tensor, a: Tensor, k: Tensor) -> Tensor:
    """Amoruso et al. (ICARUS), Nucl. Instrum. Meth. A 523 (2004) 275."""
    return a / (1 + k * density)


def modified_box(density: Tensor, alpha: Tensor, beta: Tensor) -> Tensor:
    """Acciarri et al. (ArgoNeuT), JINST 8 (2013) P08005."""
    xi = (beta * density).clamp(min=1e-9)
    return ((alpha + xi).log() / xi).clamp(min=0)


# By setting: the model, and the settings that are its constants.
MODELS: dict[str, tuple[Callable[..., Tensor], tuple[str, ...]]] = {
    "birks": (birks, ("birks_a", "birks_k")),
    "box": (modified_box, ("box_alpha", "box_beta")),
}
