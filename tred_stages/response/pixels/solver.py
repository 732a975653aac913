"""Solve the response of square pads: drift field, electron paths, and Ramo's theorem."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from tred_stages.detector import argon
from tred_stages.detector.grid import Grid, SolvedPixels
from tred_stages.response.pixels.samples import Samples

_MESH = 120  # points across a pitch, for the drift field
_LEVELS = 96  # heights at which it is tabulated
_TOP = 1.5  # pitches; above this the field is uniform to 1e-4
_STEP = 0.004  # pitches of nominal drift per Runge-Kutta step, at most
_NEAR = 0.4  # pitches; above this the field is so smooth that steps may be five times longer
# Where paths are straight, the potential at this many heights gives all the others to 1e-10.
_HEIGHTS = 32


def solve_pixels(
    grids: Sequence[Grid], source: SolvedPixels, device: torch.device
) -> list[Samples]:
    """The response on each of `grids`, which differ only in their sub-cells.

    Lengths in this module are in pitches, and positions (y, z, height) from a pad's centre.
    """
    # Any electron follows the mirror image of a path in one eighth of a pixel.
    halves = [
        torch.tensor(grid.centres[grid.sub_cells // 2 :], dtype=torch.float64, device=device) - 0.5
        for grid in grids
    ]
    eighths = [torch.tril_indices(len(half), len(half), device=device) for half in halves]
    starts = [half[index].T for half, index in zip(halves, eighths, strict=True)]
    heights, paths = drift_paths(torch.cat(starts), grids[0], source)
    samples = []
    for grid, (y, z), eighth in zip(
        grids, eighths, paths.split(list(map(len, starts))), strict=True
    ):
        quarter = eighth.new_empty(*[grid.sub_cells // 2] * 2, *eighth.shape[1:])
        quarter[z, y] = eighth[..., [1, 0, 2]]
        quarter[y, z] = eighth
        samples.append(_samples(grid, source, heights, quarter))
    return samples


def _samples(grid: Grid, source: SolvedPixels, heights: Tensor, quarter: Tensor) -> Samples:
    """The response along paths: straight falls through `heights`, then `quarter` [y, z, ticks, 3].

    This is Ramo's theorem (the paper's Eq. `ramo`), `I = -q v·∇W`. Integrated over a tick, it makes
    the induced charge the difference of the weighting potential W between the tick's ends.
    """
    levels, spread = _interpolation(heights)
    straight = quarter[:, :, :1].repeat(1, 1, len(levels), 1)
    straight[..., 2] = levels
    paths = torch.cat([straight, quarter], 2)
    for axis, mirror in enumerate(([-1, 1, 1], [1, -1, 1])):
        paths = torch.cat([paths.flip(axis) * paths.new_tensor(mirror), paths], axis)
    y, z, height = paths.movedim(-1, 0).contiguous()

    def accumulated(pixel_y: int, pixel_z: int) -> Tensor:
        potential = weighting_potential(y + pixel_y, z + pixel_z, height, source.pad)
        # Ground the response plane, so that an electron from there induces exactly 1 or 0 in all.
        return potential - potential[..., :1] * height / height[..., :1]

    def per_tick(charge: Tensor) -> Tensor:
        early, late = charge.split([len(levels), quarter.shape[2]], -1)
        ticks = torch.cat([early @ spread, late], -1).diff()
        return torch.nn.functional.pad(ticks, (0, source.ticks - ticks.shape[-1]))

    return Samples(grid.centres, source.pixels // 2, accumulated, per_tick, symmetric=True)


def _interpolation(heights: Tensor) -> tuple[Tensor, Tensor]:
    """A few levels, from the first of `heights` on, and the matrix from values there to all."""
    if len(heights) <= _HEIGHTS:
        return heights, torch.eye(len(heights), dtype=heights.dtype, device=heights.device)
    logs = heights.log().cpu().numpy()
    middle, half = (logs[0] + logs[-1]) / 2, (logs[0] - logs[-1]) / 2
    nodes = np.polynomial.chebyshev.chebpts2(_HEIGHTS)[::-1]
    known, wanted = (
        np.polynomial.chebyshev.chebvander(x, _HEIGHTS - 1).T
        for x in (nodes, (logs - middle) / half)
    )
    levels = np.exp(middle + half * nodes)
    return heights.new_tensor(levels), heights.new_tensor(np.linalg.solve(known, wanted))


def weighting_potential(y: Tensor, z: Tensor, height: Tensor, pad: float) -> Tensor:
    """The weighting potential W of a square pad in a grounded plane: its solid angle over 2π."""
    # The distances to the pad's two edges on each axis, with their squares.
    along_y = [(u, u * u) for u in (pad / 2 - y, pad / 2 + y)]
    along_z = [(v, v * v) for v in (pad / 2 - z, pad / 2 + z)]
    total, h2 = torch.zeros_like(height), height * height
    for (u, u2), (v, v2) in product(along_y, along_z):
        total = total + torch.atan2(u * v, height * (u2 + v2 + h2).sqrt())
    return total / (2 * math.pi)


def drift_paths(starts: Tensor, grid: Grid, source: SolvedPixels) -> tuple[Tensor, Tensor]:
    """Where electrons that leave (y, z) = `starts` [n, 2] on the plane are at each tick.

    First come the heights [ticks] at which all fall straight, then positions [n, ticks, 3] until
    the last has landed.
    """
    field = drift_field(source.pad, starts.device)
    scale = grid.tick / grid.pitch
    fall = argon.drift_speed(source.field, source.temperature) * scale  # pitches per tick
    floor = 0.5 / _MESH  # the mesh resolves nothing nearer to the surface

    def velocity(position: Tensor) -> Tensor:
        level = 2 * (position[:, 2].clamp(floor, _TOP) / _TOP).sqrt() - 1
        where = torch.stack([4 * position[:, 1] - 1, 4 * position[:, 0] - 1, level], 1)
        sample = grid_sample(field, where.view(1, -1, 1, 1, 3), "bilinear", "border", True)
        local = sample.view(3, -1).T * source.field
        strength = local.norm(dim=1, keepdim=True)
        return -argon.mobility(strength, source.temperature) * local * scale

    plane = grid.plane / grid.pitch
    straight = max(0, math.floor((plane - _TOP) / fall))
    heights = plane - fall * torch.arange(straight + 1, dtype=starts.dtype, device=starts.device)
    positions = [torch.cat([starts, height.expand(len(starts), 1)], 1) for height in heights[-1:]]
    position = positions[0]
    flying = torch.ones(len(starts), 1, dtype=torch.bool, device=starts.device)
    while straight + len(positions) <= source.ticks and flying.any():
        steps = math.ceil(fall / (_STEP if position[:, 2].min() < _NEAR + fall else 5 * _STEP))
        for _ in range(steps):
            k1 = velocity(position)
            k2 = velocity(position + k1 / (2 * steps))
            k3 = velocity(position + k2 / (2 * steps))
            k4 = velocity(position + k3 / steps)
            position = position + flying * (k1 + 2 * k2 + 2 * k3 + k4) / (6 * steps)
            over_pad = (position[:, :2] < source.pad / 2).all(1)
            position[:, 2] = torch.maximum(position[:, 2], floor * ~over_pad)
            flying = position[:, 2:] > 0
        positions.append(position)

    # A path that is still creeping along the board when the table ends is taken to its pad.
    landed = position.clamp(max=source.pad / 2 * (1 - 1e-9))
    landed[:, 2] = 0
    return heights[:-1], torch.stack([*positions[:-1], landed], 1)


def drift_field(pad: float, device: torch.device) -> Tensor:
    """The potential's gradient [1, 3, levels, y, z] over one quadrant, relative to the bulk field.

    The pads are grounded. The board between them charges up until no field line ends on it.
    Levels are evenly spaced in the square root of the height.
    """
    place = torch.fft.fftfreq(_MESH, dtype=torch.float64, device=device)
    beyond = place.abs() > pad / 2
    gap = beyond[:, None] | beyond[None]
    # The wave numbers of finite differences: they ring less at the pad's edge than exact ones.
    second = 2 * _MESH * torch.sin(math.pi * place)
    first = _MESH * torch.sin(2 * math.pi * place)
    decay = torch.hypot(second[:, None], second[None])

    def normal_field(surface: Tensor) -> Tensor:
        return gap * torch.fft.ifft2(decay * torch.fft.fft2(surface)).real

    # Conjugate gradients for the board's potential that cancels the bulk field on it.
    surface, residual = torch.zeros_like(decay), gap.double()
    direction, norm = residual, residual.square().sum()
    while norm > 1e-12:
        image = normal_field(direction)
        step = norm / (direction * image).sum()
        surface, residual = surface + step * direction, residual - step * image
        norm, previous = residual.square().sum(), norm
        direction = residual + norm / previous * direction

    spectrum = torch.fft.fft2(surface)
    slopes = 1j * first[:, None], 1j * first, -decay

    def gradient(heights: Tensor) -> Tensor:
        modes = spectrum * torch.exp(-decay * heights[:, None, None])
        whole = torch.fft.ifft2(torch.stack([slope * modes for slope in slopes]))
        return whole.real[..., : _MESH // 2 + 1, : _MESH // 2 + 1].contiguous()

    heights = _TOP * torch.linspace(0, 1, _LEVELS, dtype=torch.float64, device=device) ** 2
    # A few levels at a time stay in the CPU's cache.
    field = torch.cat([gradient(few) for few in heights.split(2)], 1)
    field[2] += 1
    return field[None]
