"""Settings that choose the detector."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from tred_stages.settings.base import Choice, Section, UserPath


class Box(Section):
    """One TPC of a detector that the settings describe."""

    x: tuple[float, float]
    """From, to; cm. Electrons drift along x."""
    y: tuple[float, float]
    """From, to; cm."""
    z: tuple[float, float]
    """From, to; cm."""
    anode: Choice[Literal["low", "high"]] = "low"
    """The x face that holds the pixels."""
    pitch: float | None = Field(default=None, ge=0.01, le=100)
    """In place of the detector's pitch, cm."""


class DetectorSettings(Section):
    """The detector: a preset, larnd-sim's two YAML files, boxes and a pitch, or a wires file."""

    name: Choice[str] = "ndlar"
    """A preset: ndlar, fsd, 2x2, module0, singlecube, protodune-sp, protodune-hd or dune-hd."""
    properties: UserPath | None = None
    """larnd-sim's detector properties file, in place of a preset. It needs `layout`."""
    layout: UserPath | list[UserPath] | None = None
    """larnd-sim's pixel layout file, or a list with one per module. Also a preset's channel map."""
    boxes: list[Box] | None = Field(default=None, min_length=1, max_length=2000)
    """TPCs in place of a preset, each like `{x: [0, 30], y: [-9, 9], z: [0, 18], anode: low}`."""
    pitch: float | None = Field(default=None, ge=0.01, le=100)
    """Pixel pitch of `boxes`, cm."""
    wires: UserPath | None = None
    """A Wire-Cell wires file. Beside a preset with wires, it keeps that preset's electronics."""
    drift_length: float | None = Field(default=None, ge=1, le=10_000)
    """From each face of wires to its cathode, cm. Default: half way to the face opposite."""

    @property
    def layouts(self) -> list[Path]:
        """The layout files: none, one for all modules, or one for each."""
        return [self.layout] if isinstance(self.layout, Path) else self.layout or []
