"""Resets that come at a fixed interval, whatever a pixel holds."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from tred_stages.readout.pixels.front_end import ROW, Signal
from tred_stages.readout.pixels.timeline import NEVER


@dataclass(frozen=True)
class PeriodicResets:
    """The latest periodic reset before each cycle of a signal.

    One that is due in the cycle itself comes after the comparison, so that a crossing skips it.
    """

    cycle: Tensor  # [rows, ROW]; -NEVER on a pixel that has none
    position: Tensor  # [rows, ROW] where the signal has the level of that cycle

    @classmethod
    def of(cls, signal: Signal, period: Tensor, phase: Tensor) -> PeriodicResets:
        """A pixel resets in the cycles that equal its `phase`, modulo its `period` (0: never)."""
        previous = signal.cycles(torch.arange(len(signal.pixel), device=period.device)) - 1
        period, phase = period.take(signal.pixel)[:, None], phase.take(signal.pixel)[:, None]
        age = (previous - phase % period.clamp(min=1)).remainder_(period.clamp(min=1))
        latest = previous.sub_(age).masked_fill_(period == 0, -NEVER)
        # A reset in a silence that the signal leaves out finds the level of the cycle before it.
        source = torch.arange(-1, latest.numel() - 1, device=latest.device).view_as(latest)
        source.mul_(latest != latest.roll(1))[signal.start, 0] = signal.start * ROW
        return cls(latest, source.view(-1).cummax(0).values.view_as(latest))
