"""Resets that come at a fixed interval, whatever a pixel holds."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from tred_stages.readout.pixels.front_end import Signal
from tred_stages.readout.pixels.timeline import NEVER


@dataclass(frozen=True)
class PeriodicResets:
    """The latest periodic reset at or before each cycle of a signal."""

    cycle: Tensor  # [rows, ROW]; -NEVER on a pixel that has none
    level: Tensor  # [rows, ROW] the signal's level at the end of that cycle

    @classmethod
    def of(cls, signal: Signal, period: Tensor, phase: Tensor) -> PeriodicResets:
        """A pixel resets in the cycles that equal its `phase`, modulo its `period` (0: never)."""
        cycles = signal.cycles(torch.arange(len(signal.pixel), device=period.device))
        period, phase = period.take(signal.pixel)[:, None], phase.take(signal.pixel)[:, None]
        age = (cycles - phase % period.clamp(min=1)).remainder_(period.clamp(min=1))
        latest = cycles.sub_(age).masked_fill_(period == 0, -NEVER)
        fresh = latest != latest.roll(1)
        source = torch.arange(latest.numel(), device=latest.device).view_as(latest)
        # A reset in a silence that the signal leaves out finds the level of the cycle before it.
        skipped = age > 0
        fresh[signal.start, 0], skipped[signal.start, 0] = True, False
        source = source.sub_(skipped.long()).mul_(fresh).view(-1).cummax(0).values
        return cls(latest, signal.level.take(source).view_as(latest))
