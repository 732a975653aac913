"""Settings of the response stage."""

from itertools import pairwise
from typing import Annotated, Literal

from pydantic import Field, PositiveFloat, ValidationInfo, field_validator

from tred_stages.detector.grid import uniform_edges
from tred_stages.detector.model import USUAL_PAD
from tred_stages.settings.base import Choice, Section, UserPath

# One value, or a list that follows the list of files.
PerModule = PositiveFloat | list[PositiveFloat | None] | None
Pad = Annotated[float, Field(ge=0.5, le=1)]


class ResponseSettings(Section):
    """The field response: the current that one drifting electron induces."""

    file: UserPath | list[UserPath] | None = None
    """A .npz or .npy table, or one per module; Wire-Cell's, or one per anode. Default: solved."""
    tick: PerModule = None
    """Time step, µs. Default: the file's, or 0.05; for wires up to one sample. A .npy needs it."""
    plane: PerModule = None
    """Distance from the anode at which the response begins, cm. A .npy file needs it."""
    bin_size: PerModule = None
    """Size of a sub-cell in the file, cm. A .npy file needs it. These three may be lists too."""
    pixels: int = Field(default=5, ge=1, le=25)
    """Width of the solved response, in pixels; odd."""
    reach: int | None = Field(default=None, ge=0)
    """Pixels on each side of the charge that see it, at most. Default: the response's width."""
    wires: int = Field(default=21, ge=1, le=61)
    """Width of the solved response of a wire plane, in wires; odd."""
    shaping: float = Field(default=2.2, ge=0.1, le=10)
    """Shaping time of the wires' amplifiers, which is folded into their response, µs."""
    amplifier: Choice[Literal["cold", "warm"]] = "cold"
    """The wires' pulse: cold, or ICARUS's warm, whose height is 0.49 of `continuous.gain`."""
    ticks: int = Field(default=2000, ge=128, le=20_000)
    """Length of the solved response, in ticks, unless `plane` sets it."""
    sub_cells: int = Field(default=10, ge=2, le=64, multiple_of=2)
    """Grids: sub-cells per pitch of the solved response. Default: 10."""
    edges: list[float] | None = Field(default=None, max_length=65)
    """Edges of unequal sub-cells, in place of `sub_cells`: symmetric, from 0 to 1 of a pitch."""
    modes: int = Field(default=8, ge=2, le=12, multiple_of=2)
    """modal: functions per pitch that describe the response. More are slower, and more exact."""
    pad: Pad | list[Pad | None] | None = None
    """A solved pad's side over the pitch, or one per module. Default: 0.8; 2 mm on v2b tiles."""
    far_field: bool = False
    """Add what charge induces on the pads beyond the table. For pixels only."""
    far_field_floor: PositiveFloat = 10.0
    """Waveforms leave out a pad that has only a far signal, if that stays within ± this, e."""
    tolerance: float = Field(default=1e-4, ge=0, le=0.01)
    """Largest error that compression may cause in one electron's accumulated charge; 0: none.
    modal allows up to ten times as much, since diffusion averages it away."""

    @field_validator("tick", "plane", "bin_size")
    @classmethod
    def _one_per_file(cls, value: PerModule, info: ValidationInfo) -> PerModule:
        files = info.data.get("file")
        if isinstance(value, list) and not (isinstance(files, list) and len(files) == len(value)):
            raise ValueError("must be one number, or one for each in a list of response.file")
        return value

    def changed(self, *names: str) -> list[str]:
        """The settings that differ from their defaults.

        The usual pad counts as no change, because older configs and stores spell it out.
        """
        return [name for name in super().changed(*names) if name != "pad" or self.pad != USUAL_PAD]

    def single(self, name: str) -> float | None:
        """The setting `tick` or `plane` as one value, which it is unless files are listed."""
        return getattr(self, name)

    @field_validator("pixels", "wires")
    @classmethod
    def _odd(cls, width: int) -> int:
        if width % 2 == 0:
            raise ValueError("must be odd, so that one is in the middle")
        return width

    @field_validator("edges")
    @classmethod
    def _symmetric(cls, edges: list[float] | None, info: ValidationInfo) -> list[float] | None:
        if edges is None:
            return None
        if info.data.get("file"):
            raise ValueError("is for solved responses; response.file brings its own sub-cells")
        if len(edges) < 3 or len(edges) % 2 == 0:
            raise ValueError("must bound an even number of sub-cells, as in [0, 0.2, 0.5, 0.8, 1]")
        if edges[0] != 0 or edges[-1] != 1 or any(b - a < 1e-4 for a, b in pairwise(edges)):
            raise ValueError("must rise from 0 to 1, in steps of at least 0.0001")
        if any(abs(a + b - 1) > 1e-6 for a, b in zip(edges, reversed(edges), strict=True)):
            raise ValueError("must be mirror symmetric: with each edge e, also 1 - e")
        return edges

    @property
    def solved_edges(self) -> tuple[float, ...]:
        """The edges of the solved response's sub-cells, as fractions of a pitch."""
        if self.edges is None:
            return uniform_edges(self.sub_cells)
        lower = self.edges[: len(self.edges) // 2]
        return (*lower, 0.5, *(1 - edge for edge in reversed(lower)))
