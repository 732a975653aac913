"""Properties of liquid argon."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import Tensor


DENSITY = 1.38  # g/cm³
IONIZATION_ENERGY = 23.6e-6  # MeV per electron-ion pair
MIP_DEDX = 2.1  # MeV/cm of a minimum-ionising particle; assumed for energy without a length


def mobility[Field: (float, "Tensor")](field: Field, temperature: float) -> Field:
    """Electron mobility in cm²/(kV µs), at `field` kV/cm and `temperature` K.

    The global fit of Li et al., Nucl. Instrum. Meth. A 816 (2016) 160.
    """
    numerator = 551.6 + 7158.3 * field + 4440.43 * field**1.5 + 4.29 * field**2.5
    denominator = 1 + 7158.3 / 551.6 * field + 43.63 * field**2 + 0.2053 * field**3
    return numerator / denominator * (temperature / 89) ** -1.5 * 1e-3


def drift_speed(field: float, temperature: float) -> float:
    """Electron drift speed in cm/µs."""
    return mobility(field, temperature) * field


def field_for(speed: float, temperature: float) -> float:
    """The field, between 0.001 and 10 kV/cm and within 1%, that comes nearest to this speed."""
    fields = (10 ** (step / 200) for step in range(-600, 201))
    return min(fields, key=lambda field: abs(drift_speed(field, temperature) - speed))
