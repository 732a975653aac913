"""The default rasterizer for pixels on a CPU: the blocks of `Separable`, by compiled kernels."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch

from tred_stages.compiled.arrays import Doubles1, Doubles2, Ints1, Ints2, aligned_empty
from tred_stages.compiled.threads import in_threads
from tred_stages.compiled.vector import LANES
from tred_stages.errors import InputError
from tred_stages.raster.fast_rasterizer import Separable
from tred_stages.raster.pixels import mode_rules
from tred_stages.raster.pixels.charge_kernels import (
    Lines,
    Room,
    Rules,
    Terms,
    list_terms,
    sum_terms,
)
from tred_stages.sparse import Blocks
from tred_stages.sparse.kernels import suits_kernels
from tred_stages.sparse.row_kernels import equal_rows
from tred_stages.sparse.ticks import RUN_TICKS
from tred_stages.transport.tables import Pieces

# The bytes of one part of the stream. Larger ones fall out of the CPU's cache.
_PART_BYTES = 2**25
# The room for the terms of one strip of the anode, of which a usual track fills a third.
_STRIP_BYTES = 2**25
# A strip that needs this many times that room, as in a shower's core, is summed in several passes.
_CROWDED = 4
_TERM_BYTES, _ACROSS_BYTES, _ALONG_BYTES = 100, 4 * LANES + 8, 4 * RUN_TICKS + 16
_ROUND = 32  # terms that are added to a block together
# The kernels cut a Gaussian's tails this much sooner than torch does: at 3.4 σ for a reach of 4.
_TAIL_ALLOWANCE = 10.0
# They also take panels along a piece that are this much longer.
_PANEL_ALLOWANCE = 1.4
_FURTHEST = 2.0**52  # pitches or ticks; beyond this, float64 no longer tells them apart


@dataclass(frozen=True)
class _Sweep:
    """Pieces in the order of their lowest row of pixels. Rows count on from plane to plane."""

    lines: Lines
    labels: Ints2  # [n, 2] event and plane
    lowest: Ints1  # [n] ascending
    highest: Ints1  # [n] the highest row that this piece or an earlier one reaches
    room: Doubles2  # [3, n] the most terms, rows across and rows along that each piece can have

    def room_bytes(self, pieces: slice) -> Doubles1:
        """The bytes of room that each of some `pieces` needs."""
        return np.array([_TERM_BYTES, _ACROSS_BYTES, _ALONG_BYTES]) @ self.room[:, pieces]


@dataclass(frozen=True)
class _Part:
    """Consecutive blocks, as the terms that they are sums of."""

    terms: Terms
    last: Ints1  # [blocks] the last term of each
    earlier: Ints1  # [terms] the one before each in its block, or -1
    corners: Ints2


@dataclass(frozen=True)
class _Counted(Blocks):
    """Blocks that were summed while they were in the CPU's cache."""

    electrons: float = 0.0

    def total(self) -> torch.Tensor:
        """The sum of all cells, in float64."""
        return torch.tensor(self.electrons, dtype=torch.float64, device="cpu")


