"""The whole simulation in memory, from the modules that the workflow runs."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from tred_stages.convolve.current import Current
from tred_stages.convolve.methods import convolver
from tred_stages.formats.segments import SegmentFile
from tred_stages.raster.methods import rasterizer
from tred_stages.readout.continuous import Continuous
from tred_stages.readout.hits import Hits
from tred_stages.readout.schemes import readout
from tred_stages.resolve import resolve
from tred_stages.response.module import Response
from tred_stages.results.frames import REGION, region_table
from tred_stages.results.hits import HIT, SOURCE, hit_table, truth_table
from tred_stages.results.summary import totals
from tred_stages.runtime import batch_budget, choose_device, fitted
from tred_stages.settings.load import Source, load_settings
from tred_stages.sparse import Blocks
from tred_stages.stages.survey import survey_input
from tred_stages.transport.module import Transport
from tred_stages.transport.portion import transport_events
from tred_stages.transport.tables import Pieces, Segments
from tred_stages.truth.events import match_hits
from tred_stages.truth.matcher import Matcher


@dataclass(frozen=True)
class Result:
    """What a simulation yields."""

    hits: NDArray[np.void]  # as in hits.h5; empty for wires
    summary: dict[str, Any]  # the counts, `electrons` and `notices` of summary.json
    truth: NDArray[np.void] | None = None  # as in hits.h5, with `export.truth`
    regions: NDArray[np.void] | None = None  # as in frames.h5, for wires


class Simulation:
    """A detector with its field responses, ready for any number of input files."""

    def __init__(self, *settings: Source) -> None:
        """Each of `settings` is a config file or a mapping, and overlays the ones before it."""
        self.setup = setup = resolve(load_settings(*settings))
        self.settings = setup.settings
        self.device = choose_device(self.settings.device)
        self.responses = [Response(setup, n)(self.device) for n in range(len(setup.groups))]
        self.rasterizers = [
            rasterizer(group.grid, self.settings.rasterize).to(self.device)
            for group in setup.groups
        ]
        self.convolvers = [
            convolver(response, setup.detector.planes, self.settings.convolve)
            for response in self.responses
        ]

    def transport(self, stem: str = "") -> Transport:
        """The transport module, with the random numbers of the input file `stem`."""
        setup, settings = self.setup, self.settings
        module = Transport(setup.detector, setup.groups, settings.transport, settings.seed, stem)
        return module.to(self.device)

    def run(self, path: Path | str) -> Result:
        """Simulate a file of segments."""
        file = SegmentFile(Path(path))
        survey = survey_input(file, 1, self.setup.detector)
        notices = [*self.setup.notices, *(f"{file.path.name}: {text}" for text in survey.notices)]
        for notice in notices:
            warnings.warn(notice, stacklevel=2)
        transport = self.transport(file.stem)
        ledgers: list[dict[str, float]] = []
        tables, truth = [np.zeros(0, HIT)], [np.zeros(0, SOURCE)]
        regions = [np.zeros(0, REGION)]
        with torch.inference_mode():
            for portion in survey.portions[0]:
                moved = transport_events(transport, file.slices(*portion.rows), portion.events)
                ledgers.append(moved.ledger)
                if self.setup.digitiser is not None:
                    regions.append(self._regions(moved.pieces, file.stem, ledgers))
                    continue
                hits = [
                    part
                    for group, pieces in enumerate(moved.pieces)
                    for part in self._hits(group, pieces, file.stem, ledgers)
                ]
                if hits:
                    found = Hits.cat(hits)
                    if self.settings.export.truth:
                        truth.append(self._truth(moved.pieces, found, sum(map(len, tables))))
                    tables.append(hit_table(found.to_numpy(), self.setup.detector))
        summary = totals(ledgers) | {"notices": notices}
        sources = np.concatenate(truth) if self.settings.export.truth else None
        frames = np.concatenate(regions) if self.setup.digitiser else None
        return Result(np.concatenate(tables), summary, sources, frames)

    def waveforms(self, segments: Segments, **constants: torch.Tensor | float) -> Blocks:
        """The noiseless electrons induced per tick, differentiable in segments and constants.

        The blocks' axes are event, plane, the electrode on each axis, and tick. `constants`, such
        as `lifetime`, take the place of the `transport` settings of their names.
        """
        transport = self.transport()
        transport.set_constants(constants)
        parts = []
        for group, pieces in enumerate(transport(segments.to(self.device)).pieces):
            charge = self.rasterizers[group].stream(pieces, self.settings.batch_bytes)
            currents = self.convolvers[group].stream(charge, self.settings.batch_bytes)
            parts += [current.ticks() for current in currents]
        if not parts:
            return self.convolvers[-1](self.rasterizers[-1](pieces[:0])).ticks()
        return Blocks.cat(parts)

    def _truth(self, pieces: list[Pieces], hits: Hits, first_hit: int) -> NDArray[np.void]:
        planes, budget = self.setup.detector.planes, batch_budget(self.settings, self.device)
        matchers = [Matcher(r, planes, self.settings).to(self.device) for r in self.responses]
        sources = match_hits(matchers, [[part] for part in pieces], hits, budget)
        return truth_table(sources.to_numpy(), first_hit)

    def _hits(
        self, group: int, pieces: Pieces, stem: str, ledgers: list[dict[str, float]]
    ) -> Iterator[Hits]:
        module = readout(self.setup, group, stem).to(self.device)
        for current in self._currents(group, pieces, ledgers):
            for _, (hits, counts) in fitted(module.read, current, Current.halves):
                ledgers.append(counts)
                yield hits

    def _regions(
        self, groups: list[Pieces], stem: str, ledgers: list[dict[str, float]]
    ) -> NDArray[np.void]:
        tables = [np.zeros(0, REGION)]
        ledgers.append({"regions": 0})
        for group, pieces in enumerate(groups):
            module = Continuous(self.setup, group, stem).to(self.device)
            for regions, counts in module.stream(self._currents(group, pieces, ledgers)):
                ledgers.append(counts)
                tables.append(region_table(regions.to_numpy()))
        table = np.concatenate(tables)
        return table[np.argsort(table["event_id"], kind="stable")]

    def _currents(
        self, group: int, pieces: Pieces, ledgers: list[dict[str, float]]
    ) -> Iterator[Current]:
        budget = batch_budget(self.settings, self.device)

        def charge() -> Iterator[Blocks]:
            for blocks in self.rasterizers[group].stream(pieces, budget):
                if self.setup.collects(group):
                    ledgers.append({"rasterized": float(blocks.total())})
                yield blocks

        for current in self.convolvers[group].stream(charge(), budget):
            if self.setup.collects(group):
                ledgers.append({"induced": float(current.total())})
            yield current
