"""The one place that builds the physics modules and joins their streams.

Stage scripts, the Python API, studies and fits each drive a part of it. A module is built when it
is first used, so a stage pays only for its own.
"""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from tred_stages.convolve.base import Convolver, Floor
from tred_stages.convolve.current import Current
from tred_stages.convolve.methods import convolver
from tred_stages.convolve.pixels.compiled_convolver import CompiledConvolver
from tred_stages.convolve.pixels.far_field.anode import Anode
from tred_stages.convolve.pixels.far_field.estimate import estimate
from tred_stages.convolve.pixels.far_field.module import FarField, Origin
from tred_stages.convolve.wires.compiled_convolver import wire_convolver
from tred_stages.devices import batch_budget
from tred_stages.formats.segments import SegmentArrays
from tred_stages.raster.base import Rasterizer
from tred_stages.raster.methods import rasterizer
from tred_stages.raster.pixels.compiled_rasterizer import CompiledRasterizer
from tred_stages.raster.wires.compiled_rasterizer import wire_rasterizer
from tred_stages.readout.pixels.base import PixelReadout
from tred_stages.readout.pixels.hits import Hits
from tred_stages.readout.pixels.schemes import SCHEMES
from tred_stages.readout.pixels.truth.compiled_matcher import CompiledMatcher
from tred_stages.readout.pixels.truth.far_field import WithFarField
from tred_stages.readout.pixels.truth.matcher import Matcher
from tred_stages.readout.pixels.truth.sources import Matching, Sources, match_hits
from tred_stages.readout.pixels.truth.torch_matcher import TorchMatcher
from tred_stages.readout.wires.continuous import Continuous, Regions
from tred_stages.readout.wires.truth.arrivals import Arrivals, TrueCharge
from tred_stages.resolve import PixelSetup, Setup, WireSetup
from tred_stages.response.field_response import FieldResponse
from tred_stages.response.pixels.module import PixelResponse
from tred_stages.response.wires.module import WireResponse
from tred_stages.results.frames import TRUTH, joined, region_type
from tred_stages.results.hits import HIT, SOURCE, hit_table, truth_table
from tred_stages.results.pixels.far_field import record
from tred_stages.settings import Settings
from tred_stages.sparse import Blocks
from tred_stages.transport.module import Transport, Transported
from tred_stages.transport.tables import Pieces, Segments

Ledger = Counter[str]  # where the electrons went, and other totals
Tables = dict[str, NDArray[np.void]]  # by their names in a result file
# Whole events, after all earlier ones: each group's pieces, and what the readout made of them.
Portions = Iterable[tuple[list[Pieces], list[Any]]]
Readings = Iterator[tuple[Hits | Regions, Mapping[str, float]]]  # each with its ledger


