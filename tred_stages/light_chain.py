"""The light's modules, joined: from segments to the arrays of `light.h5`.

It stands beside `chain.py`, so that no code of the light is in a key of the charge.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np
import torch
from torch import Tensor

from tred_stages.chain import Chain
from tred_stages.formats.segments import SegmentArrays
from tred_stages.formats.selection import Events, event_clock
from tred_stages.light.by_segment import by_segment
from tred_stages.light.detectors import LightDetectors, Record
from tred_stages.light.emission import Emitters, emitters
from tred_stages.resolve import Setup
from tred_stages.results.light import Light, Part, gathered
from tred_stages.transport.module import Transport
from tred_stages.transport.tables import Segments


class LightChain:
    """The light of a setup, with the random numbers of the input file `stem`."""

    def __init__(self, setup: Setup, device: torch.device, stem: str = "") -> None:
        settings = self.settings = setup.settings
        self.system, self.device = setup.light, device
        self.transport: Transport = Chain.of(setup, device).transport(stem)
        self.detectors = LightDetectors(
            self.system, settings.light.noise, settings.seed, stem, device
        )

    def stream(
        self, slices: Iterable[SegmentArrays], bounds: tuple[int, int], every: Events
    ) -> Iterator[Part]:
        """The light of the events from `bounds[0]` to `bounds[1]`, in ascending order.

        `every` holds all events of the input, which tell whether they are spills, and when.
        """
        parts = []
        for arrays in slices:
            segments = Segments.from_numpy(arrays, self.device)
            segments = segments[(segments.event >= bounds[0]) & (segments.event <= bounds[1])]
            parts.append(emitters(self.transport.ionization(segments)))
        spills = every.spills(*event_clock(self.settings.export))
        starts = np.zeros(len(every.numbers)) if spills is None else spills
        wanted = (every.numbers >= bounds[0]) & (every.numbers <= bounds[1])
        wanted &= np.isfinite(every.first)  # An event of absurd times has no start.
        events = every.numbers[wanted].tolist()
        sources = _by_event(Emitters.cat(parts), events)
        for event, start, own in zip(events, starts[wanted].tolist(), sources, strict=True):
            yield from self._event(event, start, own)

    def whole(self, slices: Callable[[], Iterable[SegmentArrays]]) -> Light:
        """What `light.h5` would hold of the rows that each call of `slices` gives."""
        found = [vars(_events(rows)).values() for rows in slices() if len(rows["row"])]
        if not found:
            return gathered(self.system, ())
        every = Events.merged(*map(np.concatenate, zip(*found, strict=True)))
        bounds = int(every.numbers[0]), int(every.numbers[-1])
        with torch.inference_mode():
            return gathered(self.system, self.stream(slices(), bounds, every))

    def photoelectrons(self, segments: Segments, constants: Mapping[str, Tensor | float]) -> Tensor:
        """The means [event, channel] for ascending events, differentiable in both arguments."""
        self.transport.set_constants(constants)
        segments, modules = segments.to(self.device), self.system.modules
        events = segments.event.unique().tolist()
        means = segments.energy.new_zeros(len(events), len(self.system.gain))
        for row, own in enumerate(_by_event(emitters(self.transport.ionization(segments)), events)):
            for number, light in self.detectors.modules_lit(own, 0.0).items():
                channels = modules[number].channels
                means[row, channels.start : channels.stop] = light.photoelectrons()
        return means

    def _event(self, event: int, start: float, sources: Emitters) -> Iterator[Part]:
        means = np.zeros((1, len(self.system.gain)), np.float32)
        for found in self.detectors(event, start, self.detectors.modules_lit(sources, start)):
            if isinstance(found, Record):
                yield {
                    "triggers/event_id": np.array([event]),
                    "triggers/t": np.array([found.time]),
                    "triggers/module": np.array([found.module]),
                    "waveforms": found.waveforms[None].cpu().numpy(),
                }
                continue
            channels = self.system.modules[found.module].channels
            means[0, channels] = found.light.photoelectrons().cpu().numpy()
            if self.settings.export.packets:
                # Module by module, since each segment of ND-LAr takes 1 kB.
                columns = by_segment(found.light, channels, self.system.channels_per_tpc, start)
                yield {f"segments/{name}": rows for name, rows in columns.to_numpy().items()}
        yield {
            "events/event_id": np.array([event]),
            "events/photons": np.array([float(sources.photons.sum())]),
            "photoelectrons": means,
        }


def _events(rows: SegmentArrays) -> Events:
    first = np.where(rows.get("absurd", False), np.inf, rows["t0"])
    return Events.merged(rows["event"], first, np.ones_like(rows["row"]), rows["row"] + 1)


def _by_event(sources: Emitters, events: list[int]) -> Iterator[Emitters]:
    """The emitters of each of the ascending `events`."""
    sources = sources[sources.event.argsort(stable=True)]
    numbers = sources.event.new_tensor(events)
    firsts, stops = (torch.searchsorted(sources.event, numbers, right=r) for r in (False, True))
    return (
        sources[first:stop] for first, stop in zip(firsts.tolist(), stops.tolist(), strict=True)
    )
