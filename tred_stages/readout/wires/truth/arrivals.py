"""The electrons that arrive on each wire in each sample, segment by segment.

This is the truth of Wire-Cell's DepoFluxSplat. Each of the three planes gets all of a piece's
charge, on the wire within half a pitch, and at the time at which the charge reaches W.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.special import ndtr

from tred_stages.detector.grid import Grid
from tred_stages.detector.wires.geometry import Wiring
from tred_stages.raster.line import LineRule
from tred_stages.sparse.columns import Columns
from tred_stages.sparse.index import Groups, batches, column_keys, pick, sort
from tred_stages.transport.tables import Pieces

_REACH = 4.0  # standard deviations to which a Gaussian is followed
# A cell with less than this share of its piece's fullest cell is left out; the others make up.
_FAINTEST = math.exp(-(_REACH**2) / 2)
# Boxes are lengthened to a multiple of this many samples, so that more of them share a shape.
_SAMPLE_STEP = 4
_CELL_BYTES = 200  # of working memory, for one cell of a piece's box


@dataclass(frozen=True)
class TrueCharge(Columns):
    """The electrons of one segment on one channel in one sample."""

    event_id: Tensor
    channel: Tensor
    sample: Tensor
    row: Tensor  # of the segment in the input file
    segment_id: Tensor
    electrons: Tensor  # float32


@dataclass(frozen=True)
class _Boxes(Columns):
    """Pieces in pitches and samples, each with the box of cells that it reaches."""

    first: Tensor  # [n, 2] the box's lowest wire and sample
    start: Tensor  # [n, 2] from the box's corner
    end: Tensor  # [n, 2]
    sigma: Tensor  # [n, 2]
    shape: Tensor  # [n, 4] the line's panels, the points in a panel, the wires and the samples


class Arrivals(nn.Module):
    """One group's pieces to their true charge, sorted by event, row, channel and sample."""

    unit: Tensor  # [2] cm per pitch, µs per sample
    travel: Tensor  # [planes] µs from the response plane to W
    rows: Tensor  # [planes, wires] each wire's row in `channel`; -1 beyond the last wire
    channel: Tensor

    def __init__(self, wiring: Wiring, grid: Grid, speeds: Sequence[float], period: float) -> None:
        """`speeds` are the drift speeds in front of each plane, in cm/µs."""
        super().__init__()
        self.line = LineRule(axes=1)
        travel = [grid.plane / speed for speed in speeds]
        for name, values in {"unit": [grid.pitch, period], "travel": travel}.items():
            self.register_buffer(name, torch.tensor(values, dtype=torch.float64, device="cpu"))
        for name, table in {"rows": wiring.rows, "channel": wiring.channel}.items():
            self.register_buffer(name, torch.tensor(table, device="cpu"))

    def stream(self, pieces: Pieces, batch_bytes: int) -> Iterator[TrueCharge]:
        """The truth of whole events, in bounded batches of whole segments."""
        keys, order = sort(column_keys([pieces.event, pieces.row]))
        pieces, segments = pieces[order], Groups.of_sorted(keys)
        panels, points, wires, samples = self._boxes(pieces).shape.unbind(1)
        cells = wires * samples + panels * points * (wires + samples) // 4
        edges = torch.cat([segments.starts, segments.starts.new_tensor([len(pieces)])])
        for batch in batches(segments.sum(cells) * _CELL_BYTES, batch_bytes):
            yield self(pieces[int(edges[batch.start]) : int(edges[batch.stop])])

    def forward(self, pieces: Pieces) -> TrueCharge:
        """The truth of one batch, which has at least one piece."""
        boxes = self._boxes(pieces)
        alike = Groups.of(boxes.shape)
        cells = []
        for members in alike.order.split(alike.counts.tolist()):
            shares = self._shares(boxes[members])
            member, wire, sample = shares.nonzero().unbind(1)
            cells.append((pick(members, member), wire, sample, shares[member, wire, sample]))
        piece, wire, sample, share = map(torch.cat, zip(*cells, strict=True))
        wire, sample = (
            wire + pick(boxes.first[:, 0], piece),
            sample + pick(boxes.first[:, 1], piece),
        )

        # What has diffused past the edge of a plane is on no channel.
        nearest = wire.clamp(0, self.rows.shape[1] - 1)
        row = self.rows[pick(pieces.plane, piece), nearest]
        kept = ((wire == nearest) & (row >= 0)).nonzero()[:, 0]
        piece, row, sample, share = (pick(x, kept) for x in (piece, row, sample, share))

        segment = column_keys([pieces.event, pieces.row]).unique(return_inverse=True)[1]
        same_cell = Groups.of(column_keys([pick(segment, piece), row, sample]))
        electrons = same_cell.sum(share * pick(pieces.electrons, piece))
        piece, row, sample = (pick(x, same_cell.first) for x in (piece, row, sample))
        return TrueCharge(
            event_id=pick(pieces.event, piece),
            channel=pick(self.channel, row),
            sample=sample,
            row=pick(pieces.row, piece),
            segment_id=pick(pieces.segment_id, piece),
            electrons=electrons.float(),
        )

    def _boxes(self, pieces: Pieces) -> _Boxes:
        travel = pick(self.travel, pieces.plane)
        to_wires = torch.stack([torch.zeros_like(travel), travel], 1)
        start, end = ((each + to_wires) / self.unit for each in (pieces.start, pieces.end))
        sigma = pieces.sigma / self.unit
        first = (torch.minimum(start, end) - _REACH * sigma).floor()
        last = (torch.maximum(start, end) + _REACH * sigma).floor()
        wires, samples = (last - first + 1).long().unbind(1)
        samples = samples + -samples % _SAMPLE_STEP
        shape = torch.stack([*self.line(start, end, sigma), wires, samples], 1)
        return _Boxes(first.long(), start - first, end - first, sigma, shape)

    def _shares(self, boxes: _Boxes) -> Tensor:
        """The share [n, wires, samples] of its piece that each cell gets, for boxes of one shape.

        A point of the line gives a cell the product of two differences of the normal distribution.
        """
        panels, points, *counts = boxes.shape[0].tolist()
        panel = torch.arange(panels, device=boxes.start.device)[:, None]
        fraction = ((panel + self.line.nodes[points - 1, :points]) / panels).flatten()
        weight = self.line.weights[points - 1, :points].repeat(panels)
        centre = torch.lerp(boxes.start[:, None], boxes.end[:, None], fraction[:, None])
        factors = []
        for axis, count in enumerate(counts):
            edges = torch.arange(count + 1, device=centre.device)
            pull = (edges - centre[:, :, axis, None]) / boxes.sigma[:, None, axis, None]
            factors.append(ndtr(pull).diff(dim=2))
        across, along = factors
        shares = (across * weight[:, None]).mT @ along
        shares = shares.masked_fill(shares < _FAINTEST * shares.amax((1, 2), keepdim=True), 0)
        return shares / shares.sum((1, 2), keepdim=True)
