"""The whole simulation in memory, from the modules that the workflow runs."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from tred_stages.convolve.current import Current
from tred_stages.convolve.methods import convolver
from tred_stages.errors import InputError
from tred_stages.formats.segments import SegmentFile
from tred_stages.numerics.runtime import batch_budget, choose_device, fitted
from tred_stages.raster.methods import rasterizer
from tred_stages.readout.continuous import Continuous
from tred_stages.readout.hits import Hits
from tred_stages.readout.schemes import readout
from tred_stages.resolve import resolve
from tred_stages.response.module import Response
from tred_stages.results.frames import REGION, region_table
from tred_stages.results.hits import HIT, SOURCE, hit_table, truth_table
from tred_stages.results.summary import loss_notices, totals
from tred_stages.settings.load import Source, load_settings
from tred_stages.sparse import Blocks
from tred_stages.stages.survey import survey_input
from tred_stages.transport.module import Transport, Transported
from tred_stages.transport.portion import transport_events
from tred_stages.transport.tables import Pieces, Segments
from tred_stages.truth.events import match_hits
from tred_stages.truth.matcher import Matcher

Part = TypeVar("Part", Blocks, Current)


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
        if self.settings.scan:
            raise InputError("scan: only the workflow scans; make one Simulation for each point")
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
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"run takes the path of one file, not a {type(path).__name__}")
        file = SegmentFile(Path(path))
        survey = survey_input(file, 1, self.setup.detector)
        notices = [*self.setup.notices, *(f"{file.path.name}: {text}" for text in survey.notices)]
        export = self.settings.export
        if export.packets or export.report:
            notices.append("export.packets and export.report write files: only the workflow does")
        transport = self.transport(file.stem)
        with torch.inference_mode():
            run = _Run(self, file.stem)
            for portion in survey.portions[0]:
                run.add(transport_events(transport, file.slices(*portion.rows), portion.events))
        summary = totals(run.ledgers)
        summary["notices"] = notices + loss_notices(summary)
        for notice in summary["notices"]:
            warnings.warn(notice, stacklevel=2)
        return Result(
            np.concatenate(run.hits),
            summary,
            np.concatenate(run.truth) if export.truth else None,
            np.concatenate(run.regions) if self.setup.digitiser else None,
        )

    def waveforms(self, segments: Segments, **constants: torch.Tensor | float) -> Blocks:
        """The noiseless electrons induced per tick, differentiable in segments and constants.

        The blocks' axes are event, plane, the electrode on each axis, and tick. `constants`, such
        as `lifetime`, take the place of the `transport` settings of their names.
        """
        if not isinstance(segments, Segments):
            raise InputError("waveforms takes Segments: see read_segments and Segments.of")
        transport = self.transport()
        transport.set_constants(constants)
        groups = transport(segments.to(self.device)).pieces
        ticks = {self.setup.groups[n].grid.tick for n, pieces in enumerate(groups) if len(pieces)}
        if len(ticks) > 1:
            raise InputError("the segments lie in TPCs whose responses differ in tick")
        parts, budget = [], batch_budget(self.settings, self.device)
        for group, pieces in enumerate(groups):
            charge = self.rasterizers[group].stream(pieces, budget)
            currents = self.convolvers[group].stream(charge, budget)
            parts += [current.ticks() for current in currents]
        if not parts:
            return self.convolvers[-1](self.rasterizers[-1](pieces[:0])).ticks()
        return Blocks.cat(parts)


class _Run:
    """The stages after transport for one input, and what they have yielded so far."""

    def __init__(self, simulation: Simulation, stem: str) -> None:
        self._simulation = simulation
        setup, device = simulation.setup, simulation.device
        self._budget = batch_budget(setup.settings, device)
        groups = range(len(setup.groups))
        self._wires = [Continuous(setup, n, stem).to(device) for n in groups if setup.digitiser]
        self._pixels = [readout(setup, n, stem, device) for n in groups if not setup.digitiser]
        self._matchers = [
            Matcher(response, setup.detector.planes, setup.settings).to(device)
            for response in simulation.responses
            if setup.settings.export.truth
        ]
        self.ledgers: list[dict[str, float]] = [{"regions": 0}] if setup.digitiser else []
        self.hits, self.truth = [np.zeros(0, HIT)], [np.zeros(0, SOURCE)]
        self.regions = [np.zeros(0, REGION)]

    def add(self, moved: Transported) -> None:
        """Simulate whole events that come after all earlier ones."""
        self.ledgers.append(moved.ledger)
        (self._read_wires if self._wires else self._read_pixels)(moved.pieces)

    def _read_pixels(self, pieces: list[Pieces]) -> None:
        parts = []
        for group, module in enumerate(self._pixels):
            for current in self._currents(group, pieces[group]):
                for _, (part, counts) in fitted(module.read, current, Current.halves):
                    self.ledgers.append(counts)
                    parts.append(part)
        if not parts:
            return
        hits = Hits.cat(parts)
        if self._matchers:
            sources = match_hits(self._matchers, [[each] for each in pieces], hits, self._budget)
            self.truth.append(truth_table(sources.to_numpy(), sum(map(len, self.hits))))
        self.hits.append(hit_table(hits.to_numpy(), self._simulation.setup.detector))

    def _read_wires(self, pieces: list[Pieces]) -> None:
        tables = [np.zeros(0, REGION)]
        for group, module in enumerate(self._wires):
            for regions, counts in module.stream(self._currents(group, pieces[group])):
                self.ledgers.append(counts)
                tables.append(region_table(regions.to_numpy()))
        table = np.concatenate(tables)
        self.regions.append(table[np.argsort(table["event_id"], kind="stable")])

    def _currents(self, group: int, pieces: Pieces) -> Iterator[Current]:
        simulation = self._simulation

        def counted(name: str, part: Part) -> Part:
            if simulation.setup.collects(group):
                self.ledgers.append({name: float(part.total())})
            return part

        charge = simulation.rasterizers[group].stream(pieces, self._budget)
        charge = (counted("rasterized", blocks) for blocks in charge)
        for current in simulation.convolvers[group].stream(charge, self._budget):
            yield counted("induced", current)
