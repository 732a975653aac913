"""The charge that each segment induced on each hit's pixel while that hit was integrated."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from tred_stages.detector.model import Plane
from tred_stages.detector.pixels import hit_order
from tred_stages.readout.pixels.hits import Hits
from tred_stages.readout.pixels.truth.accumulated import TOLERANCE
from tred_stages.sparse.columns import Columns
from tred_stages.sparse.index import Groups
from tred_stages.transport.tables import Pieces


@dataclass(frozen=True)
class Sources(Columns):
    """One row per hit and segment that made it, by hit and then by descending charge."""

    hit: Tensor
    row: Tensor  # of the segment in the input file
    segment_id: Tensor
    electrons: Tensor  # that it induced, without noise; negative ones too
    fraction: Tensor  # of what all the hit's segments induced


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

    def forward(self, pieces: Pieces, hits: Hits, batch_bytes: int) -> Sources:
        """The sources of `hits` among `pieces`, which hold whole events, sorted by event."""
        numbers = torch.cat([pieces.event, hits.event_id]).unique(return_inverse=True)[1]
        pixel = torch.stack([hits.iy, hits.iz], 1)
        keys, order = self._keys(numbers[len(pieces) :], hits.tpc, pixel).sort(stable=True)
        ends = torch.stack([hits.reset, hits.since, hits.t], 1)[order] / self.tick

        # A segment's first piece stands for it, in the place of the event on its blocks.
        segments = Groups.of(pieces.row)
        labelled = replace(pieces, event=segments.first[segments.labels])

        parts = [(keys.new_zeros(0, 2), ends.new_zeros(0, 2))]
        parts += self.matched(labelled, numbers, keys, ends, batch_bytes)
        pairs, amounts = summed(*(torch.cat(column) for column in zip(*parts, strict=True)))

        # Charge that came and went leaves a rest below what the compression can resolve.
        real = amounts[:, 0].abs() > TOLERANCE * amounts[:, 1]
        hit, piece, electrons = order[pairs[real, 0]], pairs[real, 1], amounts[real, 0]
        by_hit = Groups.of(hit)
        total = by_hit.sum(electrons)[by_hit.labels]
        fraction = (electrons / total).masked_fill(total == 0, 0)
        sources = Sources(hit, pieces.row[piece], pieces.segment_id[piece], electrons, fraction)
        sources = sources[fraction.argsort(descending=True, stable=True)]
        return sources[sources.hit.argsort(stable=True)]

    def _keys(self, event: Tensor, tpc: Tensor, pixel: Tensor) -> Tensor:
        """One number for each pixel [..., 2] of an event; -1 off the anode."""
        key = ((event * self.planes + tpc) * self.pixels + pixel[..., 0]) * self.pixels
        outside = ((pixel < 0) | (pixel >= self.pixels)).any(-1)
        return (key + pixel[..., 1]).masked_fill(outside, -1)


def summed(pairs: Tensor, amounts: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct `pairs` [n, 2], each with the sum of its `amounts`."""
    groups = Groups.of(pairs)
    return pairs[groups.first], groups.sum(amounts)


def match_hits(
    matchers: Sequence[Callable[..., Sources]],
    pieces: Sequence[Iterable[Pieces]],
    hits: Hits,
    batch_bytes: int,
) -> Sources:
    """The sources of `hits`, numbered as in their sorted table, among each group's pieces."""
    hits = hits[torch.as_tensor(hit_order(hits.to_numpy()), device=hits.t.device)]
    none = hits.tpc[:0]
    parts = [Sources(none, none, none, hits.t[:0], hits.t[:0])]
    for matcher, slices in zip(matchers, pieces, strict=True):
        for part in filter(len, slices):
            start = int(torch.searchsorted(hits.event_id, part.event[0]))
            stop = int(torch.searchsorted(hits.event_id, part.event[-1], right=True))
            sources: Sources = matcher(part, hits[start:stop], batch_bytes)
            parts.append(replace(sources, hit=sources.hit + start))
    sources = Sources.cat(parts)
    return sources[sources.hit.argsort(stable=True)]
