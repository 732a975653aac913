"""The charge amplifier: induced current as accumulated charge, clock cycle by clock cycle."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from tred_stages.convolve.current import Current, refined, spans
from tred_stages.layout import BLOCK_TICKS, COARSE_TICKS
from tred_stages.settings.readout import ReadoutSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, ragged_range

# The amplifier's memory of a charge is followed until it has fallen to this.
_SETTLED = 1e-7
# Interpolating coarse ticks may overshoot their sums a little, so bounds keep this much slack.
_SLACK = 0.9
_NEVER = 2**62


@dataclass(frozen=True)
class Signal:
    """The noiseless charge on pixels that may trigger, as one timeline after another.

    A timeline skips the cycles in which nothing can happen. After any change it goes on, cycle by
    cycle, for the live window and the readout's own margin.
    """

    pixels: Tensor  # [pixels, 4] event, TPC, iy, iz
    start: Tensor  # [pixels] where each timeline begins in the arrays below
    stop: Tensor  # [pixels]
    cycle: Tensor  # [cycles]
    level: Tensor  # [cycles] float64 electrons by the end of the cycle, as if never reset
    moving: Tensor  # [cycles] whether the level changed enough within the live window


class FrontEnd(nn.Module):
    """Integrates the current through a first-order rise time."""

    def __init__(self, tick: float, settings: ReadoutSettings, margin: int) -> None:
        """`margin` is how many cycles a readout looks past the last live one."""
        super().__init__()
        self.ticks_per_cycle = settings.clock / tick
        self.memory = math.exp(-settings.clock / settings.rise_time) if settings.rise_time else 0.0
        self.settle = math.ceil(-math.log(_SETTLED) * settings.rise_time / settings.clock)
        self.window = max(1, round(settings.live_window / settings.clock))
        self.change = settings.live_change
        self.trail = self.settle + self.window + margin

    def forward(self, current: Current, floor: Callable[[Tensor], Tensor]) -> Signal:
        """The signal of the pixels whose charge may exceed `floor(pixels)` electrons."""
        pixels, blocks = self._relevant(current, floor)
        pixel, tick = blocks.corners.unbind(1)
        accumulated = pad(blocks.flat.flatten().cumsum(0, dtype=torch.float64), (1, 0))

        # A block owns the cycles that end in it, and those that trail it before the next block.
        first = (tick.double() / self.ticks_per_cycle).floor().long()
        room = (first.roll(-1) - first).masked_fill(pixel.roll(-1) != pixel, _NEVER)
        room[-1:] = _NEVER
        counts = room.clamp(max=math.ceil(BLOCK_TICKS / self.ticks_per_cycle) + 1 + self.trail)
        block, step = ragged_range(counts)
        end = (first + 1).double() * self.ticks_per_cycle - tick
        place = (end[block] + step.double() * self.ticks_per_cycle).clamp(0, BLOCK_TICKS)
        whole = place.long().clamp(max=BLOCK_TICKS - 1)
        index = block * BLOCK_TICKS + whole
        # The level runs on from pixel to pixel, flat in between, so one filter serves them all.
        level = self._rise(torch.lerp(accumulated[index], accumulated[index + 1], place - whole))
        moving = (level - _delayed(level, self.window)).abs() > self.change

        groups = Groups.of(pixel)
        lengths = groups.sum(counts)
        stop = lengths.cumsum(0)
        level = level - accumulated[groups.starts * BLOCK_TICKS][pixel][block]
        return Signal(pixels, stop - lengths, stop, first[block] + step, level, moving)

    def _rise(self, level: Tensor) -> Tensor:
        """The level, less what the amplifier has not yet followed. Summed by doubling."""
        behind = (level - _delayed(level, 1)) * self.memory
        for doubling in range(self.settle.bit_length()):
            behind = behind.add(_delayed(behind, 2**doubling), alpha=self.memory**2**doubling)
        return level - behind

    def _relevant(
        self, current: Current, floor: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Blocks]:
        """The pixels that may pass their floor, and their ticks as blocks at (number, tick).

        What a pixel gets long before it may pass is lumped into one tick.
        """
        parts = (current.fine, current.coarse)
        places = torch.cat([part.corners[:, :-1] for part in parts])
        groups = Groups.of(places)
        floors = floor(places[groups.first]) * _SLACK
        chosen = groups.sum(torch.cat([_gain(part) for part in parts])) > floors
        pixels, floors = places[groups.first[chosen]], floors[chosen]
        numbers = (chosen.cumsum(0) - 1).masked_fill(~chosen, -1)[groups.labels]
        fine, coarse = (
            Blocks.from_rows(torch.stack([number, part.corners[:, -1]], 1), part.flat)[number >= 0]
            for part, number in zip(parts, numbers.split([len(p) for p in parts]), strict=True)
        )
        coarse = spans(coarse)

        # Before either part has gained half the floor, their sum is below it.
        onset = pixels.new_full((len(pixels),), _NEVER)
        for part, stride in ((fine, 1), (coarse, COARSE_TICKS)):
            number, gain = part.corners[:, 0].contiguous(), _gain(part)
            gained = gain.cumsum(0)
            gained = gained - (gained - gain)[torch.searchsorted(number, number)]
            tick = (part.corners[:, 1] * stride).masked_fill(gained < floors[number] / 2.01, _NEVER)
            onset = onset.scatter_reduce(0, number, tick, "amin")
        lead = math.ceil((self.settle + self.window + 1) * self.ticks_per_cycle / BLOCK_TICKS)
        begin = onset - lead * BLOCK_TICKS

        late_fine = fine.corners[:, 1] >= begin[fine.corners[:, 0]]
        late_coarse = coarse.corners[:, 1] * COARSE_TICKS >= begin[coarse.corners[:, 0]]
        everyone = torch.arange(len(pixels), device=pixels.device)
        lump = Groups.of(torch.cat([everyone, fine.corners[:, 0], coarse.corners[:, 0]])).sum(
            torch.cat(
                [
                    fine.data.new_zeros(len(pixels)),
                    fine.flat.sum(1) * ~late_fine,
                    coarse.flat.sum(1) * ~late_coarse,
                ]
            )
        )
        lumps = Blocks.from_rows(
            torch.stack([everyone, begin], 1), pad(lump[:, None], (0, BLOCK_TICKS - 1))
        )
        return pixels, Blocks.cat([lumps, fine[late_fine], refined(coarse[late_coarse])]).reduce()


def _gain(blocks: Blocks) -> Tensor:
    """The most that each block can add to an accumulated charge."""
    return blocks.flat.clamp(min=0).sum(1).double()


def _delayed(values: Tensor, cycles: int) -> Tensor:
    return pad(values, (cycles, 0))[: len(values)]
