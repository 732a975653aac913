"""The default convolver for pixels on a CPU: the sums of `BandConvolver`, by compiled kernels.

A batch of charge passes three steps, each with its own file of kernels. Blocks become amplitudes
on the pads around them (`amplitude_kernels`). Each pad sums those (`pad_kernels`). The sums of
the pads that are whole become current (`current_kernels`).
"""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from tred_stages.compiled.arrays import Ints2, aligned_empty
from tred_stages.compiled.products import TOGETHER
from tred_stages.compiled.threads import in_threads
from tred_stages.compiled.vector import LANES
from tred_stages.convolve.base import Floor
from tred_stages.convolve.current import Current
from tred_stages.convolve.pixels.band_convolver import BandConvolver
from tred_stages.convolve.pixels.current_kernels import (
    Output,
    Plan,
    bound_pads,
    fill_blocks,
    list_blocks,
)
from tred_stages.convolve.pixels.kernel_tables import KernelTables
from tred_stages.convolve.pixels.pad_kernels import TICK, Code, Sources, Y, list_pairs, sum_pairs
from tred_stages.convolve.pixels.signal_kernels import Room, Sums
from tred_stages.detector.model import Plane
from tred_stages.response.field_response import FieldResponse
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.kernels import suits_kernels
from tred_stages.sparse.row_kernels import equal_rows
from tred_stages.sparse.ticks import BLOCK_TICKS, COARSE_BLOCK, RUN_TICKS, SPAN

_ROUNDING = 1.001  # what float32 may add to a pad's bound, as a factor
_SUM_BYTES = 2**12  # the least memory that is allowed for the current of one sum, and its readout
_MOST_BLOCKS = 4096  # of charge in one batch
_LEAST_SUMS = 4096  # Fewer wait for the next batch, since each part costs the readout a call.
_ROUND = 192  # sums that meet each waveform together
_CODE_BITS = 63


@dataclass(frozen=True)
class _Counted(Current):
    """A current that knows the charge of its pads, and of those that were skipped beside them."""

    induced: float

    def total(self) -> Tensor:
        """The sum of all induced charge, in float64."""
        return torch.tensor(self.induced, dtype=torch.float64, device="cpu")


@dataclass(frozen=True)
class _Pairs:
    """A batch of blocks, and the sorted codes of their pairs with pads."""

    sources: Sources
    code: Code
    codes: np.typing.NDArray[np.int64]


@dataclass(frozen=True)
class _Pads:
    """Whole pads whose current is to be formed."""

    sums: Sums
    ranges: Ints2  # [pads, 2] the first sum of each, and the one after its last
    induced: float  # on them, and on any that were skipped


