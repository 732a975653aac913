"""Q-Pix: a timestamp for each fixed quantum of charge (Nygren and Mei, arXiv:1809.10213)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.detector.model import Detector
from tred_stages.readout.pixels.base import PixelReadout
from tred_stages.readout.pixels.channels import Channels
from tred_stages.readout.pixels.draws import Draw
from tred_stages.readout.pixels.front_end import ROW, Signal
from tred_stages.readout.pixels.hits import Hits
from tred_stages.readout.pixels.timeline import first_of_runs
from tred_stages.readout.pixels.trigger_kernels import Scheme
from tred_stages.sparse.index import owners, pick

_LOOK = 64  # cycles that one round of a sweep looks ahead on each pixel


class Qpix(PixelReadout):
    """The Q-Pix readout. Each timestamp takes one quantum off the integrator, for good."""

    def reach(self, detector: Detector) -> tuple[int, int]:
        """No further cycles: a timestamp depends on the signal of its own cycle alone."""
        return 0, 0

    def floor(self, pixels: Tensor) -> Tensor:
        """The live floor, a fraction of the quantum, which is every pixel's threshold."""
        floor = self.settings.quantum * self.settings.live_fraction
        return pixels.new_full((len(pixels),), floor, dtype=torch.float64)

    def for_kernels(self) -> Scheme:
        """The scheme as the compiled kernels take it."""
        return self._scheme(range(1), self.settings.quantum)

    def trigger(self, signal: Signal) -> Hits:
        """The hits in a signal."""
        floor = self.floor(signal.pixels)
        rows = (signal.level.amax(1) > floor.take(signal.pixel)).nonzero()[:, 0]
        watched = self._watched(signal, rows, floor)
        quantum = self.settings.quantum
        stamps = _by_sweep(watched, signal, quantum) if signal.leak else _at_once(watched, quantum)
        row = stamps.place // ROW
        pixel, position = watched.pixel.take(row), rows.take(row) * ROW + stamps.place % ROW
        cycle = signal.cycle_at(position)
        since = cycle.roll(1).double().masked_fill(first_of_runs(pixel), -math.inf)
        charge = torch.full_like(since, quantum)
        hits = self.hits(pick(signal.pixels, pixel), cycle, since, charge, charge)
        held = signal.level.take(position) - stamps.removed + watched.start.take(row)
        hits = replace(hits, tipped=signal.has_ended(position) & (held < quantum))
        return hits[owners(stamps.count)]

    def _watched(self, signal: Signal, rows: Tensor, floor: Tensor) -> _Watched:
        channels: Channels = self.channels(signal.pixels)
        keys, pixel = self.pixel_keys(signal.pixels), signal.pixel.take(rows)
        start = self.draw(keys, Draw.RESET, torch.zeros_like(keys), channels.reset_noise)
        column, cycle = pixel[:, None], signal.cycles(rows)
        width = self.comparison_noise(channels).take(column)
        jitter = self.draw(keys.take(column), Draw.COMPARISON, cycle, width).expand_as(cycle)
        level = signal.watched(rows)
        return _Watched(pixel, start.take(pixel), floor.take(pixel), cycle, level, jitter)


@dataclass(frozen=True)
class _Watched:
    """The rows of a signal in which a discriminator may be live. A *place* indexes them flat."""

    pixel: Tensor  # [rows]
    start: Tensor  # [rows] the noise with which the pixel began
    floor: Tensor  # [rows]
    cycle: Tensor  # [rows, ROW]
    level: Tensor  # [rows, ROW] as if no quantum were removed; -inf where it has not moved
    jitter: Tensor  # [rows, ROW] the noise of each comparison


@dataclass(frozen=True)
class _Stamps:
    """The cycles that have timestamps."""

    place: Tensor  # ascending
    count: Tensor  # of the timestamps in the cycle
    removed: Tensor  # electrons by which the pixel's earlier timestamps lower its level then


def _quanta(held: Tensor, jitter: Tensor, start: Tensor, floor: Tensor, quantum: float) -> Tensor:
    """How many timestamps a noiseless charge calls for, with its two noises."""
    crossed = (held + jitter).add_(start).div_(quantum).floor_()
    # The discriminator is live for as long as the noiseless remainder is above the floor.
    live = (held - floor).div_(quantum).ceil_()
    return torch.minimum(crossed, live).clamp_(min=0).long()


def _at_once(watched: _Watched, quantum: float) -> _Stamps:
    """The timestamps without a leak: their number is the running maximum of a pixel's quanta."""
    start, floor = watched.start[:, None], watched.floor[:, None]
    quanta = _quanta(watched.level, watched.jitter, start, floor, quantum)
    # With each pixel's numbers above all earlier ones, one running maximum serves them all.
    pixel = first_of_runs(watched.pixel).cumsum(0) - 1
    most = torch.zeros_like(pixel).scatter_reduce(0, pixel, quanta.amax(1), "amax")
    offset = (most.cumsum(0) - most).take(pixel)
    stamped = quanta.add_(offset[:, None]).view(-1).cummax(0).values
    new = stamped.diff(prepend=stamped.new_zeros(1))
    place = new.nonzero()[:, 0]
    earlier = stamped.take(place) - new.take(place) - offset.take(place // ROW)
    return _Stamps(place, new.take(place), earlier.double() * quantum)


def _by_sweep(watched: _Watched, signal: Signal, quantum: float) -> _Stamps:
    """The timestamps with a leak. All pixels advance together, from one timestamp to the next."""
    new = torch.zeros_like(watched.cycle).view(-1)
    removed_at = torch.zeros_like(watched.level).view(-1)
    steps = torch.arange(_LOOK, device=new.device)
    # Where each pixel stands: its next place, and what it had removed by the cycle `last`.
    place = first_of_runs(watched.pixel).nonzero()[:, 0] * ROW
    stop = pad(place, (0, 1), value=len(new))[1:]
    removed, last = torch.zeros_like(place, dtype=torch.float64), torch.zeros_like(place)
    while len(place):
        places = torch.minimum(place[:, None] + steps, stop[:, None] - 1)
        felt = signal.kept(removed[:, None], watched.cycle.take(places) - last[:, None])
        start, floor = (each.take(place // ROW)[:, None] for each in (watched.start, watched.floor))
        held = watched.level.take(places) - felt
        quanta = _quanta(held, watched.jitter.take(places), start, floor, quantum)
        stamps, first = (quanta > 0).max(1, keepdim=True)
        step = first.masked_fill(~stamps, _LOOK - 1)
        place, count, felt = (each.gather(1, step)[:, 0] for each in (places, quanta, felt))
        new.put_(place, count)
        removed_at.put_(place, felt)
        removed, last = felt + count.double() * quantum, watched.cycle.take(place)
        going = (place + 1 < stop).nonzero()[:, 0]
        place, stop, removed, last = (pick(v, going) for v in (place + 1, stop, removed, last))
    place = new.nonzero()[:, 0]
    return _Stamps(place, new.take(place), removed_at.take(place))
