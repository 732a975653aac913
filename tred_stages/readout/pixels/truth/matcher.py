"""The charge that each segment induced on each hit's pixel while that hit was integrated."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from tred_stages.detector.model import Plane
from tred_stages.detector.pixels import hit_order
from tred_stages.raster.fast_rasterizer import Separable
from tred_stages.readout.pixels.hits import Hits
from tred_stages.readout.pixels.truth.accumulated import TOLERANCE, AccumulatedResponse
from tred_stages.response.field_response import FieldResponse
from tred_stages.settings.rasterize import RasterizeSettings
from tred_stages.settings.readout import ReadoutSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.columns import Columns
from tred_stages.sparse.index import Groups, batches, lattice, pick, ragged_range
from tred_stages.sparse.stream import fitted, halves
from tred_stages.sparse.ticks import NO_BIRTH
from tred_stages.transport.tables import Pieces

_BLOCK_TICKS = 32
_PAIR_BYTES = 200


@dataclass(frozen=True)
class Sources(Columns):
    """One row per hit and segment that made it, by hit and then by descending charge."""

    hit: Tensor
    row: Tensor  # of the segment in the input file
    segment_id: Tensor
    electrons: Tensor  # that it induced, without noise; negative ones too
    fraction: Tensor  # of what all the hit's segments induced


class Matcher(nn.Module):
    """Finds the segments behind each hit.

    It rasterizes each segment apart, and computes what that had induced at both ends of each hit.
    """

    neighbours: Tensor

    def __init__(
        self,
        response: FieldResponse,
        planes: Sequence[Plane],
        rasterize: RasterizeSettings,
        readout: ReadoutSettings,
    ) -> None:
        super().__init__()
        self.grid, self.reach = response.acting.grid, response.reach
        layout = {"block_pixels": 1, "block_ticks": _BLOCK_TICKS, "precision": "float32"}
        shapes = response.modes.shapes @ response.modes.to_cells if response.modes else None
        self.rasterizer = Separable(self.grid, rasterize.model_copy(update=layout), shapes)
        self.response = AccumulatedResponse(response.acting, readout, _BLOCK_TICKS)
        device = response.table.device
        self.register_buffer("neighbours", lattice([2 * self.reach + 1] * 2, device) - self.reach)
        self.planes = len(planes)
        self.pixels = max(max(plane.shape) for plane in planes)  # along any axis

    def forward(self, pieces: Pieces, hits: Hits, batch_bytes: int) -> Sources:
        """The sources of `hits` among `pieces`, which hold whole events, sorted by event."""
        numbers = torch.cat([pieces.event, hits.event_id]).unique(return_inverse=True)[1]
        pixel = torch.stack([hits.iy, hits.iz], 1)
        keys, order = self._keys(numbers[len(pieces) :], hits.tpc, pixel).sort(stable=True)
        ends = torch.stack([hits.reset, hits.since, hits.t], 1)[order] / self.grid.tick

        # A segment's first piece stands for it, in the place of the event on its blocks.
        segments = Groups.of(pieces.row)
        labelled = replace(pieces, event=segments.first[segments.labels])

        def matched(rows: slice) -> list[tuple[Tensor, Tensor]]:
            blocks: Blocks = self.rasterizer(labelled[rows])
            return list(
                self._induced(blocks, numbers[blocks.corners[:, 0]], keys, ends, batch_bytes)
            )

        parts = [(keys.new_zeros(0, 2), ends.new_zeros(0, 2))]
        for batch in batches(self.rasterizer.cost(labelled), batch_bytes):
            parts += (part for _, found in fitted(matched, batch, halves) for part in found)
        pairs, amounts = _summed(*(torch.cat(column) for column in zip(*parts, strict=True)))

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

    def _induced(
        self, blocks: Blocks, event: Tensor, keys: Tensor, ends: Tensor, batch_bytes: int
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Pairs [n, 2] of a hit and a segment, each with two charges [n, 2]: what the segment
        induced during the hit, and what it had drifting nearby.
        """
        segment, tpc, _, _, start, birth = blocks.corners.T.contiguous()
        pads = blocks.corners[:, None, 2:4] // self.grid.sub_cells + self.neighbours
        wanted = self._keys(event[:, None], tpc[:, None], pads).flatten()
        first = torch.searchsorted(keys, wanted)
        counts = torch.searchsorted(keys, wanted, right=True) - first
        channels = self.response.channels(blocks.flat.view(len(blocks), -1, _BLOCK_TICKS))
        drifting = blocks.flat.sum(1).double()
        born = (birth - start).double().masked_fill(birth == NO_BIRTH, 0).clamp(min=0)

        for batch in batches(counts, batch_bytes / _PAIR_BYTES):
            query, step = ragged_range(counts[batch])
            query += batch.start
            hit, block = pick(first, query) + step, query // len(self.neighbours)
            # Like a reset, a birth takes away all that would have come before it.
            times = (pick(ends, hit) - pick(start, block)[:, None]).maximum(
                pick(born, block)[:, None]
            )
            _, since, until = times.unbind(1)
            met = ((until > since) & (since < self.response.ticks)).nonzero()[:, 0]
            query, hit, block, times = (pick(each, met) for each in (query, hit, block, times))
            charge = self.response.integrated(channels, block, query % len(self.neighbours), times)
            pairs = torch.stack([hit, pick(segment, block)], 1)
            yield _summed(pairs, torch.stack([charge, pick(drifting, block)], 1))


def _summed(pairs: Tensor, amounts: Tensor) -> tuple[Tensor, Tensor]:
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
