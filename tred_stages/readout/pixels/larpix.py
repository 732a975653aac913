"""The LArPix trigger-reset cycle (Dwyer et al., JINST 13 (2018) P10007), and its burst mode."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tred_stages.detector.model import Detector
from tred_stages.readout.pixels.base import PixelReadout
from tred_stages.readout.pixels.channels import Channels
from tred_stages.readout.pixels.draws import Draw
from tred_stages.readout.pixels.front_end import ROW, Signal
from tred_stages.readout.pixels.hits import Hits
from tred_stages.readout.pixels.periodic import PeriodicResets
from tred_stages.readout.pixels.trigger_kernels import Scheme
from tred_stages.sparse.columns import Columns
from tred_stages.sparse.index import pick
from tred_stages.sparse.ticks import NEVER

# A round looks this many rows ahead on each pixel; further when few pixels are left.
_LEAST_LOOK, _MOST_LOOK, _ROUND_ROWS = 4, 128, 2**16


class Larpix(PixelReadout):
    """The LArPix readout: a crossing of the threshold, a hold, a sample and a reset."""

    @property
    def samples(self) -> range:
        """The cycles of a trigger's digitisations, counted from the first."""
        return range(1)

    def reach(self, detector: Detector) -> tuple[int, int]:
        """The cycles needed after a crossing (hold, samples, and reset or busy time), and before it
        (one period of the periodic reset).
        """
        fronts = [tpc.electronics for tpc in detector.tpcs]
        after = max(e.hold_cycles + max(e.reset_cycles, e.busy_cycles) + 1 for e in fronts)
        return after + self.samples[-1], max(e.periodic_reset_cycles for e in fronts)

    def for_kernels(self) -> Scheme:
        """The scheme as the compiled kernels take it."""
        return self._scheme(self.samples, 0.0)

    def trigger(self, signal: Signal) -> Hits:
        """The hits in a signal."""
        return _Sweep(self, signal).run()


class Burst(Larpix):
    """The LArPix readout in burst mode, where further samples follow a hit before its reset."""

    @property
    def samples(self) -> range:
        """The cycles of a trigger's digitisations, counted from the first."""
        interval = self.settings.burst_cycles
        return range(0, self.settings.burst_samples * interval + 1, interval)


@dataclass(frozen=True)
class _Reset(Columns):
    """A reset. It loses all that arrived: what the amplifier shows, and what it holds back."""

    cycle: Tensor  # the reset's last cycle
    arrived: Tensor  # electrons by its end
    lag: Tensor  # the part of `arrived` that the signal's level has yet to show
    value: Tensor  # the noise that it leaves

    def lost(self, signal: Signal, cycle: Tensor) -> Tensor:
        """How much of the signal's level in a later `cycle` came before the reset."""
        age = cycle - self.cycle
        return signal.kept(self.arrived, age) - self.lag * signal.fading(age)


