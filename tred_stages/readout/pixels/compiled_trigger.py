"""The default way from current to hits on a CPU: the arrays for `trigger_kernels`, and back."""

import math
from dataclasses import replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
import torch

from tred_stages.compiled.arrays import Floats2, aligned, aligned_empty
from tred_stages.compiled.vector import LANES
from tred_stages.convolve.current import Current
from tred_stages.readout.pixels.hits import Hits
from tred_stages.readout.pixels.level_kernels import Signal, is_binned, list_pads
from tred_stages.readout.pixels.trigger_kernels import Found, Pads, Scheme, read_pads
from tred_stages.sparse.kernels import suits_kernels
from tred_stages.sparse.ticks import BLOCK_TICKS, COARSE_BLOCK, NEVER, SPAN, refine

if TYPE_CHECKING:
    from tred_stages.readout.pixels.base import PixelReadout

_ROUNDING = 1.001  # what float32 may add to a bound, as a factor
_USUAL_TICKS = 2**14  # of a stretch; a longer one makes the kernel run twice
_HITS_PER_BLOCK = 2  # the room for each block of fine current; more hits make the kernel run twice
_NOISES = ("reset_noise", "charge_noise", "threshold_noise")
_CYCLES = ("hold_cycles", "reset_cycles", "busy_cycles", "periodic_reset_cycles")


def suits_trigger_kernels(current: Current) -> bool:
    """Whether a current is in float32 on the CPU, as binned, sorted blocks of the usual sizes."""
    return all(
        suits_kernels(blocks.data)
        and blocks.data.dtype == torch.float32
        and blocks.shape == (1, 1, 1, 1, size)
        and is_binned(blocks.corners.contiguous().numpy(), size)
        for blocks, size in ((current.fine, BLOCK_TICKS), (current.coarse, COARSE_BLOCK))
    )


def compiled_hits(readout: PixelReadout, scheme: Scheme, current: Current) -> Hits:
    """The hits that a readout's `scheme` makes of a current, before any is lost."""
    signal = _signal(current)
    most = len(signal.fine) + len(signal.coarse)
    places, blocks = np.empty((most, 4), np.int64), np.empty((most + 1, 2), np.int64)
    gains = np.empty(most)
    count = list_pads(signal, _tables()[1], places, blocks, gains)
    floor = readout.floor(torch.from_numpy(places[:count])).numpy()
    chosen = np.flatnonzero(gains[:count] > floor)

    pixels = torch.from_numpy(places[chosen])
    value, scale = readout.channels.value, float(readout.settings.noise)
    pads = Pads(
        place=pixels.numpy(),
        first=blocks[chosen],
        stop=blocks[chosen + 1],
        floor=floor[chosen],
        threshold=value("threshold", pixels).numpy(),
        **{name: value(name, pixels).numpy() * scale for name in _NOISES},
        **{name: value(name, pixels).numpy() for name in _CYCLES},
    )
    found = _found(signal, pads, scheme)
    pad, cycle, since, reset, tipped = torch.from_numpy(found.cycles).unbind(1)
    since, reset = (c.double().masked_fill(c == -NEVER, -math.inf) for c in (since, reset))
    charge, reading = torch.from_numpy(found.charges).T.contiguous()
    hits = readout.hits(pixels[pad], cycle, since, charge, reading, reset)
    return replace(hits, tipped=tipped.bool())


def _found(signal: Signal, pads: Pads, scheme: Scheme) -> Found:
    """Run the kernel, and again with more room if it asks for that."""
    hits, ticks = _HITS_PER_BLOCK * len(signal.fine), _USUAL_TICKS
    while True:
        found = Found(np.empty((hits, 5), np.int64), np.empty((hits, 2)))
        cycles = math.ceil(ticks / scheme.ticks_per_cycle) + 1
        room = aligned_empty(ticks), np.empty((2, cycles))
        count, longest = read_pads(signal, pads, scheme, *room, found)
        if count <= hits and longest <= ticks:
            return Found(found.cycles[:count], found.charges[:count])
        hits, ticks = max(hits, count), max(ticks, 2 * longest)


def _signal(current: Current) -> Signal:
    arrays = []
    for blocks in (current.fine, current.coarse):
        corners, rows = blocks.corners.contiguous(), blocks.flat.detach().contiguous()
        arrays += [corners.numpy(), rows.numpy(), np.empty(len(blocks), np.float32)]
    return Signal._make([*arrays, _tables()[0]])


@cache
def _tables() -> tuple[Floats2, Floats2]:
    """The refinement of coarse ticks, and the factors by which `list_pads` bounds a block's gain.

    Refining a positive coarse tick gives some negative ticks too, and so a little more gain.
    """
    refinement = refine(torch.eye(SPAN, dtype=torch.float64, device="cpu")).numpy()
    rise, fall = (np.tile((sign * refinement).clip(0).sum(1), LANES // SPAN) for sign in (1, -1))
    factors = np.stack([np.ones(LANES), np.zeros(LANES), rise, fall]) * _ROUNDING
    return aligned(refinement), aligned(factors)
