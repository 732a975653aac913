"""Resets that come at a fixed interval, whatever a pixel holds."""

from dataclasses import dataclass

from torch import Tensor

from tred_stages.readout.pixels.front_end import ROW, Signal
from tred_stages.readout.pixels.timeline import first_of_runs
from tred_stages.sparse.index import ragged_range
from tred_stages.sparse.ticks import NEVER


@dataclass(frozen=True)
class PeriodicResets:
    """The periodic resets that fall within a signal.

    A reset that is due in a cycle comes after that cycle's comparison, so that a crossing skips it.
    """

    pixel: Tensor  # [resets]
    cycle: Tensor  # [resets] -NEVER on a pixel that has none
    position: Tensor  # [resets] where the signal has the level of that cycle
    latest: Tensor  # [rows, ROW] the number of the last reset before each cycle

    @classmethod
    def of(cls, signal: Signal, period: Tensor, phase: Tensor) -> PeriodicResets:
        """The resets in the cycles that equal a pixel's `phase`, modulo its `period` (0: never)."""
        never, period = (period == 0).take(signal.pixel), period.clamp(min=1)
        period, phase = period.take(signal.pixel), (phase % period).take(signal.pixel)
        # For each row: the last reset before it, and how many more come before its last cycle.
        age = (signal.first_cycle - 1 - phase) % period
        before = (signal.first_cycle - 1 - age).masked_fill_(never, -NEVER)
        more = ((age + ROW - 1) // period).masked_fill_(never, 0)
        first = first_of_runs(signal.pixel)
        known = ~first & (before == (before + more * period).roll(1))
        row, step = ragged_range(more + ~known)
        step += known.take(row)
        passed = step * period.take(row)
        # A reset in a silence that the signal leaves out finds the level of the cycle before it.
        felt = row * ROW + (passed - age.take(row)).clamp_(min=0)
        latest = row.new_zeros(signal.level.numel()).index_fill_(0, felt, 1)
        latest[0] = 0
        position = felt - 1 + (first.take(row) & (step == 0)).long()
        return cls(
            signal.pixel.take(row),
            before.take(row) + passed,
            position,
            latest.cumsum_(0).view(-1, ROW),
        )
