"""The matcher in torch: for a GPU, for charge on a grid, and as the kernels' reference."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from tred_stages.detector.model import Plane
from tred_stages.raster.fast_rasterizer import Separable
from tred_stages.readout.pixels.truth.accumulated import AccumulatedResponse
from tred_stages.readout.pixels.truth.matcher import Matcher
from tred_stages.response.field_response import FieldResponse
from tred_stages.settings.rasterize import RasterizeSettings
from tred_stages.settings.readout import ReadoutSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, batches, lattice, pick, ragged_range
from tred_stages.sparse.stream import fitted, halves
from tred_stages.sparse.ticks import NO_BIRTH
from tred_stages.transport.tables import Pieces

_BLOCK_TICKS = 32
_PAIR_BYTES = 200


class TorchMatcher(Matcher):
    """Meets each segment's blocks with the response summed over time, at a hit's ends."""

    neighbours: Tensor

    def __init__(
        self,
        response: FieldResponse,
        planes: Sequence[Plane],
        rasterize: RasterizeSettings,
        readout: ReadoutSettings,
    ) -> None:
        super().__init__(response.grid.tick, planes)
        self.grid, self.reach = response.acting.grid, response.reach
        layout = {"block_pixels": 1, "block_ticks": _BLOCK_TICKS, "precision": "float32"}
        shapes = response.modes.shapes @ response.modes.to_cells if response.modes else None
        self.rasterizer = Separable(self.grid, rasterize.model_copy(update=layout), shapes)
        self.response = AccumulatedResponse(response.acting, readout, _BLOCK_TICKS)
        device = response.table.device
        self.register_buffer("neighbours", lattice([2 * self.reach + 1] * 2, device) - self.reach)

    def matched(
        self, pieces: Pieces, events: Tensor, keys: Tensor, ends: Tensor, batch_bytes: int
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Pairs of a hit and a segment, with their charges, as `Matcher.matched` describes."""

        def of_rows(rows: slice) -> list[tuple[Tensor, Tensor]]:
            blocks: Blocks = self.rasterizer(pieces[rows])
            event = events[blocks.corners[:, 0]]
            return list(self._induced(blocks, event, keys, ends, batch_bytes))

        for batch in batches(self.rasterizer.cost(pieces), batch_bytes):
            for _, found in fitted(of_rows, batch, halves):
                yield from found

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
            reset, since, until = times.unbind(1)
            counts_from = reset if self.response.amplifier.earlier_charge_leaks else since
            met = ((until > since) & (counts_from < self.response.ticks)).nonzero()[:, 0]
            query, hit, block, times = (pick(each, met) for each in (query, hit, block, times))
            charge = self.response.integrated(channels, block, query % len(self.neighbours), times)
            pairs = torch.stack([hit, pick(segment, block)], 1)
            equal = Groups.of(pairs)
            yield pairs[equal.first], equal.sum(torch.stack([charge, pick(drifting, block)], 1))
