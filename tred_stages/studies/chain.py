"""Rasterize and convolve with a simulation's response, by its own settings or by others."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from tred_stages.api import Simulation
from tred_stages.convolve.current import Current
from tred_stages.convolve.methods import convolver
from tred_stages.numerics.runtime import batch_budget, keep_freed_memory
from tred_stages.raster.methods import rasterizer
from tred_stages.settings import Settings
from tred_stages.sparse import Blocks
from tred_stages.transport.tables import Pieces


class Chain:
    """The two stages in memory, with the batches and the allocator that their jobs use."""

    def __init__(
        self, simulation: Simulation, group: int, settings: Settings | None = None
    ) -> None:
        keep_freed_memory()
        settings = settings or simulation.settings
        response = simulation.responses[group]
        self.rasterizer = rasterizer(response.grid, settings.rasterize).to(simulation.device)
        self.convolver = convolver(response, simulation.setup.detector.planes, settings.convolve)
        self.budget = batch_budget(settings, simulation.device)

    def charge(self, pieces: Pieces) -> Iterator[Blocks]:
        """The effective charge."""
        return self.rasterizer.stream(pieces, self.budget)

    def current(self, charge: Iterable[Blocks]) -> Iterator[Current]:
        """What it induces."""
        return self.convolver.stream(charge, self.budget)

    def run(self, pieces: Pieces) -> None:
        """Do both stages' work, and keep nothing."""
        drain(self.current(self.charge(pieces)))

    def signal(self, pieces: Pieces) -> Blocks:
        """The electrons induced in each tick."""
        return Current.cat(list(self.current(self.charge(pieces)))).ticks()


def drain(stream: Iterable[object]) -> None:
    """Make each part of a stream, and let go of it, as a stage does once it is stored."""
    for _ in stream:
        pass
