"""A cheap limit on each pad's far signal, to find the pads that are worth computing."""

import math
from functools import lru_cache

import scipy  # which loads scipy.fft at its first use, and so spares other runs 0.2 s
import torch
from torch import Tensor

from tred_stages.convolve.pixels.far_field.anode import Anode
from tred_stages.convolve.pixels.far_field.charges import Charges
from tred_stages.convolve.pixels.far_field.potential import Potential
from tred_stages.sparse.index import lattice

_SIZE_STEP = 32  # transforms come in few sizes, so that their kernels are used again


def pad_bounds(charges: Charges, anode: Anode, least: float) -> tuple[Tensor, Tensor]:
    """Ascending numbers of pads, and how far the signal of each can range, in electrons.

    That is if all charges peaked at once. Pads that are left out stay below `least`, and are
    beyond the table of every charge.
    """
    pixels, electrons = charges.cells(1), charges.electrons.detach().float()
    device, shape = pixels.device, pixels.new_tensor([anode.rows, anode.columns])
    radius = math.sqrt(float(electrons.sum()) * anode.potential.strength(anode.gap) / least)
    margin = math.ceil(min(max(radius, anode.reach) + 2, max(anode.rows, anode.columns)))
    low, high = pixels.aminmax(dim=0)
    begin, end = (low - margin).clamp(min=0), torch.minimum(high + margin + 1, shape)
    furthest = torch.maximum(end - low, high + 1 - begin).tolist()
    size = tuple(scipy.fft.next_fast_len(-(-2 * n // _SIZE_STEP)) * _SIZE_STEP for n in furthest)
    image = electrons.new_zeros(size).index_put_(tuple((pixels - low).T), electrons, True)
    spectrum = torch.fft.rfft2(image) * _spectrum(anode.potential, anode.reach, size, device)
    pads = lattice((end - begin).clamp(min=0).tolist(), device) + begin
    return anode.numbers(pads), torch.fft.irfft2(spectrum, size)[tuple((pads - low).T)]


@lru_cache(maxsize=32)
def _spectrum(
    potential: Potential, reach: int, size: tuple[int, ...], device: torch.device
) -> Tensor:
    """The transform of the most that an electron anywhere in a pixel induces on each pad."""
    y, z = (torch.fft.fftfreq(n, 1 / n, device=device).abs().round() for n in size)
    squared = (y[:, None] - 0.5).relu().square() + (z - 0.5).relu().square()
    covered = (y[:, None] <= reach) & (z <= reach)
    most = (potential.strength(reach + 0.5) / squared).masked_fill(covered, 0)
    return torch.fft.rfft2(most).real.contiguous()
