"""Bring pieces onto the regular grid of an anode whose tiles have gaps between them."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from tred_stages.detector.model import Plane
from tred_stages.transport.tables import Pieces


class TileGaps(nn.Module):
    """Stretches or shrinks each gap to the whole number of pixels that stand for it.

    Charge above a tile keeps its place on that tile's pads. The later stages see one regular grid.
    """

    begin: Tensor  # [planes, axes, gaps] cm from the plane's origin
    width: Tensor  # likewise, cm
    growth: Tensor  # likewise: how much wider each gap is on the grid, cm

    def __init__(self, planes: Sequence[Plane]) -> None:
        super().__init__()
        most = max(len(gaps) for plane in planes for gaps in plane.gaps)
        # The padding is a gap that lies before the anode and does not change.
        table = torch.tensor([-2.0, 1.0, 0.0], dtype=torch.float64, device="cpu")
        table = table.repeat(len(planes), 2, most, 1)
        for number, plane in enumerate(planes):
            for axis, gaps in enumerate(plane.gaps):
                grown = 0.0
                for n, gap in enumerate(gaps):
                    growth = gap.pixels * plane.pitch - gap.width
                    begin = gap.first * plane.pitch - grown
                    table[number, axis, n] = table.new_tensor([begin, gap.width, growth])
                    grown += growth
        for name, values in zip(("begin", "width", "growth"), table.unbind(-1), strict=True):
            self.register_buffer(name, values.contiguous())

    def forward(self, pieces: Pieces) -> Pieces:
        """The pieces in the grid's coordinates. One that crosses a gap's edge is cut there."""
        pieces = self._cut(pieces)
        start, end = (self._on_grid(pieces.plane, each) for each in (pieces.start, pieces.end))
        return replace(pieces, start=start, end=end)

    def _cut(self, pieces: Pieces) -> Pieces:
        edges = torch.cat([self.begin, self.begin + self.width], -1)[pieces.plane]
        start, step = pieces.start[:, :2, None], (pieces.end - pieces.start)[:, :2, None]
        still = step == 0
        crossings = ((edges - start) / step.masked_fill(still, 1)).masked_fill(still, 0)
        crossings = crossings.flatten(1).clamp(0, 1).sort(1).values
        enter = nn.functional.pad(crossings, (1, 0), value=0)
        leave = nn.functional.pad(crossings, (0, 1), value=1)
        piece, part = (leave > enter).nonzero().unbind(1)
        whole, enter, leave = pieces[piece], enter[piece, part], leave[piece, part]
        return replace(
            whole,
            start=torch.lerp(whole.start, whole.end, enter[:, None]),
            end=torch.lerp(whole.start, whole.end, leave[:, None]),
            electrons=whole.electrons * (leave - enter),
        )

    def _on_grid(self, plane: Tensor, points: Tensor) -> Tensor:
        """Points [n, 3], with the two coordinates across the anode moved onto the grid."""
        passed = ((points[:, :2, None] - self.begin[plane]) / self.width[plane]).clamp(0, 1)
        shift = (passed * self.growth[plane]).sum(-1)
        return points + nn.functional.pad(shift, (0, 1))
