"""Settings of the response stage."""

from __future__ import annotations

from pydantic import Field, PositiveFloat, field_validator

from tred_stages.settings.base import Section, UserPath


class ResponseSettings(Section):
    """The field response: the current that one drifting electron induces."""

    file: UserPath | list[UserPath] | None = None
    """A .npz or .npy table, or a list with one per module. Default: solved for each pitch."""
    tick: PositiveFloat | None = None
    """Time step, µs. Default: the file's, or 0.05 when solved. A .npy file needs it."""
    plane: PositiveFloat | None = None
    """Distance from the anode at which the response begins, cm. A .npy file needs it."""
    bin_size: PositiveFloat | None = None
    """Size of a sub-cell in the file, cm. A .npy file needs it."""
    pixels: int = Field(default=5, ge=1, le=15)
    """Width of the solved response, in pixels; odd."""
    ticks: int = Field(default=2000, ge=128, le=20_000)
    """Length of the solved response, in ticks, unless `plane` sets it."""
    sub_cells: int = Field(default=10, ge=2, le=64, multiple_of=2)
    """Sub-cells per pitch of the solved response."""
    pad: float = Field(default=0.8, ge=0.5, le=1)
    """Side of the square pad in the solved response, as a fraction of the pitch."""
    tolerance: float = Field(default=1e-4, ge=0, le=0.01)
    """Largest error that compression may cause in one electron's accumulated charge; 0: none."""

    @field_validator("pixels")
    @classmethod
    def _odd(cls, pixels: int) -> int:
        if pixels % 2 == 0:
            raise ValueError("must be odd, so that one pixel is in the middle")
        return pixels
