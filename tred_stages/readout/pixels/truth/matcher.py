"""The charge that each segment induced on each hit's pixel while that hit was integrated."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from tred_stages.detector.model import Plane
from tred_stages.readout.pixels.hits import Hits
from tred_stages.readout.pixels.truth.sources import Shares
from tred_stages.sparse.index import Groups, pick
from tred_stages.transport.tables import Pieces


class Matcher(nn.Module, ABC):
    """Finds the segments behind each hit.

    It rasterizes each segment apart, and computes what that had induced at both ends of each hit.
    """

    def __init__(self, tick: float, planes: Sequence[Plane]) -> None:
        super().__init__()
        self.tick, self.planes = tick, len(planes)
        self.pixels = max(max(plane.shape) for plane in planes)  # along any axis

    @abstractmethod
    def matched(
        self, pieces: Pieces, events: Tensor, keys: Tensor, ends: Tensor, batch_bytes: int
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Pairs [n, 2] of a hit and a segment, each with two charges [n, 2]. Pairs may repeat.

        The charges are what the segment induced during the hit, and what it had drifting nearby.
        In `pieces`, the column `event` names the segment, and `events` has the event of each. The
        hits have ascending `keys`, and `ends` [hits, 3]: their reset, start and end, in ticks.
        """

    def forward(self, pieces: Pieces, hits: Hits, batch_bytes: int) -> Iterator[Shares]:
        """The shares in `hits` of the segments of `pieces`, which hold whole events, in order."""
        numbers = torch.cat([pieces.event, hits.event_id]).unique(return_inverse=True)[1]
        pixel = torch.stack([hits.iy, hits.iz], 1)
        keys, order = self._keys(numbers[len(pieces) :], hits.tpc, pixel).sort(stable=True)
        ends = torch.stack([hits.reset, hits.since, hits.t], 1)[order] / self.tick

        # A segment's first piece stands for it, in the place of the event on its blocks.
        segments = Groups.of(pieces.row)
        labelled = replace(pieces, event=segments.first[segments.labels])
        for pairs, amounts in self.matched(labelled, numbers, keys, ends, batch_bytes):
            yield Shares.of(pick(order, pairs[:, 0]), pairs[:, 1], *amounts.unbind(1))

    def _keys(self, event: Tensor, tpc: Tensor, pixel: Tensor) -> Tensor:
        """One number for each pixel [..., 2] of an event; -1 off the anode."""
        key = ((event * self.planes + tpc) * self.pixels + pixel[..., 0]) * self.pixels
        outside = ((pixel < 0) | (pixel >= self.pixels)).any(-1)
        return (key + pixel[..., 1]).masked_fill(outside, -1)
