"""When the photoelectrons of some emitters reach their channels: the mean, or one by one."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from tred_stages.detector.light import TICK, Scintillation
from tred_stages.light.draws import choose, poisson, uniforms
from tred_stages.light.optics import Paths
from tred_stages.sparse import noise
from tred_stages.sparse.index import column_keys, pick

_AT_ONCE = 2**17  # photoelectrons, or bins of profiles. More fall out of a CPU's caches.
# An arrival on a tick's edge belongs to the tick that begins there, however its time was rounded.
_EDGE = 1e-4  # ticks


@dataclass(frozen=True)
class Glow:
    """Emitters of one module, with their paths to the c channels of their TPCs."""

    ticks: Tensor  # [n] float64, the time of each on the module's ticks
    first_channel: Tensor  # [n] of its TPC, within the module
    key: Tensor  # [n] of its random numbers
    mean: Tensor  # [n, c] photoelectrons
    paths: Paths


@dataclass(frozen=True)
class Arrivals:
    """Photoelectrons by channel of the module and tick. The three tensors broadcast."""

    channel: Tensor
    tick: Tensor
    photoelectrons: Tensor  # float32


def mean_arrivals(glow: Glow) -> Iterator[Arrivals]:
    """The mean photoelectrons as if all photons left at once. `decay_shares` has the rest."""
    paths, device = glow.paths, glow.mean.device
    channel = glow.first_channel[:, None] + torch.arange(glow.mean.shape[1], device=device)
    columns = [each.flatten() for each in (channel, _earliest_ticks(glow), paths.profile)]
    # Paths that share channel, tick and profile are spread over the profile's bins together.
    distinct, which = column_keys(columns).unique(return_inverse=True)
    mean = glow.mean.new_zeros(len(distinct)).index_add_(0, which, glow.mean.flatten())
    channel, tick, row = (distinct.scatter(0, which, each) for each in columns)
    bins = torch.arange(paths.profiles.shape[1], device=device)
    step = _AT_ONCE // len(bins)
    for start in range(0, len(mean), step):
        some = slice(start, start + step)
        profile = pick(paths.profiles, row[some])
        scale = mean[some].float() / profile.sum(1)
        yield Arrivals(channel[some, None], tick[some, None] + bins, profile * scale[:, None])


def decay_shares(decays: Scintillation, device: torch.device) -> Tensor:
    """The share of a deposit's photons that leave in each tick after it, as float64."""
    edges = torch.arange(decays.ticks + 1, dtype=torch.float64, device=device) * TICK
    singlets = decays.singlet_fraction * torch.exp(-edges / decays.singlet_time)
    triplets = (1 - decays.singlet_fraction) * torch.exp(-edges / decays.triplet_time)
    return -(singlets + triplets).diff()


def drawn_arrivals(glow: Glow, decays: Scintillation) -> Iterator[Arrivals]:
    """Single photoelectrons, each with its own channel, decay and delay.

    Their number is Poisson for each emitter, and so also for each channel and tick.
    """
    paths, channels = glow.paths, glow.mean.shape[1]
    by_channel, by_delay = glow.mean.cumsum(1), paths.profiles.cumsum(1)
    earliest = _earliest_ticks(glow).flatten()
    profile = paths.profile.flatten()
    counts = poisson(by_channel[:, -1], glow.key)
    stops = counts.cumsum(0)
    starts, total = stops - counts, int(stops[-1])
    for start in range(0, total, _AT_ONCE):
        stop = min(start + _AT_ONCE, total)
        emitter = torch.repeat_interleave(stops.clamp(start, stop) - starts.clamp(start, stop))
        number = torch.arange(start, stop, device=counts.device) - pick(starts, emitter)
        key = noise.derive(pick(glow.key, emitter), number)
        for_channel, for_decay, for_delay = uniforms(key, [24, 24, 16])
        channel = choose(by_channel, emitter, for_channel)
        path = emitter * channels + channel
        delay = choose(by_delay, pick(profile, path), for_delay)
        tick = pick(earliest, path) + delay + _decay_ticks(decays, for_decay)
        one = by_delay.new_ones(())
        yield Arrivals(pick(glow.first_channel, emitter) + channel, tick, one)


def _earliest_ticks(glow: Glow) -> Tensor:
    """The tick [n, c] at which each path's profile begins."""
    return (glow.ticks[:, None] + glow.paths.delay + _EDGE).floor().long()


def _decay_ticks(decays: Scintillation, uniform: Tensor) -> Tensor:
    """The tick of a decay. One uniform number chooses the state, and then the time within it."""
    fraction = decays.singlet_fraction
    singlet = uniform < fraction
    within = torch.where(singlet, uniform / fraction, (1 - uniform) / (1 - fraction))
    lifetime = torch.where(singlet, uniform.new_tensor(decays.singlet_time), decays.triplet_time)
    return (within.log() * lifetime / -TICK).long().clamp(max=decays.ticks - 1)
