"""Solve the response of square pads: drift field, electron paths, and Ramo's theorem."""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from tred_stages.detector import argon
from tred_stages.detector.grid import Grid, SolvedPixels

_MESH = 120  # points across a pitch, for the drift field
_LEVELS = 96  # heights at which it is tabulated
_TOP = 1.5  # pitches; above this the field is uniform to 1e-4
_STEP = 0.004  # pitches of nominal drift per Runge-Kutta step, at most


def solve_pixels(grid: Grid, source: SolvedPixels, device: torch.device) -> Tensor:
    """The charge [a, b, ticks] induced per tick by one electron, over one quadrant.

    Lengths in this module are in pitches, and positions (y, z, height) from a pad's centre.
    """
    half = grid.sub_cells // 2
    centres = torch.tensor(grid.centres, dtype=torch.float64, device=device) - 0.5
    paths = drift_paths(torch.cartesian_prod(centres[half:], centres[half:]), grid, source)
    paths = paths.view(half, half, -1, 3)

    # An electron above any pixel follows the mirror image of one of those paths.
    index = torch.arange(half + source.pixels // 2 * grid.sub_cells, device=device) + half
    pixel, cell = index // grid.sub_cells, index % grid.sub_cells
    side = torch.where(cell >= half, 1, -1)
    path = torch.where(cell >= half, cell - half, half - 1 - cell)
    y, z, height = paths[path[:, None], path[None]].unbind(-1)
    y = pixel[:, None, None] + side[:, None, None] * y
    z = pixel[None, :, None] + side[None, :, None] * z
    potential = weighting_potential(y, z, height, source.pad)
    # Ground the response plane, so that an electron from there induces exactly 1 or 0 in all.
    potential = potential - potential[..., :1] * height / height[..., :1]
    return potential.diff(dim=-1)


def weighting_potential(y: Tensor, z: Tensor, height: Tensor, pad: float) -> Tensor:
    """That of a square pad in a grounded plane: its solid angle over 2 pi."""
    total = torch.zeros_like(height)
    for sign_y in (-1, 1):
        for sign_z in (-1, 1):
            u, v = pad / 2 + sign_y * y, pad / 2 + sign_z * z
            total = total + torch.atan2(u * v, height * (u * u + v * v + height * height).sqrt())
    return total / (2 * math.pi)


def drift_paths(starts: Tensor, grid: Grid, source: SolvedPixels) -> Tensor:
    """Positions [n, ticks + 1, 3] of electrons that leave (y, z) = `starts` [n, 2] on the plane."""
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
    position, steps = positions[0], math.ceil(fall / _STEP)
    flying = torch.ones(len(starts), 1, dtype=torch.bool, device=starts.device)
    while straight + len(positions) <= source.ticks and flying.any():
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
    rest = landed[:, None].expand(-1, source.ticks + 2 - straight - len(positions), -1)
    early = positions[0][:, None].repeat(1, straight, 1)
    early[:, :, 2] = heights[:-1]
    return torch.cat([early, torch.stack(positions[:-1], 1), rest], 1)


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

    heights = _TOP * torch.linspace(0, 1, _LEVELS, dtype=torch.float64, device=device) ** 2
    modes = torch.fft.fft2(surface) * torch.exp(-decay * heights[:, None, None])
    gradient = torch.fft.ifft2(
        torch.stack([1j * first[:, None] * modes, 1j * first * modes, -decay * modes])
    )
    field = gradient.real[..., : _MESH // 2 + 1, : _MESH // 2 + 1].contiguous()
    field[2] += 1
    return field[None]
