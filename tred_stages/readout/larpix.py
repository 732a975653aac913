"""The LArPix trigger-reset cycle (Dwyer et al., JINST 13 (2018) P10007)."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tred_stages.detector.model import Detector
from tred_stages.readout.base import Draw, PixelReadout
from tred_stages.readout.channels import Channels
from tred_stages.readout.front_end import Signal
from tred_stages.readout.hits import Hits

# A round looks this many cycles ahead on each pixel; further when few pixels are left.
_LEAST_LOOK, _MOST_LOOK, _ROUND_CYCLES = 64, 1024, 2**17


@dataclass(frozen=True)
class _State:
    """Where each pixel stands. The tensors change in place."""

    keys: Tensor  # of its noise
    position: Tensor  # in the signal's arrays, of the next cycle to compare
    base: Tensor  # the level at the end of the last reset
    since: Tensor  # µs, when that was
    resets: Tensor
    reset_value: Tensor  # electrons


class Larpix(PixelReadout):
    """Crossing, hold, sample, reset. All pixels advance together, from crossing to crossing."""

    def margin(self, detector: Detector) -> int:
        """The hold, then the longer of reset and busy time."""
        fronts = [tpc.electronics for tpc in detector.tpcs]
        return max(e.hold_cycles + max(e.reset_cycles, e.busy_cycles) + 1 for e in fronts)

    def trigger(self, signal: Signal) -> Hits:
        """The hits in a signal."""
        channels: Channels = self.channels(signal.pixels)
        floor, keys = self.floor(signal.pixels), self.pixel_keys(signal.pixels)
        resets = torch.zeros_like(keys)
        state = _State(
            keys=keys,
            position=signal.start.clone(),
            base=torch.zeros_like(floor),
            since=torch.full_like(floor, -math.inf),
            resets=resets,
            reset_value=self.draw(keys, Draw.RESET, resets, channels.reset_noise),
        )
        active = torch.arange(len(keys), device=keys.device)
        hits = []
        while True:
            crossed = self._advance(signal, channels, floor, state, active)
            hits.append(self._sample(signal, channels[crossed], state, crossed))
            active = active[state.position[active] < signal.stop[active]]
            if len(active) == 0:
                return Hits.cat(hits)

    def _advance(
        self, signal: Signal, channels: Channels, floor: Tensor, state: _State, active: Tensor
    ) -> Tensor:
        """Move `active` pixels on, stopping at a crossing. Returns those that crossed."""
        look = min(_MOST_LOOK, max(_LEAST_LOOK, _ROUND_CYCLES // max(1, len(active))))
        ahead = state.position[active, None] + torch.arange(look, device=active.device)
        # A timeline's last cycle is never moving, so it can stand in for those beyond it.
        ahead = torch.minimum(ahead, signal.stop[active, None] - 1)
        charge = signal.level.take(ahead) - state.base[active, None]
        live = signal.moving.take(ahead) & (charge > floor[active, None])
        row, step = live.nonzero().unbind(1)

        pixel = active[row]
        # Only the difference of the two noises matters to a comparison: one number does.
        width = torch.hypot(channels.charge_noise, channels.threshold_noise)[pixel]
        jitter = self.draw(
            state.keys[pixel], Draw.COMPARISON, signal.cycle[ahead[row, step]], width
        )
        above = charge[row, step] + jitter >= (channels.threshold - state.reset_value)[pixel]
        first = torch.full_like(active, look).scatter_reduce(0, row[above], step[above], "amin")
        state.position[active] += first
        return active[first < look]

    def _sample(self, signal: Signal, channels: Channels, state: _State, pixel: Tensor) -> Hits:
        """Hold, sample and reset the pixels that stand at a crossing."""
        keys = state.keys[pixel]
        sample = state.position[pixel] + channels.hold_cycles
        cycle = signal.cycle[sample]
        charge = signal.level[sample] - state.base[pixel] + state.reset_value[pixel]
        charge = charge + self.draw(keys, Draw.SAMPLE_CHARGE, cycle, channels.charge_noise)
        jitter = self.draw(keys, Draw.SAMPLE_THRESHOLD, cycle, channels.threshold_noise)
        hit = charge >= channels.threshold + jitter
        event, tpc, iy, iz = signal.pixels[pixel].unbind(1)
        time = (cycle + 1).double() * self.settings.clock
        hits = Hits(event, tpc, iy, iz, time, state.since[pixel], charge, channels.digitise(charge))

        state.base[pixel] = signal.level[sample + channels.reset_cycles]
        state.since[pixel] = (cycle + 1 + channels.reset_cycles).double() * self.settings.clock
        state.resets[pixel] += 1
        state.reset_value[pixel] = self.draw(
            keys, Draw.RESET, state.resets[pixel], channels.reset_noise
        )
        blind = torch.maximum(channels.reset_cycles, channels.busy_cycles * hit)
        state.position[pixel] = sample + blind + 1
        return hits[hit]
