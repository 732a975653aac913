"""What a TPC's channels see of a point: by the tiles' solid angles, or by larnd-sim's table."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from tred_stages.detector.light import LightTable
from tred_stages.detector.light_tiles import Sensitivity, Walls

_PHOTON_SPEED = 12.0  # cm/ns along the straight line to a tile, fitted to Geant4
_PROFILE_BINS = 128  # of 1 ns; under 10⁻³ of the photons come later
_NEAREST = 0.005  # cm from the argon to the tiles' faces
_MARGIN = 0.02  # cm by which larnd-sim grows a TPC before it lays a table over it


@dataclass(frozen=True)
class Paths:
    """The ways from n points to the c channels of their TPC. Times are in ns, which are ticks.

    A photon arrives after `delay`, plus a whole number of ns that follows its profile.
    """

    visibility: Tensor  # [n, c] photoelectrons per photon
    first: Tensor  # [n, c] the earliest arrival
    delay: Tensor  # [n, c]
    profile: Tensor  # [n, c] a row of `profiles`
    profiles: Tensor  # [rows, bins] float32 weights, not normalised


class SolidAngles(nn.Module):
    """The built-in visibility: efficiency × Ω/4π for each tile, shared among its SiPMs.

    It is differentiable in the places.
    """

    size: Tensor
    x: Tensor
    y: Tensor
    peak: Tensor
    grazing: Tensor
    attenuation: Tensor
    earliest: Tensor
    sipms: Tensor
    channel_tile: Tensor
    channel_kind: Tensor
    profiles: Tensor

    def __init__(self, walls: Walls) -> None:
        super().__init__()
        tiles = walls.tiles
        constants = {
            "size": walls.size,
            **{name: [getattr(tile, name) for tile in tiles] for name in ("x", "y", "sipms")},
            **{
                name: [getattr(tile.sensitivity, name) for tile in tiles]
                for name in ("peak", "grazing", "attenuation", "earliest")
            },
        }
        for name, values in constants.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64, device="cpu"))
        kinds = list(dict.fromkeys(tile.sensitivity for tile in tiles))
        of_channel = [n for n, tile in enumerate(tiles * 2) for _ in range(tile.sipms)]
        kind = [kinds.index((tiles * 2)[n].sensitivity) for n in of_channel]
        self.register_buffer("channel_tile", torch.tensor(of_channel, device="cpu"))
        self.register_buffer("channel_kind", torch.tensor(kind, device="cpu"))
        self.register_buffer("profiles", torch.stack([_shifting(kind) for kind in kinds]))

    def forward(self, places: Tensor, extent: Tensor) -> Paths:
        """The paths from `places` [n, 3]. The tiles stretch over a TPC of any `extent`."""
        x, y, z = (places.clamp(0, 1) * self.size).unbind(1)
        # The axes from here on are point, wall and tile.
        depth = torch.stack([z, self.size[2] - z], 1)[..., None] + _NEAREST
        across = [edge - x[:, None, None] for edge in self.x.unbind(1)]
        along = [edge - y[:, None, None] for edge in self.y.unbind(1)]

        def corner(u: Tensor, v: Tensor) -> Tensor:
            return torch.atan(u * v / (depth * (u * u + v * v + depth * depth).sqrt()))

        solid_angle = corner(across[1], along[1]) - corner(across[0], along[1])
        solid_angle = solid_angle - corner(across[1], along[0]) + corner(across[0], along[0])
        off_axis = ((across[0] + across[1]) ** 2 + (along[0] + along[1]) ** 2) / 4
        distance = (off_axis + depth * depth).sqrt()
        loss = self.grazing * depth / distance + distance / self.attenuation
        seen = solid_angle.clamp(min=0) * torch.exp(-loss) * (self.peak / self.sipms / 4 / math.pi)
        delay = distance.detach() / _PHOTON_SPEED + self.earliest

        tile = self.channel_tile.expand(len(places), -1)
        visibility, delay = (each.flatten(1).gather(1, tile) for each in (seen, delay))
        return Paths(visibility, delay, delay, self.channel_kind.expand_as(tile), self.profiles)


def _shifting(tile: Sensitivity) -> Tensor:
    """The chance of each whole ns of delay after the earliest, from a gamma distribution."""
    mean = tile.mean - tile.earliest
    scale = tile.spread**2 / mean
    edges = (torch.arange(_PROFILE_BINS + 1, dtype=torch.float64, device="cpu") - 0.5).clamp(min=0)
    return torch.special.gammainc(edges.new_tensor(mean / scale), edges / scale).diff().float()


class Lookup(nn.Module):
    """The visibility of one of larnd-sim's tables, which is constant within each voxel."""

    def __init__(self, table: LightTable, smearing: bool) -> None:
        """With `smearing`, photons follow the table's time profiles. Else they take its means."""
        super().__init__()
        self.table, self.smearing = table, smearing

    def forward(self, places: Tensor, extent: Tensor) -> Paths:
        """The paths from `places` [n, 3], in TPCs whose far corner is at `extent` [n, 3] cm."""
        voxels, which = self.voxels(places.detach(), extent).unique(return_inverse=True)
        entries = self.table.read(voxels.cpu().numpy())
        visibility, first, mean = (
            torch.as_tensor(each, device=places.device).double()[which]
            for each in (entries.visibility, entries.first, entries.mean)
        )
        channel = torch.arange(visibility.shape[1], device=places.device)
        if not self.smearing or entries.profile.shape[-1] == 0:
            at_once = torch.ones(1, 1, dtype=torch.float32, device=places.device)
            return Paths(visibility, first, mean, (channel * 0).expand_as(mean), at_once)
        profiles = torch.as_tensor(entries.profile, device=places.device).flatten(0, 1)
        rows = which[:, None] * len(channel) + channel
        return Paths(visibility, first, torch.zeros_like(mean), rows, profiles)

    def voxels(self, places: Tensor, extent: Tensor) -> Tensor:
        """The number of each place's voxel, in the C order of [i, j, k]."""
        margin = torch.full_like(extent, _MARGIN)
        margin[:, 0] *= extent[:, 0].sign()  # larnd-sim shrinks a TPC whose anode is at high x.
        stretched = (places * extent.abs() + margin) / (extent.abs() + 2 * margin)
        ni, nj, nk = self.table.shape
        k, j, i = (
            (stretched[:, axis] * count).floor().long().clamp(0, count - 1)
            for axis, count in enumerate((nk, nj, ni))
        )
        return (i * nj + j) * nk + k