class CompiledConvolver(BandConvolver):
    """Streams through compiled kernels where it can. `forward` is torch's, and differentiable."""

    def __init__(
        self,
        response: FieldResponse,
        planes: Sequence[Plane],
        settings: ConvolveSettings,
        tolerance: float,
    ) -> None:
        super().__init__(response, planes, settings)
        self._response, self._tolerance = response, tolerance

    @cached_property
    def tables(self) -> KernelTables:
        """The response's bands, as the kernels take them."""
        return KernelTables.of(self._response, self._tolerance)

    @property
    def block_shape(self) -> tuple[int, ...]:
        """The shape of the blocks of charge that the kernels take."""
        return 1, 1, self.grid.sub_cells, self.grid.sub_cells, RUN_TICKS, 1

    def stream(
        self, charge: Iterable[Blocks], batch_bytes: int, floor: Floor | None = None
    ) -> Iterator[Current]:
        """Convolve a sorted stream in bounded batches. A pad is whole in one part.

        A pad whose charge cannot rise by more than `floor` is skipped, but counts in the totals.
        """
        parts: Iterator[Blocks] = filter(len, charge)
        if (first := next(parts, None)) is None:
            return
        parts = chain([first], parts)
        if not (self.compiled and first.shape == self.block_shape and suits_kernels(first.data)):
            yield from super().stream(parts, batch_bytes)
            return
        threads = torch.get_num_threads()
        pairs = in_threads(self._pairs, self._batches_of(parts, batch_bytes), threads)
        pads = chain.from_iterable(self._chosen(s, floor, batch_bytes) for s in self._whole(pairs))
        yield from in_threads(self._current, pads, threads)

    def _batches_of(self, parts: Iterable[Blocks], budget: int) -> Iterator[Blocks]:
        """The charge in batches whose amplitudes and sums fit a `budget` of bytes."""
        numbers = self.tables.columns + len(self.offsets) * len(self.tables.waves.swing)
        size = max(1, min(_MOST_BLOCKS, budget // (4 * numbers)))
        while self._code(size).row + (size * (2 * self.reach + 1)).bit_length() > _CODE_BITS:
            size //= 2
        return (part[at : at + size] for part in parts for at in range(0, len(part), size))

    def _code(self, blocks: int) -> Code:
        """Fields that are wide enough for a batch of so many blocks."""
        offset = blocks.bit_length()
        moment = offset + len(self.offsets).bit_length()
        z = moment + blocks.bit_length()
        return Code(z + int(self.electrodes.numpy().max()).bit_length(), z, moment, offset)

    def _pairs(self, charge: Blocks) -> _Pairs:
        tables, cells = self.tables, self.grid.sub_cells
        corners = charge.corners.numpy() // np.array([1, 1, cells, cells, 1, 1], np.int64)
        data = charge.data.detach().float().contiguous().numpy()
        moment = equal_rows(corners[:, TICK:].copy()).kind
        sources = Sources(corners, moment, *tables.amplitudes(data[:, 0, 0, :, :, :, 0]))
        code, anodes = self._code(len(corners)), self.electrodes.numpy()
        codes = aligned_empty(len(corners) * len(self.offsets), dtype=np.int64)
        count = list_pairs(sources, tables.offsets, anodes, self.reach, code, codes)
        if count < 0 or (corners[:, TICK] % RUN_TICKS).any():
            raise ValueError(
                "blocks of charge must be binned, sorted, and on the detector's planes"
            )
        codes[:count].sort()
        return _Pairs(sources, code, codes[:count])

    def _whole(self, batches: Iterable[_Pairs]) -> Iterator[Sums]:
        """The sums that no later batch adds to. Those of the rows that are still open are held."""
        held = self._room_for_sums(0)
        for batch in batches:
            held = sums = self._summed(batch, held)
            event, plane, y = batch.sources.corners[-1, : Y + 1].tolist()
            whole = _count_before(sums.corners, [event, plane, y - self.reach], bisect_left)
            if whole >= _LEAST_SUMS:
                held = Sums(sums.corners[whole:].copy(), sums.amplitudes[whole:].copy())
                yield Sums(sums.corners[:whole], sums.amplitudes[:whole])
        yield held

    def _summed(self, batch: _Pairs, held: Sums) -> Sums:
        """The sums of a batch, together with those that are `held` from earlier ones."""
        start = len(held.corners)
        corners, amplitudes = self._room_for_sums(start + len(batch.codes))
        new = corners[start:], amplitudes[start:]
        stop = start + sum_pairs(batch.codes, batch.code, batch.sources, self.tables.offsets, *new)
        if start:
            # Only the first of the new sums lie among the held ones. Merge those in place.
            corners[:start], amplitudes[:start] = held
            mixed = start + _count_before(
                corners[start:stop], held.corners[-1].tolist(), bisect_right
            )
            equal = equal_rows(corners[:mixed])
            merged, twin = amplitudes[equal.last], equal.earlier[equal.last]
            merged[twin >= 0] += amplitudes[twin[twin >= 0]]
            start = mixed - len(merged)
            corners[start:mixed], amplitudes[start:mixed] = corners[equal.last], merged
        return Sums(corners[start:stop], amplitudes[start:stop])

    def _room_for_sums(self, count: int) -> Sums:
        waveforms = len(self.tables.waves.swing)
        return Sums(aligned_empty(count, 6, dtype=np.int64), aligned_empty(count, waveforms))

    def _chosen(self, sums: Sums, floor: Floor | None, budget: int) -> Iterator[_Pads]:
        """The pads that may pass their `floor`, in parts whose current fits a `budget`."""
        if len(sums.corners) == 0:
            return
        starts, swings = np.empty(len(sums.corners) + 1, np.int64), np.empty(len(sums.corners))
        count, induced = bound_pads(sums, self.tables.waves, starts, swings)
        ranges = np.stack([starts[:count], starts[1 : count + 1]], 1)
        if floor is not None:
            floors = floor(torch.from_numpy(sums.corners.take(starts[:count], 0)[:, :TICK]))
            ranges = ranges[swings[:count] * _ROUNDING > floors.numpy()]
        fine, coarse = self._most_blocks
        size = max(1, budget // max(_SUM_BYTES, 8 * (fine * BLOCK_TICKS + coarse * COARSE_BLOCK)))
        part = np.cumsum(ranges[:, 1] - ranges[:, 0]) // size
        for some in np.split(ranges, np.flatnonzero(part[1:] != part[:-1]) + 1):
            yield _Pads(sums, some, induced)
            induced = 0.0

    @cached_property
    def _most_blocks(self) -> tuple[int, int]:
        """The most fine and coarse blocks that one sum can add to a pad."""
        waves = self.tables.waves
        return waves.sharp_spans.shape[1] + 1, waves.smooth_spans * SPAN // COARSE_BLOCK + 2

    def _current(self, pads: _Pads) -> _Counted:
        waves, count = self.tables.waves, int(np.diff(pads.ranges).sum())
        number, sharp_in = np.empty((2, count), np.int64)
        lengths = np.empty((count, len(waves.bands) - 1), np.int64)
        plan = Plan(number, lengths, sharp_in, aligned_empty(count, 4, dtype=np.int64))
        fine, coarse = (_unfilled(count * most) for most in self._most_blocks)
        fine_count, coarse_count = list_blocks(pads.sums, pads.ranges, waves, plan, fine, coarse)

        fine = fine._replace(values=aligned_empty(fine_count * BLOCK_TICKS))
        coarse = coarse._replace(values=aligned_empty(coarse_count * COARSE_BLOCK + LANES))
        signals = aligned_empty(_ROUND + 1, waves.values.shape[1] * LANES)
        lists = np.empty((2, _ROUND + TOGETHER), np.int64)
        room = Room(signals, lists[0], lists[1], aligned_empty(BLOCK_TICKS))
        fill_blocks(pads.sums, plan, waves, room, fine, coarse)
        blocks = _blocks(fine, fine_count, BLOCK_TICKS), _blocks(coarse, coarse_count, COARSE_BLOCK)
        return _Counted(*blocks, pads.induced)


def _count_before(corners: Ints2, bound: list[int], bisect: Callable[..., int]) -> int:
    """How many sorted `corners` come before the leading coordinates `bound`, by `bisect`."""
    return bisect(corners, bound, key=lambda corner: corner[: len(bound)].tolist())


def _unfilled(blocks: int) -> Output:
    corners, number = (
        aligned_empty(blocks, TICK + 1, dtype=np.int64),
        aligned_empty(blocks, dtype=np.int64),
    )
    return Output(corners, number, np.empty(0, np.float32))


def _blocks(output: Output, count: int, size: int) -> Blocks:
    """The first `count` blocks of an output. Their corners are copied, to free the spare room."""
    values = output.values[: count * size].reshape(count, 1, 1, 1, 1, size)
    return Blocks(torch.from_numpy(output.corners[:count].copy()), torch.from_numpy(values))