class Chain(ABC):
    """Transport, and then a branch for each group of planes."""

    # What pixels and wires each bring.
    response_module: type[PixelResponse | WireResponse]
    rasterizer_for: Callable[..., Rasterizer]
    convolver_for: Callable[..., Convolver]

    compiled = True  # whether its rasterizers and convolvers may use compiled kernels

    def __init__(
        self, setup: Setup, device: torch.device, responses: Callable[[int], FieldResponse] | None
    ) -> None:
        self.setup, self.settings, self.device = setup, setup.settings, device
        self.response_of = responses or self.solved
        self.branches = [Branch(self, number) for number in range(len(setup.groups))]
        # Building these modules takes longer than simulating a short track with them.
        self._transport = lru_cache(1)(self.transport)
        self._readout: Callable[[int, str], Any] = lru_cache(2 * len(self.branches))(self.readout)

    @staticmethod
    def of(
        setup: Setup, device: torch.device, responses: Callable[[int], FieldResponse] | None = None
    ) -> Chain:
        """The chain of a setup. It makes each group's response, unless `responses` gives them."""
        return (WireChain if isinstance(setup, WireSetup) else PixelChain)(setup, device, responses)

    def sharing(self, setup: Setup) -> Chain:
        """The chain of another setup, which reuses this chain's responses."""
        return self.of(setup, self.device, lambda number: self.branches[number].response)

    @cached_property
    def in_torch(self) -> Chain:
        """This chain without compiled kernels, so that derivatives do not change a signal."""
        other = self.sharing(self.setup)
        other.compiled = False
        return other

    @property
    def budget(self) -> int:
        """The working memory of one batch, in bytes."""
        return batch_budget(self.settings, self.device)

    def transport(self, stem: str = "") -> Transport:
        """The transport module, with the random numbers of the input file `stem`."""
        setup, settings = self.setup, self.settings
        module = Transport(
            setup.detector, setup.groups, settings.transport, settings.seed, stem, setup.distortion
        )
        return module.to(self.device)

    def pieces(
        self, slices: Iterable[SegmentArrays], events: tuple[int, int], stem: str, ledger: Ledger
    ) -> list[Pieces]:
        """Each group's pieces of the events from `events[0]` to `events[1]`, sorted by event."""
        transport = self._transport(stem)
        parts, seen = [], []
        for arrays in slices:
            segments = Segments.from_numpy(arrays, self.device)
            segments = segments.where((segments.event >= events[0]) & (segments.event <= events[1]))
            moved: Transported = transport(segments)
            ledger.update(moved.ledger)
            parts.append(moved.pieces)
            seen.append(segments.event.unique())
        ledger.update(events=len(torch.cat(seen).unique()))
        groups = map(Pieces.cat, zip(*parts, strict=True))
        return [
            each if (each.event.diff() >= 0).all() else each[each.event.argsort(stable=True)]
            for each in groups
        ]

    def anodes(self, group: int, speeds: torch.Tensor | None = None) -> dict[int, Anode]:
        """A group's planes that have a far field. `speeds` replace those of the TPCs' drifts."""
        return {}

    def floor(self, group: int) -> Floor | None:
        """The charge that a pad of this group must pass for the readout to see it, if any."""
        return None

    def far_field(self, group: int, anodes: dict[int, Anode] | None = None) -> FarField:
        """The module for what lies beyond the table, on a group's anodes or on given ones."""
        dtype = getattr(torch, self.settings.convolve.precision)
        return FarField(anodes or self.anodes(group), dtype, self.budget)

    def read(
        self, group: int, currents: Iterable[Current], stem: str, origin: Origin | None
    ) -> Readings:
        """A group's current through its readout."""
        return self.readout(group, stem).stream(currents)

    @abstractmethod
    def readout(self, group: int, stem: str) -> PixelReadout | Continuous:
        """A group's readout module, with the noise of the input file `stem`."""

    @abstractmethod
    def tables(self, portions: Portions) -> Tables:
        """The tables that a result file would hold, by their names there."""

    def solved(self, group: int) -> FieldResponse:
        """A group's response, made anew."""
        grid, source = self.setup.groups[group].grid, self.setup.sources[group]
        module = self.response_module(grid, source, self.settings.response)
        return module(self.device, modal=True) if self.setup.modal else module(self.device)


