"""Q-Pix: a timestamp for each fixed quantum of charge (Nygren and Mei, arXiv:1809.10213)."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from tred_stages.detector.model import Detector
from tred_stages.readout.pixels.base import PixelReadout
from tred_stages.readout.pixels.channels import Channels
from tred_stages.readout.pixels.draws import Draw
from tred_stages.readout.pixels.front_end import ROW, Signal
from tred_stages.readout.pixels.hits import Hits
from tred_stages.readout.pixels.timeline import first_of_runs
from tred_stages.readout.pixels.trigger_kernels import Scheme
from tred_stages.sparse.index import owners, pick


class Qpix(PixelReadout):
    """The Q-Pix readout. Each timestamp takes one quantum off the integrator, for good.

    So the number of timestamps is the running maximum of the quanta that a pixel has had.
    """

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
        pixel = signal.pixel.take(rows)
        quanta = self._quanta(signal, rows, floor)
        # With each pixel's numbers above all earlier ones, one running maximum serves them all.
        most = torch.zeros_like(signal.start).scatter_reduce(0, pixel, quanta.amax(1), "amax")
        stamped = (
            quanta.add_((most.cumsum(0) - most).take(pixel)[:, None]).view(-1).cummax(0).values
        )
        new = stamped.diff(prepend=stamped.new_zeros(1))
        place = new.nonzero()[:, 0]
        pixel = pixel.take(place // ROW)
        cycle = signal.first_cycle.take(rows.take(place // ROW)) + place % ROW
        since = cycle.roll(1).double().masked_fill(first_of_runs(pixel), -math.inf)
        charge = torch.full_like(since, self.settings.quantum)
        stamps = self.hits(pick(signal.pixels, pixel), cycle, since, charge, charge)
        return stamps[owners(new.take(place))]

    def _quanta(self, signal: Signal, rows: Tensor, floor: Tensor) -> Tensor:
        """How many timestamps each cycle of `rows` would call for, had there been none yet."""
        channels: Channels = self.channels(signal.pixels)
        keys, pixel = self.pixel_keys(signal.pixels), signal.pixel.take(rows)[:, None]
        start = self.draw(keys, Draw.RESET, torch.zeros_like(keys), channels.reset_noise)
        width = self.comparison_noise(channels).take(pixel)
        jitter = self.draw(keys.take(pixel), Draw.COMPARISON, signal.cycles(rows), width)
        level, quantum = signal.watched(rows), self.settings.quantum
        crossed = (level + jitter).add_(start.take(pixel)).div_(quantum).floor_()
        # The discriminator is live for as long as the noiseless remainder is above the floor.
        live = level.sub_(floor.take(pixel)).div_(quantum).ceil_()
        return torch.minimum(crossed, live).clamp_(min=0).long()