class CompiledRasterizer(Separable):
    """Streams through compiled kernels where it can. `forward` is torch's, and differentiable.

    The anode is cut into strips of whole pixel rows. A piece on the edge of a strip is spread for
    both sides, so strips are independent, and where they are cut can change only the order of sums.
    """

    def stream(
        self, pieces: Pieces, batch_bytes: int, advance: Callable[[int], None] | None = None
    ) -> Iterator[Blocks]:
        """Rasterize whole events in bounded parts, which together are unique and sorted."""
        if not (self.compiled and len(pieces) and suits_kernels(*vars(pieces).values())):
            yield from super().stream(pieces, batch_bytes, advance)
            return
        sweep, threads = self._sweep(pieces), torch.get_num_threads()
        size = max(1, min(_PART_BYTES, batch_bytes // 4) // self.block_bytes)
        budget = min(_STRIP_BYTES, batch_bytes)
        strips = _strips(sweep, budget)
        listed = in_threads(lambda rows: self._strip(sweep, *rows, size, budget), strips, threads)
        parts = (part for strip in listed for part in strip)
        for blocks, finished in in_threads(lambda p: (self._summed(p[0]), p[1]), parts, threads):
            yield blocks
            if advance and finished:
                advance(finished)

    @cached_property
    def _tables(self) -> Rules:
        means = self.across.means.cpu().numpy()
        return Rules(
            nodes=self.line.nodes.cpu().numpy(),
            node_weights=self.line.weights.cpu().numpy(),
            means=np.pad(means.ravel(), (0, LANES)),
            modes=means.shape[1],
            places=mode_rules.PLACES,
            widths=mode_rules.WIDTHS,
            narrowest=mode_rules.NARROWEST,
            widths_per_log=mode_rules.WIDTHS_PER_LOG,
            tick_variance=mode_rules.TICK_VARIANCE,
            reach=self.settings.reach,
            cutoff=self.cutoff * _TAIL_ALLOWANCE,
        )

    def _sweep(self, pieces: Pieces) -> _Sweep:
        start, end, sigma = self.in_grid_units(pieces)
        if not float(torch.cat([start, end, sigma]).abs().max()) < _FURTHEST:
            raise InputError("a piece's position, time or width is too large, or is not a number")
        blocks = self.block_range(start, end, sigma)
        first, counts = (each.numpy() for each in blocks)
        panels, order = self.line(start, end, sigma * _PANEL_ALLOWANCE)
        labels = np.stack([pieces.event.numpy(), pieces.plane.numpy()], 1)
        least = first[:, 0].min()
        origin = equal_rows(labels).kind * ((first + counts)[:, 0].max() - least) - least
        lowest = origin + first[:, 0]
        by_row = np.argsort(lowest, kind="stable")

        # A point reaches no more blocks on an axis than its whole line does.
        reach = sigma.numpy() * self.settings.reach + self.margin.numpy()
        in_y, in_z, runs = np.minimum(counts, 2 * reach // self.periods.numpy() + 3).T
        room = np.stack([in_y * in_z * runs, in_y + in_z, runs]) * (panels * order).numpy()

        tensors = start, end, sigma, pieces.electrons.double(), panels, order
        birth = self.birth_ticks(pieces, blocks[0]).numpy()
        columns = [*(each.numpy() for each in tensors), origin, birth]
        return _Sweep(
            Lines._make(np.ascontiguousarray(column[by_row]) for column in columns),
            labels.take(by_row, 0),
            lowest[by_row],
            np.maximum.accumulate((lowest + counts[:, 0] - 1)[by_row]),
            room[:, by_row],
        )

    def _strip(
        self, sweep: _Sweep, low: int, high: int, size: int, budget: int
    ) -> list[tuple[_Part | Blocks, int]]:
        """The blocks in the rows from `low` up to `high`, in parts of at most `size`.

        Each part comes with the number of pieces that it finishes, for the progress.
        """
        first = int(np.searchsorted(sweep.highest, low))
        own, stop = np.searchsorted(sweep.lowest, [low, high]).tolist()
        passes = np.cumsum(sweep.room_bytes(slice(first, stop))) // (_CROWDED * budget)
        cuts = (first + 1 + np.flatnonzero(np.diff(passes))).tolist()
        parts: Sequence[_Part | Blocks]
        if cuts:
            held: list[Blocks] = []
            for pieces in pairwise([first, *cuts, stop]):
                held += map(self._summed, self._parts(sweep, *pieces, low, high, size))
                held = [Blocks.cat(held).reduce()] if held else []
            parts = [each[at : at + size] for each in held for at in range(0, len(each), size)]
        else:
            parts = self._parts(sweep, first, stop, low, high, size)
        return list(zip(parts, [0] * (len(parts) - 1) + [stop - own], strict=False))

    def _parts(
        self, sweep: _Sweep, first: int, stop: int, low: int, high: int, size: int
    ) -> list[_Part]:
        """What the pieces from `first` up to `stop` give to the rows from `low` up to `high`."""
        terms = _room_for(*sweep.room[:, first:stop].sum(1).astype(np.int64))
        lines = Lines._make(column[first:stop] for column in sweep.lines)
        count = list_terms(lines, low, high, self._tables, terms)

        blocks = equal_rows(terms.block[:count])
        row, z, run, birth = terms.block.take(blocks.last, 0).T
        piece, modes = terms.piece.take(blocks.last), self._tables.modes
        cells = (row - lines.origin.take(piece)) * modes, z * modes, run * RUN_TICKS
        corners = np.stack([*sweep.labels.take(first + piece, 0).T, *cells, birth], 1)

        parts = -(-len(corners) // size)
        edges = [len(corners) * number // parts for number in range(parts)] + [len(corners)]
        return [
            _Part(terms, blocks.last[a:b], blocks.earlier, corners[a:b]) for a, b in pairwise(edges)
        ]

    def _summed(self, part: _Part | Blocks) -> Blocks:
        if isinstance(part, Blocks):  # of a crowded strip, which are summed already
            return part
        modes = self._tables.modes
        room = Room(aligned_empty(2, _ROUND, modes**2 + LANES), aligned_empty(2, _ROUND, LANES))
        data = aligned_empty(len(part.corners), modes, modes, RUN_TICKS)
        total = sum_terms(part.terms, part.last, part.earlier, room, data)
        values = torch.from_numpy(data.reshape(len(data), *self.block_shape))
        return _Counted(torch.from_numpy(part.corners), values, total)


def _strips(sweep: _Sweep, budget: int) -> Iterator[tuple[int, int]]:
    """Ranges of rows whose terms fit into about `budget` bytes. A strip has at least one row."""
    spent = np.cumsum(sweep.room_bytes(slice(None)))
    beginners = np.flatnonzero(np.diff(spent // budget, prepend=-1))
    return pairwise([*np.unique(sweep.lowest[beginners]).tolist(), int(sweep.highest[-1]) + 1])


def _room_for(terms: int, across: int, along: int) -> Terms:
    return Terms(
        block=aligned_empty(terms + 1, 4, dtype=np.int64),
        piece=aligned_empty(terms, dtype=np.int64),
        rows=aligned_empty(terms + 1, 3, dtype=np.int64),
        halves=aligned_empty(terms + 1, 2, dtype=np.uint8),
        electrons=aligned_empty(terms, dtype=np.float64),
        across=aligned_empty(across, LANES),
        across_share=aligned_empty(across, dtype=np.float64),
        along=aligned_empty(along, RUN_TICKS),
        along_share=aligned_empty(along, 2, dtype=np.float64),
    )
