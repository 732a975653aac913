"""The weighting potential of a square pad between a grounded anode and a grounded cathode."""

import math
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tred_stages.sparse.index import pick_columns

Array = NDArray[np.float64]

_IMAGES = 8  # on each side; an integral stands for the others
_ABSOLUTE = 2e-8  # the error of a factored potential, besides a relative one
_RADII, _HEIGHTS, _MOST_TERMS = 40, 192, 16


@dataclass(frozen=True)
class Potential:
    """A pad's weighting potential, as a function of the radius along the anode and the height."""

    pad: float  # its side
    depth: float  # from anode to cathode

    def __call__(self, radius: Array | float, height: Array | float) -> Array:
        """The solid angle of the pad and of its images, over 2 pi."""
        # In this direction a square has its mean potential, to the fourth order in its size.
        y, z = radius * math.cos(math.pi / 8), radius * math.sin(math.pi / 8)
        sides = [(self.pad / 2 + a * y, self.pad / 2 + b * z) for a in (-1, 1) for b in (-1, 1)]
        own = sum(np.arctan2(u * v, height * np.sqrt(u * u + v * v + height**2)) for u, v in sides)
        above = [height + 2 * n * self.depth for n in range(-_IMAGES, _IMAGES + 1) if n]
        images = sum(each / np.hypot(radius, each) ** 3 for each in above)
        end = (2 * _IMAGES + 1) * self.depth
        rest = 1 / np.hypot(radius, end + height) - 1 / np.hypot(radius, end - height)
        return np.asarray(own + self.pad**2 * (images + rest / (2 * self.depth))) / (2 * math.pi)

    @property
    def dipole(self) -> float:
        """The strength d of the pad's far potential without a cathode: d × height / distance³."""
        return self.pad**2 / (2 * math.pi)

    @cache  # noqa: B019 (a few small values)
    def peak(self, radius: float) -> float:
        """The most that the potential reaches at any height, at this `radius`."""
        return float(self(radius, np.geomspace(1e-2, 1, 64) * min(self.depth, radius)).max())

    def strength(self, gap: float) -> float:
        """A constant c such that the potential is below c / radius², from the radius `gap` on."""
        return max(self.dipole * 2 / 27**0.5, self.peak(gap) * gap**2)


@dataclass(frozen=True)
class Factored:
    """A potential as a short sum of products, each of a function of radius and one of height.

    So the signals of many charges on many pads are one matrix product.
    """

    poles: Tensor  # [terms] the functions of radius are 1 / (radius² + pole)²
    table: Tensor  # [terms, _HEIGHTS] those of height, evenly spaced in log(1 + height / scale)
    scale: float
    depth: float

    @staticmethod
    @cache
    def of(
        potential: Potential,
        least: float,
        most: float,
        relative: float,
        dtype: torch.dtype,
        device: torch.device,
    ) -> Factored:
        """A least-squares fit for radii from `least` to `most`, with as few terms as will do.

        Its error is `relative` to the most that the potential reaches up to the same height.
        """
        radius = np.geomspace(least, most, _RADII)
        height = least * np.expm1(np.linspace(0, math.log1p(potential.depth / least), _HEIGHTS))
        exact = potential(radius, height[:, None])
        allowed = relative * np.maximum.accumulate(exact) + _ABSOLUTE
        for terms in range(2, _MOST_TERMS + 1):
            poles = (
                np.geomspace(least / 2, min(2 * most, 4 * least + 2 * potential.depth), terms) ** 2
            )
            weighted = (poles / (radius[:, None] ** 2 + poles)) ** 2 / allowed[..., None]
            wanted = (exact / allowed)[..., None]
            basis, triangle = np.linalg.qr(weighted)
            fit = np.linalg.solve(triangle, basis.swapaxes(1, 2) @ wanted)
            if np.abs(weighted @ fit - wanted).max() < 1:
                break
        with torch.inference_mode(False):  # a later call may want gradients
            tensors = (
                torch.tensor(each, dtype=dtype, device=device).contiguous()
                for each in (poles, (fit[..., 0] * poles**2).T)
            )
            return Factored(next(tensors), next(tensors), least, potential.depth)

    def across(self, squared_radius: Tensor) -> Tensor:
        """The functions [pads, terms, charges] of `squared_radius` [pads, charges]."""
        return (squared_radius[:, None] + self.poles[:, None]).pow_(-2)

    def along(self, height: Tensor) -> Tensor:
        """The functions [terms, charges, times] of `height` [charges, times]."""
        steps = (_HEIGHTS - 1) / math.log1p(self.depth / self.scale)
        place = (height.flatten() / self.scale).log1p() * steps
        below = place.detach().floor().clamp_(max=_HEIGHTS - 2)
        index = below.long()
        values = pick_columns(self.table, index)
        values.addcmul_(pick_columns(self._slopes, index), place - below)
        return values.view(-1, *height.shape)

    @cached_property
    def _slopes(self) -> Tensor:
        return self.table.diff()
