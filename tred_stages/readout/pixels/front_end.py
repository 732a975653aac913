"""The charge amplifier: induced current as accumulated charge, clock cycle by clock cycle."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from tred_stages.convolve.current import Current
from tred_stages.readout.pixels.timeline import Reach, Timelines, first_of_runs, timelines
from tred_stages.settings.readout import ReadoutSettings
from tred_stages.sparse.index import pick, ragged_range
from tred_stages.sparse.ticks import BLOCK_TICKS

ROW = 32  # cycles
# The amplifier's memory of a charge is followed until it has fallen to this.
_SETTLED = 1e-7
_FORGOTTEN = -100.0  # an exponent below which nothing counts, and `exp` gets slow
_TICK_BYTES, _CYCLE_BYTES = 8, 32
_STILL = 1.0  # µs for which a level must have stood still, for its signal to count as ended
_ALL_HISTORY = 2**50  # slots; longer than any input


@dataclass(frozen=True)
class Signal:
    """The noiseless charge on pixels that may trigger, one after another, in rows of ROW cycles.

    Rows in which nothing can happen are left out. After any change they go on without a gap, for
    the live window and the readout's own margin. A *position* is an index of the flattened rows.
    """

    pixels: Tensor  # [pixels, 4] event, TPC, iy, iz
    start: Tensor  # [pixels] the first row of each
    stop: Tensor  # [pixels]
    pixel: Tensor  # [rows] numbers of `pixels`
    first_cycle: Tensor  # [rows]
    level: Tensor  # [rows, ROW] float64 electrons by the end of the cycle, as if never reset
    unleaked: Tensor  # `level` as it would be without a leak
    window: int  # the live window, in cycles
    still: int  # cycles without a change, after which a signal counts as ended
    change: float  # electrons by which `unleaked` must move within either of those spans
    memory: float  # the share of a charge that the amplifier still holds back a cycle later
    leak: float  # the clock's cycle over the leak time; 0 without a leak

    def lag(self, position: Tensor) -> Tensor:
        """The charge that has arrived by each position, but that the level does not show yet.

        With no more current, the level n cycles later is (level + lag)·kept(n) - lag·fading(n).
        """
        return self._rise(position, 1) * (self.memory / (math.exp(-self.leak) - self.memory))

    def has_ended(self, position: Tensor) -> Tensor:
        """Whether the signal has stood still for a while at each position."""
        return self._rise(position, self.still).abs() <= self.change

    def _rise(self, position: Tensor, cycles: int) -> Tensor:
        """What the current has added to the level in the last `cycles` up to each position."""
        first = self.start.take(self.pixel.take(position // ROW)) * ROW
        earlier = torch.maximum(position - cycles, first)
        return self.unleaked.take(position) - self.unleaked.take(earlier)

    def kept(self, charge: Tensor, cycles: Tensor) -> Tensor:
        """What the leak leaves of a `charge` after so many `cycles`."""
        return charge * _kept(cycles, self.leak) if self.leak else charge

    def fading(self, cycles: Tensor) -> Tensor:
        """The share of the amplifier's `lag` that is left after so many `cycles`."""
        exponent = cycles.double().clamp_(min=0).mul_(math.log(self.memory or _SETTLED))
        return exponent.clamp_(min=_FORGOTTEN).exp_()

    def watched(self, rows: Tensor) -> Tensor:
        """The level [n, ROW] of `rows` [n] where it moved enough to be live, and -inf elsewhere.

        Only a current counts as a move. The leak alone keeps no pixel live.
        """
        level, stretches = pick(self.level, rows), self.unleaked.view(-1).unfold(0, ROW, 1)
        # No row is live within a window of its pixel's start.
        earlier = pick(stretches, (rows * ROW - self.window).clamp_(min=0))
        now = pick(self.unleaked, rows) if self.leak else level
        return level.masked_fill_(earlier.sub_(now).abs_() <= self.change, -math.inf)

    def cycles(self, rows: Tensor) -> Tensor:
        """The cycles [n, ROW] of `rows` [n]."""
        return self.first_cycle.take(rows)[:, None] + torch.arange(ROW, device=rows.device)

    def cycle_at(self, position: Tensor) -> Tensor:
        """The cycle at each position."""
        return self.first_cycle.take(position // ROW) + position % ROW


@dataclass(frozen=True)
class _Rows:
    """Timelines on the clock's grid."""

    pixel: Tensor  # [rows]
    first_cycle: Tensor  # [rows]
    filled: Tensor  # [n] the rows that hold any charge
    charge: Tensor  # [n, ROW] float64 electrons per cycle


class FrontEnd(nn.Module):
    """Integrates the current through a first-order rise time, and an optional first-order leak."""

    def __init__(self, tick: float, settings: ReadoutSettings, margin: int, history: int) -> None:
        """A readout looks `margin` cycles past a live one, and `history` cycles before it."""
        super().__init__()
        self.ticks_per_cycle = settings.clock / tick
        memory = math.exp(-settings.clock / settings.rise_time) if settings.rise_time else 0.0
        self.memory = memory if memory > _SETTLED else 0.0
        self.settle = math.ceil(-math.log(_SETTLED) * settings.rise_time / settings.clock)
        self.window = max(1, round(settings.live_window / settings.clock))
        self.still = min(self.window, max(1, round(_STILL / settings.clock)))
        self.change = settings.live_change
        self.leak = settings.clock / settings.leak_time if settings.leak_time else 0.0
        self.history = history
        # Whether slots can be cut into rows as they are.
        self.aligned = self.ticks_per_cycle in (1, BLOCK_TICKS // ROW)
        quiet = self.settle + self.window + 1
        self.reach = Reach(
            lead=self._slots(quiet),
            # With a leak, it matters when each earlier charge came.
            history=_ALL_HISTORY if self.leak else self._slots(quiet + history),
            trail=self._slots(quiet + margin + (0 if self.aligned else ROW + 1)),
        )

    def forward(
        self, current: Current, floor: Callable[[Tensor], Tensor], batch_bytes: int
    ) -> Iterator[Signal]:
        """The signal of the pixels whose charge may exceed `floor(pixels)`, in bounded parts."""
        slot_bytes = BLOCK_TICKS * (_TICK_BYTES + _CYCLE_BYTES / self.ticks_per_cycle)
        return map(self._signal, timelines(current, floor, self.reach, batch_bytes / slot_bytes))

    def _slots(self, cycles: int) -> int:
        return math.ceil(cycles * self.ticks_per_cycle / BLOCK_TICKS)

    def _signal(self, lines: Timelines) -> Signal:
        rows = self._cut(lines) if self.aligned else self._resample(lines)
        start = first_of_runs(rows.pixel).nonzero()[:, 0]
        stop = pad(start[1:], (0, 1), value=len(rows.pixel))
        unleaked = self._integrate(rows, start.take(rows.pixel))
        level = self._leaked(unleaked, rows, int((stop - start).max())) if self.leak else unleaked
        places = lines.pixels, start, stop, rows.pixel, rows.first_cycle
        constants = self.window, self.still, self.change, self.memory, self.leak
        return Signal(*places, level, unleaked, *constants)

    def _cut(self, lines: Timelines) -> _Rows:
        first, *others = lines.charge.view(-1, ROW, round(self.ticks_per_cycle)).unbind(-1)
        charge = sum(others, first).double()
        step = torch.arange(len(charge) // len(lines.charge), device=charge.device)
        time, filled = (
            (n[:, None] * len(step) + step).flatten() for n in (lines.time, lines.filled)
        )
        return _Rows(lines.pixel.repeat_interleave(len(step)), time * ROW, filled, charge)

    def _resample(self, lines: Timelines) -> _Rows:
        """Timelines as rows, for any ratio of clock and tick.

        A tick's charge is spread evenly over it.
        """
        slots = torch.arange(len(lines.time), device=lines.time.device)
        runs = (first_of_runs(lines.pixel) | first_of_runs(lines.time - slots)).nonzero()[:, 0]
        ticks = pad(runs, (0, 1), value=len(slots)).diff() * BLOCK_TICKS
        tick = (lines.time.take(runs) * BLOCK_TICKS).double()
        first = (tick / self.ticks_per_cycle).floor()
        offset = first * self.ticks_per_cycle - tick
        # A run ends in silence, so the cycles that do not fill a row can go.
        run, row = ragged_range(((ticks - offset) / (ROW * self.ticks_per_cycle)).long())

        accumulated = tick.new_zeros(len(slots) * BLOCK_TICKS + 2)
        accumulated[1:-1].view(-1, BLOCK_TICKS).index_copy_(0, lines.filled, lines.charge.double())
        accumulated.cumsum_(0)
        edges = (row[:, None] * ROW + torch.arange(ROW + 1, device=row.device)).double()
        edges = edges.mul_(self.ticks_per_cycle).add_(offset.take(run)[:, None]).clamp_(min=0)
        index = edges.long().add_(runs.take(run)[:, None] * BLOCK_TICKS)
        charge = accumulated.take(index).lerp_(accumulated[1:].take(index), edges.frac_()).diff()
        filled = (charge.abs().amax(1) > 0).nonzero()[:, 0]
        pixel, cycle = lines.pixel.take(runs).take(run), first.long().take(run) + row * ROW
        return _Rows(pixel, cycle, filled, pick(charge, filled))

    def _integrate(self, rows: _Rows, start: Tensor) -> Tensor:
        """The level [rows, ROW], each row counting from its row `start`. It uses up `rows`."""
        cycle = torch.arange(ROW, dtype=torch.float64, device=start.device)
        decay = self.memory ** (cycle + 1)
        # The lag is a sum of charges that decay with age: a running sum, if weighted by birth.
        lag = (rows.charge * (self.memory or 1.0) ** -cycle).cumsum_(1)
        own = rows.charge.cumsum_(1)
        total = cycle.new_zeros(len(start)).put_(rows.filled, own[:, -1])
        own.addcmul_(lag, decay, value=-1)
        earlier = _delayed(total.cumsum(0), 1)
        # What the amplifier has yet to follow as a row begins, summed by doubling.
        behind = _delayed(total.put_(rows.filled, -own[:, -1], accumulate=True), 1)
        for doubling in range((self.settle // ROW).bit_length()):
            steps = 2**doubling
            behind = behind.add(_delayed(behind, steps), alpha=self.memory ** (ROW * steps))
        earlier -= earlier.take(start)
        level = torch.addcmul(earlier[:, None], behind[:, None], decay, value=-1)
        return level.index_add_(0, rows.filled, own)

    def _leaked(self, unleaked: Tensor, rows: _Rows, longest: int) -> Tensor:
        """The level [rows, ROW] with the leak, on pixels of at most `longest` rows.

        level[c] = exp(-leak)·level[c - 1] + unleaked[c] - unleaked[c - 1]
        """
        is_first = first_of_runs(rows.pixel)
        before = _delayed(unleaked[:, -1], 1).masked_fill(is_first, 0)
        decay = _kept(torch.arange(1, ROW + 1, device=unleaked.device), self.leak)
        own = unleaked.diff(prepend=before[:, None]).div_(decay).cumsum_(1).mul_(decay)
        # The level as each row begins. The leak goes on through silences.
        silence = rows.first_cycle - _delayed(rows.first_cycle, 1) - ROW
        through_silence = _kept(silence, self.leak).masked_fill_(is_first, 0)
        held, carried = _delayed(own[:, -1], 1) * through_silence, through_silence * decay[-1]
        return own.addcmul_(running_sum(held, carried, longest)[:, None], decay)


def running_sum(added: Tensor, carried: Tensor, longest: int) -> Tensor:
    """sum[n] = carried[n] · sum[n - 1] + added[n], for runs of at most `longest`, by doubling."""
    for doubling in range(longest.bit_length()):
        steps = 2**doubling
        added = added.addcmul(carried, _delayed(added, steps))
        carried = carried * _delayed(carried, steps)
    return added


def _kept(cycles: Tensor, leak: float) -> Tensor:
    """The share of a charge that is left after so many `cycles`, each leaving exp(-leak)."""
    return cycles.double().mul(-leak).clamp_(_FORGOTTEN, 0).exp_()


def _delayed(values: Tensor, steps: int) -> Tensor:
    return pad(values, (steps, 0))[: len(values)]