class Branch:
    """One group of planes, from its pieces to its readout. A given `ledger` is kept up to date."""

    def __init__(self, chain: Chain, number: int) -> None:
        self.chain, self.number, self.grid = chain, number, chain.setup.groups[number].grid

    @cached_property
    def response(self) -> FieldResponse:
        """The group's field response: what one electron induces."""
        given = self.chain.response_of(self.number)
        # A response that was made for another method of rasterize does not serve.
        suits = (given.modes is not None) == self.chain.setup.modal
        return given if suits else self.chain.solved(self.number)

    @cached_property
    def shapes(self) -> torch.Tensor | None:
        """The shapes of the response's modes, if charge is given in those."""
        return self.response.shapes if self.chain.setup.modal else None

    @cached_property
    def rasterizer(self) -> Rasterizer:
        """The module that `charge` streams through."""
        chain = self.chain
        modes = [self.shapes] if chain.setup.modal else []
        module = chain.rasterizer_for(self.grid, chain.settings.rasterize, *modes)
        module.compiled = chain.compiled
        return module.to(chain.device)

    @cached_property
    def convolver(self) -> Convolver:
        """The module that `current` streams through."""
        setup = self.chain.setup
        module = self.chain.convolver_for(
            self.response, setup.detector.planes, setup.settings.convolve
        )
        module.compiled = self.chain.compiled
        return module

    def using(self, settings: Settings) -> Branch:
        """This group with its response, but with other settings of rasterize and convolve."""
        other = self.chain.sharing(replace(self.chain.setup, settings=settings))
        branch = other.branches[self.number]
        _ = branch.rasterizer, branch.convolver  # now, so that no timing includes their making
        return branch

    def charge(
        self,
        pieces: Pieces,
        ledger: Ledger | None = None,
        advance: Callable[[int], None] | None = None,
    ) -> Iterator[Blocks]:
        """The effective charge of whole events. `advance` is told how many more pieces are done."""
        stream = self.rasterizer.stream(pieces, self.chain.budget, advance)
        return self._counted(stream, "rasterized", ledger)

    def current(
        self, charge: Iterable[Blocks], ledger: Ledger | None = None, floor: Floor | None = None
    ) -> Iterator[Current]:
        """The current that `charge` induces, in parts that hold whole electrodes.

        With a `floor` from `Chain.floor`, it may lack the pads that the readout would pass over.
        """
        stream = self.convolver.stream(charge, self.chain.budget, floor)
        return self._counted(stream, "induced", ledger)

    def induced(
        self, pieces: Pieces, ledger: Ledger | None = None, floor: Floor | None = None
    ) -> Iterator[Current]:
        """The current that `pieces` induce: `charge`, and then `current`.

        This is the paper's Eq. `iqsum`, `I(x_p, t) = Σ_g Q_eff(r_g, t_g) I(r_g, t_g; x_p, t)`: the
        integral of Eq. `greenfunction` as a sum over grid points g.
        """
        return self.current(self.charge(pieces, ledger), ledger, floor)

    def left_out(self, pieces: Iterable[Pieces], ledger: Ledger) -> None:
        """If the far field is off, note how large it may be."""
        chain = self.chain
        if not chain.settings.response.far_field and (anodes := chain.anodes(self.number)):
            for part in filter(len, pieces):
                record(ledger, *estimate(part, anodes))

    def signal(self, pieces: Pieces, speeds: torch.Tensor | None = None) -> Blocks:
        """The electrons that `pieces` induce in each tick, with any far field."""
        currents, response = self.induced(pieces), self.chain.settings.response
        if response.far_field:
            field = self.chain.far_field(self.number, self.chain.anodes(self.number, speeds))
            currents = field.for_waveforms(currents, [pieces], response.far_field_floor)
        parts = [current.ticks() for current in currents]
        return Blocks.cat(parts) if parts else self.convolver(self.rasterizer(pieces[:0])).ticks()

    def read(
        self, currents: Iterable[Current], stem: str, ledger: Ledger, origin: Origin | None = None
    ) -> Iterator[Hits | Regions]:
        """What the readout makes of a current, with the noise of the input file `stem`."""
        for part, counts in self.chain.read(self.number, currents, stem, origin):
            ledger.update(counts)
            yield part

    def _counted[Part: (Blocks, Current)](
        self, stream: Iterator[Part], name: str, ledger: Ledger | None
    ) -> Iterator[Part]:
        for part in stream:
            if ledger is not None and self.chain.setup.collects[self.number]:
                ledger.update({name: float(part.total())})
            yield part


