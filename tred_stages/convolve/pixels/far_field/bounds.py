"""Cheap limits on the far signal: to find the pads worth computing, and to warn when it is off."""

from __future__ import annotations

import math
from functools import lru_cache

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from tred_stages.convolve.pixels.far_field.anode import Anode
from tred_stages.convolve.pixels.far_field.charges import Charges
from tred_stages.convolve.pixels.far_field.potential import Potential
from tred_stages.sparse.index import Groups, lattice
from tred_stages.transport.tables import Pieces

_SIZE_STEP = 32  # transforms come in few sizes, so that their kernels are used again
_PLACES = 256


def pad_bounds(charges: Charges, anode: Anode, least: float) -> tuple[Tensor, Tensor]:
    """Ascending numbers of pads, and how far the signal of each can range, in electrons.

    That is if all charges peaked at once. Pads that are left out stay below `least`, and are
    beyond the table of every charge.
    """
    pixels, electrons = charges.cells(1), charges.electrons.detach().float()
    device, shape = pixels.device, pixels.new_tensor([anode.rows, anode.columns])
    radius = math.sqrt(float(electrons.sum()) * _strength(anode.potential, anode.gap) / least)
    margin = math.ceil(min(max(radius, anode.reach) + 2, max(anode.rows, anode.columns)))
    low, high = pixels.aminmax(dim=0)
    begin, end = (low - margin).clamp(min=0), torch.minimum(high + margin + 1, shape)
    furthest = torch.maximum(end - low, high + 1 - begin).tolist()
    size = tuple(next_fast_len(-(-2 * n // _SIZE_STEP)) * _SIZE_STEP for n in furthest)
    image = electrons.new_zeros(size).index_put_(tuple((pixels - low).T), electrons, True)
    spectrum = torch.fft.rfft2(image) * _spectrum(anode.potential, anode.reach, size, device)
    pads = lattice((end - begin).clamp(min=0).tolist(), device) + begin
    return anode.numbers(pads), torch.fft.irfft2(spectrum, size)[tuple((pads - low).T)]


def largest_signal(pieces: Pieces, anode: Anode, known: float = 0.0) -> float:
    """A rough bound on any pad's far signal in one TPC's events, in electrons; at least `known`.

    It sums the most that each charge could induce at its distance from the densest places. That
    is exact for a point, and two or three times too much for a track.
    """
    potential, peak = anode.potential, anode.potential.peak(anode.gap)
    start, end, _ = anode.lines(pieces)
    middle = (start + end).detach() / 2 * start.new_tensor([1, 1, anode.plain_fall])
    cubes = Groups.of(torch.cat([pieces.event[:, None], (middle / anode.gap).floor().long()], 1))
    electrons = cubes.sum(pieces.electrons.detach())
    middle = cubes.sum(middle * pieces.electrons.detach()[:, None]) / electrons[:, None]
    events = Groups.of_sorted(pieces.event[cubes.first])
    most, order = (events.sum(electrons) * peak).sort(descending=True)
    columns = most.tolist(), events.starts[order].tolist(), events.counts[order].tolist()
    for limit, first, count in zip(*columns, strict=True):
        if limit <= known:
            break
        own = electrons[first : first + count].float()
        places = (middle[first : first + count] - middle[first]).float()
        densest = places[own.topk(min(count, _PLACES)).indices]
        distance = torch.cdist(densest, places, compute_mode="donot_use_mm_for_euclid_dist")
        known = max(known, float(((potential.dipole / distance**2).clamp_(max=peak) @ own).max()))
    return known


def _strength(potential: Potential, gap: float) -> float:
    """A constant c such that the potential stays below c / radius², from the radius `gap` on."""
    return max(potential.dipole * 2 / 27**0.5, potential.peak(gap) * gap**2)


@lru_cache(maxsize=32)
def _spectrum(
    potential: Potential, reach: int, size: tuple[int, ...], device: torch.device
) -> Tensor:
    """The transform of the most that an electron anywhere in a pixel induces on each pad."""
    y, z = (torch.fft.fftfreq(n, 1 / n, device=device).abs().round() for n in size)
    squared = (y[:, None] - 0.5).relu().square() + (z - 0.5).relu().square()
    covered = (y[:, None] <= reach) & (z <= reach)
    most = (_strength(potential, reach + 0.5) / squared).masked_fill(covered, 0)
    return torch.fft.rfft2(most).real.contiguous()
