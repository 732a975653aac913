"""The mean light of each segment, which larnd-sim records as `light_dat`."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tred_stages.detector.light import TICK
from tred_stages.light.module_light import ModuleLight
from tred_stages.sparse.columns import Columns


@dataclass(frozen=True)
class SegmentLight(Columns):
    """A row for each segment and TPC that it crosses, over the c channels of that TPC."""

    row: Tensor  # in the input file
    first_channel: Tensor
    photons: Tensor
    photoelectrons: Tensor  # [n, c] float32
    first_arrival: Tensor  # [n, c] float32, µs after the event's start


def by_segment(light: ModuleLight, channels: range, per_tpc: int, start: float) -> SegmentLight:
    """The light of a module with these `channels`, in an event that begins at `start` µs."""
    emitters = light.emitters
    tpcs = int(emitters.tpc.max()) + 1
    pairs, owner = (emitters.row * tpcs + emitters.tpc).unique(return_inverse=True)
    photons = emitters.photons.new_zeros(len(pairs)).index_add_(0, owner, emitters.photons)
    photoelectrons = photons.new_zeros(len(pairs), per_tpc, dtype=torch.float32)
    first_arrival = torch.full_like(photoelectrons, math.inf)
    first_channel, done = torch.zeros_like(pairs), 0
    for seen in light.batches():
        own = owner[done : done + len(seen.emitters)]
        done += len(own)
        first_channel[own] = seen.first_channel + channels.start
        photoelectrons.index_add_(0, own, seen.mean.float())
        arrival = ((seen.emitters.time - start)[:, None] + seen.paths.first * TICK).float()
        first_arrival.scatter_reduce_(0, own[:, None].expand_as(arrival), arrival, "amin")
    return SegmentLight(pairs // tpcs, first_channel, photons, photoelectrons, first_arrival)
