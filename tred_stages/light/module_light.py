"""The light of one event in one module, which can be sampled at any time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tred_stages.detector.light import LONGEST_DELAY, TICK
from tred_stages.light.arrivals import Arrivals, Glow
from tred_stages.light.emission import Emitters
from tred_stages.light.optics import Paths
from tred_stages.light.sampling import Sampler
from tred_stages.sparse import noise

# Fixed, so that the order of sums does not depend on the memory. A table needs 50 kB for each.
_BATCH_EMITTERS = 1024
_HELD_BATCHES = 4
_LONGEST_PATH = 2 * LONGEST_DELAY  # ticks: a delay, and a profile


@dataclass(frozen=True)
class Seen:
    """What the c channels of their TPCs see of some emitters."""

    emitters: Emitters
    first_channel: Tensor  # [n] of each emitter's TPC, within its module
    mean: Tensor  # [n, c] photoelectrons
    paths: Paths


class ModuleLight:
    """Emitters in order of time. Their light is worked out in batches, so any number fits.

    Ticks are counted from `origin`. Random numbers depend on an emitter's place in that order, so
    every sampling of a time meets the same photoelectrons.
    """

    def __init__(
        self,
        emitters: Emitters,
        channels: int,
        see: Callable[[Emitters], Seen],
        arrive: Callable[[Glow], Iterator[Arrivals]],
        key: Tensor,
        start: float | None,
    ) -> None:
        """`start` is the time of tick 0 in µs. Without it, tick 0 is at the first arrival."""
        self.emitters, self.channels = emitters, channels
        self._see, self._arrive, self._key, self._start = see, arrive, key, start
        self._held: dict[int, Seen] = {}

    def batches(self) -> Iterator[Seen]:
        """What is seen of all emitters, batch by batch."""
        return map(self._batch, range(0, len(self.emitters), _BATCH_EMITTERS))

    def photoelectrons(self) -> Tensor:
        """The mean photoelectrons [channels] of all emitters, at any time."""
        total = self.emitters.photons.new_zeros(self.channels)
        for seen in self.batches():
            by_tpc = total.view(-1, seen.mean.shape[1])
            total = by_tpc.index_add(0, seen.first_channel // by_tpc.shape[1], seen.mean).flatten()
        return total

    def release(self) -> None:
        """Free the batches that are held for the next sampling."""
        self._held.clear()

    @cached_property
    def origin(self) -> float:
        """The time of tick 0, in µs."""
        if self._start is not None:
            return self._start
        first = (b.emitters.time + b.paths.first.amin(1) * TICK for b in self.batches())
        return min(float(times.min()) for times in first)

    @cached_property
    def ticks(self) -> Tensor:
        """The time of each emitter, in ticks."""
        return (self.emitters.time - self.origin) / TICK

    def next_light(self, tick: int, lasting: int) -> int | None:
        """The first tick from `tick` on with light, if an arrival shows for `lasting` ticks."""
        shining = self._count_before(tick - lasting - _LONGEST_PATH)
        return max(tick, self._tick_of(shining)) if shining < len(self.ticks) else None

    def sampled(self, sampler: Sampler, lasting: int, start: int, samples: int) -> Tensor:
        """The values [channels, samples] from the tick `start` on, without the gains."""
        first = self._count_before(start - lasting - _LONGEST_PATH)
        stop = self._count_before(start + samples * sampler.period)
        if first == stop:
            return self.ticks.new_zeros(self.channels, samples, dtype=torch.float32)
        arrivals = self._arrivals(first, stop)
        return sampler(arrivals, self.channels, self._tick_of(first), start, samples)

    def _arrivals(self, first: int, stop: int) -> Iterator[Arrivals]:
        for offset in range(first - first % _BATCH_EMITTERS, stop, _BATCH_EMITTERS):
            seen = self._batch(offset)
            low, high = max(first, offset), min(stop, offset + _BATCH_EMITTERS)
            some, paths = slice(low - offset, high - offset), seen.paths
            key = noise.derive(self._key, torch.arange(low, high, device=self._key.device))
            own = {n: getattr(paths, n)[some] for n in ("visibility", "first", "delay", "profile")}
            paths = Paths(**own, profiles=paths.profiles)
            glow = Glow(self.ticks[low:high], seen.first_channel[some], key, seen.mean[some], paths)
            yield from self._arrive(glow)

    def _batch(self, offset: int) -> Seen:
        if offset not in self._held:
            if len(self._held) == _HELD_BATCHES:
                del self._held[next(iter(self._held))]
            self._held[offset] = self._see(self.emitters[offset : offset + _BATCH_EMITTERS])
        return self._held[offset]

    def _count_before(self, tick: int) -> int:
        return int(torch.searchsorted(self.ticks, float(tick)))

    def _tick_of(self, emitter: int) -> int:
        return int(self.ticks[emitter].floor())
