"""Settings of the transport stage."""

from typing import Annotated, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat

from tred_stages.settings.base import Choice, Section, UserPath

# Where argon is liquid, and the fit of its mobility holds.
DriftField = Annotated[float, Field(ge=0.01, le=10)]  # kV/cm
Temperature = Annotated[float, Field(ge=80, le=150)]  # K


class TransportSettings(Section):
    """From deposited energy to electrons at the anode."""

    field: DriftField | list[DriftField] | None = None
    """Drift field, kV/cm: one value, or a list with one per module. Default: the detector's."""
    temperature: Temperature | list[Temperature] | None = None
    """Temperature of the argon, K: one value, or one per module. Default: the detector's."""
    distortion_file: UserPath | None = None
    """A .npz map of how far a bent field displaces charge, and optionally of that field."""
    recombination: Choice[Literal["birks", "box"]] = "birks"
    """Recombination model: birks, or box (the modified box model)."""
    birks_a: float = Field(default=0.8, gt=0, le=1)
    """Birks' A."""
    birks_k: NonNegativeFloat = 0.0486
    """Birks' k, (kV/cm)(g/cm²)/MeV."""
    box_alpha: float = Field(default=0.93, gt=0, le=1)
    """The box model's alpha."""
    box_beta: PositiveFloat = 0.207
    """The box model's beta, (kV/cm)(g/cm²)/MeV."""
    lifetime: PositiveFloat | None = None
    """Electron lifetime, µs. Default: the detector's."""
    longitudinal_diffusion: NonNegativeFloat | None = None
    """Diffusion constant along the drift, cm²/s. Default: the detector's."""
    transverse_diffusion: NonNegativeFloat | None = None
    """Diffusion constant across the drift, cm²/s. Default: the detector's."""
    drift_speed: float | None = Field(default=None, ge=1e-3, le=10)
    """Drift speed up to the response's plane, cm/µs. Default: from field and temperature."""
    max_piece: float = Field(default=0.5, ge=0.01, le=5)
    """Segments are split into equal pieces no longer than this, cm."""
    skip_pdg: list[int] = [2112]
    """Particles whose rows ionise nothing and are skipped, by PDG code."""
    dune_converter: bool = False
    """Follow DUNE's converter of ROOT files: its dE/dx, which is 0 for points, and its numbers."""
    max_delay: NonNegativeFloat | None = None
    """Skip a file's rows that come over this long after their event's start, µs. Default: none."""
    max_events: int | None = Field(default=None, ge=1)
    """Simulate only this many events of each file, those of the lowest numbers. Default: all."""
    fluctuations: bool = False
    """Draw the electrons that survive recombination and attachment, in place of their mean."""