class PixelChain(Chain):
    """The chain of a detector with pixels, which ends in hits and their truth."""

    setup: PixelSetup
    response_module = PixelResponse
    rasterizer_for = staticmethod(rasterizer)

    def convolver_for(self, *arguments: Any) -> Convolver:
        """The convolver that the settings choose, which stays within the response's tolerance."""
        return convolver(*arguments, tolerance=self.settings.response.tolerance)  # type: ignore[misc]

    def floor(self, group: int) -> Floor | None:
        """The readout's live floor, unless the far field may yet lift a pad above it."""
        return None if self.settings.response.far_field else self._kept_readout(group, "").floor

    def readout(self, group: int, stem: str) -> PixelReadout:
        """The readout of the scheme that the settings choose."""
        setup, settings = self.setup, self.settings
        module = SCHEMES[setup.scheme](
            setup.detector,
            self.branches[group].grid.tick,
            settings.readout,
            settings.seed,
            stem,
            files=setup.files,
            batch_bytes=self.budget,
        )
        return module.to(self.device)

    def _kept_readout(self, group: int, stem: str) -> PixelReadout:
        readout: PixelReadout = self._readout(group, stem)
        readout.batch_bytes = self.budget  # On a card, it follows what is free now.
        return readout

    def anodes(self, group: int, speeds: torch.Tensor | None = None) -> dict[int, Anode]:
        """All planes of a group, since every pad has a far field."""
        setup, branch = self.setup, self.branches[group]
        tpcs, reach = setup.detector.tpcs, branch.response.reach
        speed = setup.drift_speeds if speeds is None else speeds
        return {
            plane: Anode.of(tpcs[plane], branch.grid, reach, setup.pads[plane], speed[plane])
            for plane in setup.groups[group].planes
        }

    def read(
        self, group: int, currents: Iterable[Current], stem: str, origin: Origin | None
    ) -> Readings:
        """Read out a current, with the far field of its `origin` if the settings ask for it."""
        readout = self._kept_readout(group, stem)
        if origin and self.settings.response.far_field:
            field = self.far_field(group, origin.anodes())
            currents = field.for_readout(currents, origin.pieces, readout.floor)
        for hits, ledger in readout.stream(currents):
            yield hits, ledger | {"tipped_hits": int(hits.tipped.sum())}

    def truth(self, pieces: Sequence[Iterable[Pieces]], hits: Hits) -> Iterator[Sources]:
        """The segments that made `hits`, among each group's slices of whole events."""
        matchers: Sequence[Matching] = self._matchers
        if self.settings.response.far_field:
            readout = self.settings.readout
            matchers = [WithFarField(m, self.far_field(n), readout) for n, m in enumerate(matchers)]
        return match_hits(matchers, pieces, hits, self.budget)

    def tables(self, portions: Portions) -> Tables:
        """The table `hits`, and `truth` if the settings ask for it."""
        hits, truth = [np.zeros(0, HIT)], [np.zeros(0, SOURCE)]
        for pieces, parts in portions:
            found = Hits.cat([Hits.empty(self.device), *parts])
            if self.settings.export.truth and len(found):
                for sources in self.truth([[each] for each in pieces], found):
                    truth.append(truth_table(sources.to_numpy(), sum(map(len, hits))))
            hits.append(hit_table(found.to_numpy(), self.setup.detector))
        asked = {"truth": np.concatenate(truth)} if self.settings.export.truth else {}
        return {"hits": np.concatenate(hits), **asked}

    @cached_property
    def _matchers(self) -> list[Matcher]:
        return [self._matcher(branch) for branch in self.branches]

    def _matcher(self, branch: Branch) -> Matcher:
        """The compiled matcher where the kernels serve the rest of the branch, or else torch's."""
        planes, settings = self.setup.detector.planes, self.settings
        on_cpu = self.compiled and self.device.type == "cpu"
        if on_cpu and isinstance(branch.rasterizer, CompiledRasterizer):
            convolver = branch.convolver
            if isinstance(convolver, CompiledConvolver):
                return CompiledMatcher(
                    branch.rasterizer, convolver.tables, planes, settings.readout
                )
        module = TorchMatcher(branch.response, planes, settings.rasterize, settings.readout)
        return module.to(self.device)


class WireChain(Chain):
    """The chain of a detector with wires, which ends in regions of samples."""

    setup: WireSetup
    response_module = WireResponse
    rasterizer_for, convolver_for = staticmethod(wire_rasterizer), staticmethod(wire_convolver)

    def readout(self, group: int, stem: str) -> Continuous:
        """The continuous readout of a group's wires."""
        setup, settings = self.setup, self.settings
        module = Continuous(
            setup.detector.wiring,
            setup.digitiser,
            self.branches[group].grid.tick,
            setup.collects[group],
            settings.continuous,
            settings.seed,
            stem,
        )
        return module.to(self.device)

    def true_charge(self, group: int, pieces: Pieces) -> Iterator[TrueCharge]:
        """What a group's pieces of whole events bring to each channel and sample."""
        return self._arrivals[group].stream(pieces, self.budget)

    def tables(self, portions: Portions) -> Tables:
        """The table `regions`, and `truth` if the settings ask for it."""
        regions, truth, wanted = [], [], self.settings.export.truth
        for pieces, parts in portions:
            regions += [part.to_numpy() for part in parts]
            for group, own in enumerate(pieces if wanted else []):
                truth += [part.to_numpy() for part in self.true_charge(group, own)]
        asked = {"truth": joined(truth, TRUTH)} if wanted else {}
        return {"regions": joined(regions, region_type(self.setup.digitiser)), **asked}

    @cached_property
    def _arrivals(self) -> list[Arrivals]:
        setup, wiring = self.setup, self.setup.detector.wiring
        speeds = np.array(setup.drift_speeds)[list(setup.detector.plane_tpcs)].tolist()
        period = setup.digitiser.period
        return [Arrivals(wiring, b.grid, speeds, period).to(self.device) for b in self.branches]
