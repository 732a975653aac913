"""What settings stand for: a detector, its groups of planes, and their responses."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar

from tred_stages.detector.distortion import DistortionMap
from tred_stages.detector.grid import Grid, Group, ResponseSource, Tabulated
from tred_stages.detector.light import LightSystem
from tred_stages.detector.model import Detector, Plane, Point
from tred_stages.files.digests import value_digest
from tred_stages.formats.distortion import read_distortion
from tred_stages.resolve.light import light_system
from tred_stages.settings import Settings


@dataclass(frozen=True)
class Setup(ABC):
    """The detector with the settings' overrides. Pixels and wires each have a subclass."""

    # "pixels" or "wires", which also name the folders of code for that kind alone.
    kind: ClassVar[str]
    table: ClassVar[str]  # what its readout yields
    result_file: ClassVar[str]  # the result file that holds `table`
    readout_code: ClassVar[str]  # the module that prepares its readout's arrays

    settings: Settings
    detector: Detector
    groups: tuple[Group, ...]
    sources: tuple[ResponseSource, ...]  # of each group's response
    collects: tuple[bool, ...]  # whether a group takes the electrons, and so counts in the ledger
    notices: tuple[str, ...]  # what the user should know about how the settings were read

    @abstractmethod
    def readout_recipe(self) -> dict[str, Any]:
        """The values and files that the readout takes from outside its own section."""

    @property
    def modal(self) -> bool:
        """Whether charge is rasterized into the response's modes, and not onto its grid."""
        return False

    @property
    def drift_speeds(self) -> list[float]:
        """The drift speed in each TPC, in cm/µs."""
        return [tpc.medium.speed(self.settings.transport.drift_speed) for tpc in self.detector.tpcs]

    @cached_property
    def distortion(self) -> DistortionMap | None:
        """The map in `transport.distortion_file`."""
        path = self.settings.transport.distortion_file
        return read_distortion(path) if path else None

    @cached_property
    def light(self) -> LightSystem:
        """The light detectors. A detector that has none is refused."""
        return light_system(self.settings, self.detector)

    @property
    def pads(self) -> list[float]:
        """A pad's side over the pitch in each TPC, where there are pads."""
        return [tpc.pad for tpc in self.detector.tpcs]

    @property
    def solved_at(self) -> list[list[float]]:
        """The field and temperature of each solved response. Its grid need not tell them."""
        return [[s.field, s.temperature] for s in self.sources if not isinstance(s, Tabulated)]

    @property
    def geometry(self) -> str:
        """The digest of what gives stored coordinates their meaning: boxes, planes and grids."""
        return self._geometry((tpc.low, tpc.high) for tpc in self.detector.tpcs)

    def fits(self, geometry: str) -> bool:
        """Whether coordinates that were stored with this digest mean the same here."""
        return geometry == self.geometry

    def _geometry(self, boxes: Iterable[tuple[Point, Point]]) -> str:
        tpcs = [
            [*box, tpc.drift, [_described(plane) for plane in tpc.planes]]
            for box, tpc in zip(boxes, self.detector.tpcs, strict=True)
        ]
        return value_digest([tpcs, [asdict(group) for group in self.groups]])


def _described(plane: Plane) -> dict[str, Any]:
    """A plane's fields. Stores of earlier releases have digests of planes without `gaps`."""
    return {name: value for name, value in asdict(plane).items() if name != "gaps" or value}


def grouped(
    responses: Iterable[tuple[Grid, ResponseSource]],
) -> tuple[tuple[Group, ...], tuple[ResponseSource, ...]]:
    """The groups and their sources, from the response of each plane."""
    members: dict[tuple[Grid, ResponseSource], list[int]] = {}
    for number, response in enumerate(responses):
        members.setdefault(response, []).append(number)
    groups = tuple(Group(grid, tuple(planes)) for (grid, _), planes in members.items())
    return groups, tuple(source for _, source in members)