class _Sweep:
    """All pixels of a signal, which advance together from crossing to crossing."""

    def __init__(self, readout: Larpix, signal: Signal) -> None:
        self.readout, self.signal = readout, signal
        self.channels: Channels = readout.channels(signal.pixels)
        self.floor, self.keys = readout.floor(signal.pixels), readout.pixel_keys(signal.pixels)
        self.width = readout.comparison_noise(self.channels)
        self.peak = signal.level.amax(1)
        self.steps = torch.arange(max(ROW, _MOST_LOOK), device=self.keys.device)
        self.samples = self.keys.new_tensor(readout.samples)
        self.latest: Tensor | None = None  # [rows, ROW] numbers of `periodic`
        if readout.front_end.history:
            due = PeriodicResets.of(signal, self.channels.periodic_reset_cycles, self.keys)
            keys, width = self.keys.take(due.pixel), self.channels.reset_noise.take(due.pixel)
            left = readout.draw(keys, Draw.PERIODIC_RESET, due.cycle, width)
            self.periodic, self.latest = self._reset_at(due.position, due.cycle, left), due.latest
            self.periodic_peak = self._periodic_peak(due.latest)

        # Where each pixel stands. These change in place.
        self.position = signal.start * ROW  # of the next cycle to compare
        self.resets = torch.zeros_like(self.keys)
        self.reset = _Reset(
            torch.full_like(self.keys, -NEVER),
            torch.zeros_like(self.floor),
            torch.zeros_like(self.floor),
            readout.draw(self.keys, Draw.RESET, self.resets, self.channels.reset_noise),
        )

    def run(self) -> Hits:
        """Advance every pixel to the end of its signal, and return the hits."""
        active, ends = torch.arange(len(self.keys), device=self.keys.device), self.signal.stop * ROW
        rounds = []
        while len(active):
            rounds.append(self._sample(self._advance(active)))
            active = active[self.position.take(active) < ends.take(active)]
        *triggers, hit = (torch.cat(part) for part in zip(*rounds, strict=True))
        pixel, first, since, reading, tipped = (column[hit] for column in triggers)
        cycle = first[:, None] + self.samples
        since = since.double().masked_fill(since == -NEVER, -math.inf)
        hits = self.readout.hits(
            pick(self.signal.pixels, pixel.repeat_interleave(len(self.samples))),
            cycle.flatten(),
            torch.cat([since[:, None], cycle[:, :-1].double()], 1).flatten(),
            reading.diff(prepend=torch.zeros_like(reading[:, :1])).flatten(),
            reading.flatten(),
            since.repeat_interleave(len(self.samples)),
        )
        return replace(hits, tipped=tipped.repeat_interleave(len(self.samples)))

    def _periodic_peak(self, latest: Tensor) -> Tensor:
        """A bound [rows] on the charge since the periodic resets `latest` [rows, ROW]."""
        signal, resets = self.signal, self.periodic
        if not signal.leak:
            lost = (resets.arrived - resets.lag.clamp(min=0)).take(latest)
        else:
            age = signal.first_cycle[:, None] + self.steps[:ROW] - resets.cycle.take(latest)
            lost = signal.kept(resets.arrived.take(latest), age)
            lost -= resets.lag.clamp(min=0).take(latest)
        return lost.neg_().add_(signal.level).amax(1)

    def _least_lost(self, pixel: Tensor, rows: Tensor) -> Tensor:
        """The least that is left, in any cycle of `rows`, of what `pixel`'s own reset lost."""
        arrived = self.reset.arrived.take(pixel)
        if not self.signal.leak:
            return arrived
        age = self.signal.first_cycle.take(rows) - self.reset.cycle.take(pixel)
        return torch.minimum(self.signal.kept(arrived, age), self.signal.kept(arrived, age + ROW))

    def _advance(self, active: Tensor) -> Tensor:
        """Move `active` pixels on, stopping at a crossing. Returns those that crossed."""
        pixel, rows, passed = self._rows_to_compare(active)
        column = pixel[:, None]
        positions = (rows * ROW)[:, None] + self.steps[:ROW]
        reset, cycles = self._last_reset(column, positions), self.signal.cycles(rows)
        charge = self.signal.watched(rows).sub_(reset.lost(self.signal, cycles))
        keys, width = self.keys.take(column), self.width.take(column)
        jitter = self.readout.draw(keys, Draw.COMPARISON, cycles, width)
        above = charge > self.floor.take(column)
        above &= charge.add_(jitter) >= self.channels.threshold.take(column) - reset.value
        above &= positions >= self.position.take(column)
        self.position.put_(active, passed * ROW)
        crossed, step = above.max(1)
        crossing = (positions[:, 0] + step).masked_fill_(~crossed, NEVER)
        self.position.scatter_reduce_(0, pixel, crossing, "amin")
        return active[self.position.take(active) < passed * ROW]

    def _rows_to_compare(self, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The next rows that may have live cycles: pixels, rows, and each search's end.

        A search ends with the first row that will probably cross, to draw no noise in vain.
        """
        look = min(_MOST_LOOK, max(_LEAST_LOOK, _ROUND_ROWS // len(active)))
        column, first = active[:, None], self.position.take(active) // ROW
        rows, stop = first[:, None] + self.steps[:look], self.signal.stop.take(column)
        beyond = rows >= stop
        rows.masked_fill_(beyond, 0)
        least = self.peak.take(rows).sub_(self._least_lost(column, rows))
        most = least + self.reset.lag.take(column).clamp_(min=0)
        if self.latest is not None:
            other = self.periodic_peak.take(rows)
            least, most = torch.minimum(least, other), torch.maximum(most, other)
        likely = least > self.channels.threshold.take(column) - self.reset.value.take(column)
        searched = (likely.cumsum(1) == likely) & ~beyond
        which, step = (searched & (most > self.floor.take(column))).nonzero().unbind(1)
        return active.take(which), first.take(which) + step, first + searched.sum(1)

    def _last_reset(self, pixel: Tensor, positions: Tensor) -> _Reset:
        """The latest reset of either kind before `positions`."""
        own = [column.take(pixel) for column in vars(self.reset).values()]
        if self.latest is None:
            return _Reset(*own)
        latest = self.latest.take(positions)
        periodic = [column.take(latest) for column in vars(self.periodic).values()]
        later = periodic[0] > own[0]
        return _Reset(*(torch.where(later, *pair) for pair in zip(periodic, own, strict=True)))

    def _reset_at(self, position: Tensor, cycle: Tensor, value: Tensor) -> _Reset:
        """The resets that end in `cycle`, which is at `position` or in the silence after it."""
        signal = self.signal
        lag, silence = signal.lag(position), cycle - signal.cycle_at(position)
        return _Reset(cycle, signal.kept(signal.level.take(position) + lag, silence), lag, value)

    def _sample(self, pixel: Tensor) -> tuple[Tensor, ...]:
        """Hold, sample and reset the pixels that stand at a crossing.

        Returns them with the cycles of their first sample and of the reset before it, their
        readings [n, samples], whether noise tipped them, and whether they are hits.
        """
        signal, channels, draw = self.signal, self.channels, self.readout.draw
        keys, crossing = self.keys.take(pixel), self.position.take(pixel)
        hold, end = channels.hold_cycles.take(pixel), signal.stop.take(pixel) * ROW - 1
        sample, cycle = torch.minimum(crossing + hold, end), signal.cycle_at(crossing) + hold
        # Periodic resets are skipped from here to the end of the pixel's own.
        last = self._last_reset(pixel[:, None], crossing[:, None])
        lost_before = last.lost(signal, signal.cycle_at(crossing)[:, None])
        held = signal.level.take(crossing) - (lost_before - last.value)[:, 0]
        tipped = signal.has_ended(crossing) & (held < channels.threshold.take(pixel))
        cycles = cycle[:, None] + self.samples
        reading = signal.level.take(torch.minimum(sample[:, None] + self.samples, end[:, None]))
        reading = reading - last.lost(signal, cycles) + last.value
        width = channels.charge_noise.take(pixel)[:, None]
        reading += draw(keys[:, None], Draw.SAMPLE_CHARGE, cycles, width)
        jitter = draw(keys, Draw.SAMPLE_THRESHOLD, cycle, channels.threshold_noise.take(pixel))
        hit = reading[:, 0] >= channels.threshold.take(pixel) + jitter

        burst, lost = hit * self.samples[-1], channels.reset_cycles.take(pixel)
        resets = self.resets.take(pixel) + 1
        value = draw(keys, Draw.RESET, resets, channels.reset_noise.take(pixel))
        blind = torch.maximum(lost, channels.busy_cycles.take(pixel) * hit)
        self.resets.put_(pixel, resets)
        over = burst + lost
        reset = self._reset_at(torch.minimum(sample + over, end), cycle + over, value)
        for name, column in vars(reset).items():
            getattr(self.reset, name).put_(pixel, column)
        self.position.put_(pixel, sample + burst + blind + 1)
        return pixel, cycle, last.cycle[:, 0], reading, tipped, hit
