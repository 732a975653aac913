"""The whole simulation in memory, through the chain that the workflow runs."""

import os
import pickle
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from tred_stages.chain import Chain, Ledger
from tred_stages.convolve.current import Current
from tred_stages.convolve.pixels.far_field.module import Origin
from tred_stages.devices import choose_device
from tred_stages.errors import InputError
from tred_stages.formats.census import Census
from tred_stages.formats.segments import SLICE_ROWS, SegmentArrays, SegmentFile, lasts_too_long
from tred_stages.generate.gun import Gun
from tred_stages.generate.tables import segment_columns
from tred_stages.light_chain import LightChain
from tred_stages.resolve import WireSetup, resolve
from tred_stages.resolve.survey import missed, survey_input
from tred_stages.results.frames import Frames, held_frames
from tred_stages.results.hits import HIT
from tred_stages.results.light import Light
from tred_stages.results.pixels.far_field import far_field_notices, left_out
from tred_stages.results.pixels.held import HeldRecord
from tred_stages.results.summary import loss_notices, totals
from tred_stages.settings import Settings
from tred_stages.settings.load import Source, load_settings
from tred_stages.settings.schema import refuse_changes
from tred_stages.sparse import Blocks
from tred_stages.transport.tables import Pieces, Segments

Input = Path | str | Segments

# The settings, and whole sections, that a Simulation's modules are built with.
_BUILT_IN = {"detector", "response", "rasterize", "convolve", "scan", "variations", "device"}
_BUILT_IN |= {"continuous.period"}  # which the response's tick divides
# The settings, and whole sections, that a current has been through.
_BEFORE_READOUT = _BUILT_IN | {"transport"}


@dataclass(frozen=True)
class Result:
    """What a simulation yields."""

    hits: NDArray[np.void]  # as in hits.h5; empty for wires
    summary: dict[str, Any]  # the counts, `electrons`, `drift_speeds` and `notices` of summary.json
    truth: NDArray[np.void] | None = None  # as in hits.h5 or frames.h5, with `export.truth`
    regions: NDArray[np.void] | None = None  # as in frames.h5, for wires
    light: Light | None = None  # as in light.h5, with `light.enabled`
    _record: HeldRecord | None = field(default=None, repr=False, compare=False)
    _frames: Frames | None = field(default=None, repr=False, compare=False)  # for `read_frame`

    def points(self, *settings: Source) -> NDArray[np.void]:
        """A calibrated point for each hit, as `read_points` gives them.

        `settings` are what the analyst assumes; by default, those of the run.
        """
        if self._record is None:
            raise InputError("points are made of the hits that a Simulation of pixels gives")
        return self._record.points(self.hits, *settings)


@dataclass(frozen=True, repr=False)
class _Induced:
    """An input's noiseless current, with all that a readout needs to know of its making."""

    settings: Settings
    stem: str
    notices: list[str]  # about the input
    ledger: Ledger  # whole once `portions` has been gone through
    portions: Iterable[tuple[list[Pieces], list[Iterable[Current]]]]  # of whole events, by group
    slices: Callable[[], Iterable[SegmentArrays]]  # gives the input's rows anew


def read_segments(path: Path | str) -> Segments:
    """All rows of an input file, on the CPU."""
    return Segments.cat([Segments.from_numpy(s, "cpu") for s in SegmentFile(Path(path)).slices()])


