"""Look up a distortion map."""

import torch
from torch import Tensor, nn

from tred_stages.detector.distortion import DistortionMap

_EDGE = 1e-4  # cm; so that a map which ends on a TPC's faces, in float32, covers it


class Distortion(nn.Module):
    """A distortion map, interpolated at points [..., 3] in cm.

    Beyond it the nearest value holds.
    """

    x: Tensor
    y: Tensor
    z: Tensor
    displacement: Tensor
    field: Tensor | None

    def __init__(self, source: DistortionMap) -> None:
        super().__init__()
        arrays = *source.nodes, source.displacement, source.field
        for name, array in zip(("x", "y", "z", "displacement", "field"), arrays, strict=True):
            self.register_buffer(name, None if array is None else torch.from_numpy(array))

    def forward(self, points: Tensor) -> Tensor:
        """Where charge that is born at `points` seems to come from."""
        return points + self._interpolate(self.displacement, points)

    def field_at(self, points: Tensor, usual: Tensor) -> Tensor:
        """The field in kV/cm: the map's, or the `usual` one if it has none."""
        if self.field is None:
            return usual
        return self._interpolate(self.field[..., None], points)[..., 0]

    def misses(self, points: Tensor) -> Tensor:
        """Whether each point lies outside the map."""
        low, high = (torch.stack([self.x[end], self.y[end], self.z[end]]) for end in (0, -1))
        return ((points < low - _EDGE) | (points > high + _EDGE)).any(-1)

    def _interpolate(self, table: Tensor, points: Tensor) -> Tensor:
        """Trilinear interpolation [..., values] of a `table` [nx, ny, nz, values] at `points`."""
        cells, weights = [], []
        for nodes, place in zip((self.x, self.y, self.z), points.unbind(-1), strict=True):
            cell = torch.searchsorted(nodes[1:-1], place.detach().contiguous(), right=True)
            weight = (place - nodes[cell]) / (nodes[cell + 1] - nodes[cell])
            cells.append(cell)
            weights.append(weight.clamp(0, 1)[..., None])

        def blend(*corner: Tensor) -> Tensor:
            """Interpolate along the axes that `corner` does not fix yet."""
            if (axis := len(corner)) == len(cells):
                return table[corner]
            below, above = (blend(*corner, cells[axis] + step) for step in (0, 1))
            return torch.lerp(below, above, weights[axis])

        return blend()