class Simulation:
    """A detector with its field responses, ready for any number of inputs."""

    def __init__(self, *settings: Source) -> None:
        """Each of `settings` is a config file or a mapping, and overlays the ones before it."""
        self.setup = resolve(load_settings(*settings))
        self.settings = self.setup.settings
        _refuse_points(self.settings)
        self.device = choose_device(self.settings.device)
        self._take(Chain.of(self.setup, self.device))

    def __getstate__(self) -> dict[str, Any]:
        """What a copy, such as a spawned worker's, is built from: the setup and the responses.

        Torch would move the tensors that it sends to a worker into shared memory, and free the
        memory that this process's compiled kernels still read. So the responses travel as bytes.
        """
        rebuilt = ("chain", "transport", "rasterizers", "convolvers")
        state = {name: value for name, value in vars(self).items() if name not in rebuilt}
        return state | {"responses": pickle.dumps(self.responses)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        responses = pickle.loads(state["responses"])
        self._take(Chain.of(self.setup, self.device, responses.__getitem__))

    def _take(self, chain: Chain) -> None:
        """Build the modules of `chain`, and make them this simulation's."""
        self.chain, self.transport, branches = chain, chain.transport, chain.branches
        self.responses = [branch.response for branch in branches]
        self.rasterizers = [branch.rasterizer for branch in branches]
        self.convolvers = [branch.convolver for branch in branches]

    def generate(
        self,
        kind: str,
        events: int = 1,
        energy: ArrayLike | None = None,
        at: ArrayLike | None = None,
        direction: ArrayLike | None = None,
        seed: int | None = None,
    ) -> Segments:
        """Events of one particle each, as `tred-stages generate` makes them; on the CPU.

        `kind` is muon, pion, proton, electron, cosmics or ar39. `energy` is kinetic, in MeV: one
        value or (low, high). `at`, in cm, and `direction` are random unless given. `seed` is by
        default the setting.
        """
        gun = Gun(self.setup.detector, kind, events, energy, at, direction)
        batches = gun.batches(self.settings.seed if seed is None else seed)
        columns = segment_columns(np.concatenate([batch.segments for batch in batches]))
        for notice in gun.notices:
            warnings.warn(notice, stacklevel=2)
        return Segments.from_numpy(columns, "cpu")

    def run(
        self, source: Input | None = None, *settings: Source, path: Input | None = None
    ) -> Result:
        """Simulate a file of segments, or `Segments`. `path` is another name for `source`.

        `settings` hold for this call alone: a seed, the readout, or constants of transport.
        """
        chain = self._chain_with(settings) if settings else self.chain
        source = path if source is None else source
        return _result(chain, self._induced(source, chain, skipping=True))

    def current(self, source: Input) -> _Induced:
        """The noiseless current of a file or of `Segments`, held in memory for `read_out`."""
        induced = self._induced(source, self.chain)
        with torch.inference_mode():
            held: Any = [(pieces, list(map(list, streams))) for pieces, streams in induced.portions]
        return replace(induced, portions=held, slices=list(induced.slices()).copy)

    def read_out(self, current: _Induced, *settings: Source) -> Result:
        """What `run` would give with these other settings of the readout, or another seed."""
        if not isinstance(current, _Induced):
            raise InputError("read_out takes what Simulation.current gives")
        wanted = load_settings(self.settings, *settings)
        seeded = {"seed"} if current.settings.transport.fluctuations else set()
        made_with = current.settings.model_dump(mode="json")
        refuse_changes(made_with, wanted, _BEFORE_READOUT | seeded, "the current")
        return _result(self.chain.sharing(resolve(wanted)), current)

    def waveforms(self, segments: Segments, **constants: torch.Tensor | float) -> Blocks:
        """The noiseless electrons induced per tick, differentiable in segments and constants.

        The blocks' axes are event, plane, the electrode on each axis, and tick. `constants`, such
        as `lifetime`, take the place of the `transport` settings of their names.
        """
        if not isinstance(segments, Segments):
            raise InputError("waveforms takes Segments: see read_segments and Segments.of")
        transport = self.transport()
        transport.set_constants(constants)
        pairs = list(
            zip(
                self.chain.in_torch.branches,
                transport(segments.to(self.device)).pieces,
                strict=True,
            )
        )
        pairs = [(branch, pieces) for branch, pieces in pairs if len(pieces)] or pairs[:1]
        if len({branch.grid.tick for branch, _ in pairs}) > 1:
            raise InputError("the segments lie in TPCs whose responses differ in tick")
        return Blocks.cat(
            [branch.signal(pieces, transport.drift_speed) for branch, pieces in pairs]
        )

    def photoelectrons(self, segments: Segments, **constants: torch.Tensor | float) -> torch.Tensor:
        """The mean photoelectrons [event, channel], differentiable in segments and constants.

        Events are in ascending order. `constants` are as in `waveforms`.
        """
        if not isinstance(segments, Segments):
            raise InputError("photoelectrons takes Segments: see read_segments and Segments.of")
        return LightChain(self.setup, self.device).photoelectrons(segments, constants)

    def _chain_with(self, sources: Iterable[Source]) -> Chain:
        """The chain of other settings, if this simulation's responses serve for them."""
        wanted = load_settings(self.settings, *sources)
        _refuse_points(wanted)
        own = self.settings.model_dump(mode="json")
        refuse_changes(own, wanted, _BUILT_IN, "this Simulation", "make another one")
        setup = resolve(wanted)
        if (setup.groups, setup.solved_at) != (self.setup.groups, self.setup.solved_at):
            shaping = {f"transport.{name}" for name in ("field", "temperature", "drift_speed")}
            refuse_changes(own, wanted, shaping, "the response", "make another Simulation")
        chain = self.chain.sharing(setup)
        for new, old in zip(chain.branches, self.chain.branches, strict=True):
            new.rasterizer, new.convolver = old.rasterizer, old.convolver  # slow to build
        return chain

    def _induced(self, source: Input | None, chain: Chain, skipping: bool = False) -> _Induced:
        """The current of a file or of `Segments`, as a stream that is computed while it is read.

        With `skipping`, it may lack the pads that the readout of `chain` would pass over.
        """
        ledger, settings, detector = Ledger(), chain.settings, chain.setup.detector
        every_slice: Callable[[], Iterable[SegmentArrays]]
        parts: list[tuple[Iterable[SegmentArrays], tuple[int, int]]]
        if isinstance(source, Segments):
            stem, slices, census = "", _slices(source, settings), Census()
            for arrays in slices:
                census.add(arrays)
            notices = missed(census.points(), detector, fixed_units=False)
            notices += census.dedx_notices(self.settings.transport.dune_converter)
            if census.skipped:
                notices.append(
                    f"{census.skipped:,} of {census.rows:,} rows are skipped, "
                    "as marked, or for an absurd duration"
                )
            unused = settings.transport.changed("max_events", "max_delay")
            notices += [f"transport.{name} is for files, not for Segments" for name in unused]
            parts = [(slices, (int(census.events[0]), int(census.events[-1])))] if slices else []
            every_slice = slices.copy
        elif isinstance(source, str | os.PathLike):
            file = SegmentFile(Path(source)).selected(settings)
            stem, survey = file.stem, survey_input(file, 1, detector)
            notices = [f"{file.path.name}: {text}" for text in survey.notices]
            parts = [(file.slices(*each.rows), each.events) for each in survey.portions[0]]
            every_slice = file.slices
        else:
            raise InputError(
                f"give the path of one file, or Segments, not a {type(source).__name__}"
            )

        def portions() -> Iterator[tuple[list[Pieces], list[Iterable[Current]]]]:
            for rows, events in parts:
                pieces = chain.pieces(rows, events, stem, ledger)
                currents: list[Iterable[Current]] = []
                for branch, own in zip(chain.branches, pieces, strict=True):
                    branch.left_out([own], ledger)
                    floor = chain.floor(branch.number) if skipping else None
                    currents.append(branch.induced(own, ledger, floor))
                yield pieces, currents

        return _Induced(settings, stem, notices, ledger, portions(), every_slice)


def _refuse_points(settings: Settings) -> None:
    """Refuse a scan and variations, since a `Result` holds only one point."""
    if settings.scan:
        raise InputError("scan: only the workflow scans; make one Simulation for each point")
    if settings.variations:
        raise InputError("variations: only the workflow runs them; give `run` each change")


def _slices(segments: Segments, settings: Settings) -> list[SegmentArrays]:
    """`Segments` in slices, as a file gives them.

    Truth needs unique rows, so repeats are renumbered.
    """
    arrays = segments.to_numpy() | {"stated_length": np.full(len(segments), np.nan)}
    if (slow := lasts_too_long(arrays)).any():
        simulated = ~np.isin(arrays["pdg"], settings.transport.skip_pdg)
        arrays["skipped"] = arrays["skipped"] | (slow & simulated)
    if len(np.unique(arrays["row"])) < len(segments):
        arrays["row"] = np.arange(len(segments))
    starts = range(0, len(segments), SLICE_ROWS)
    return [{name: rows[n : n + SLICE_ROWS] for name, rows in arrays.items()} for n in starts]


def _result(chain: Chain, induced: _Induced) -> Result:
    ledger, export = Ledger({chain.setup.table: 0}), chain.settings.export

    def read(pieces: list[Pieces], currents: list[Iterable[Current]]) -> Iterator[Any]:
        for branch in chain.branches:
            origin = Origin([pieces[branch.number]])
            yield from branch.read(currents[branch.number], induced.stem, ledger, origin)

    with torch.inference_mode():
        tables = chain.tables(
            (pieces, list(read(pieces, each))) for pieces, each in induced.portions
        )
    summary, notices = totals([induced.ledger, ledger]), [*chain.setup.notices, *induced.notices]
    if export.packets or export.report:
        notices.append("export.packets and export.report write files: only the workflow does")
    summary |= left_out([induced.ledger], chain.setup)
    summary["drift_speeds"] = chain.setup.drift_speeds
    summary["notices"] = notices + far_field_notices(summary) + loss_notices(summary)
    for notice in summary["notices"]:
        warnings.warn(notice, stacklevel=3)
    frames = None
    if isinstance(chain.setup, WireSetup):
        frames = held_frames(tables, induced.slices(), chain.setup, induced.stem)
    record = HeldRecord.of(chain.setup, tables, induced.slices) if "hits" in tables else None
    light = None
    if chain.settings.light.enabled:
        light = LightChain(chain.setup, chain.device, induced.stem).whole(induced.slices)
    hits = tables.pop("hits", np.zeros(0, HIT))
    return Result(hits, summary, **tables, light=light, _record=record, _frames=frames)
