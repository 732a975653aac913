"""The default convolver for pixels on a CPU: the sums of `BandConvolver`, by compiled kernels."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain, pairwise

import numpy as np
import torch
from torch import Tensor

from tred_stages.compiled.arrays import Bytes2, Ints1, Ints2, aligned_empty
from tred_stages.compiled.products import TOGETHER
from tred_stages.compiled.threads import in_threads
from tred_stages.compiled.vector import LANES
from tred_stages.convolve.base import Floor
from tred_stages.convolve.current import Current
from tred_stages.convolve.pixels.band_convolver import BandConvolver
from tred_stages.convolve.pixels.current_kernels import (
    Rows,
    Signals,
    combine_waveforms,
    form_current,
    totals_and_swings,
)
from tred_stages.convolve.pixels.kernel_tables import KernelTables
from tred_stages.convolve.pixels.pad_kernels import Sources, Workspace, add_to_sums, list_sums
from tred_stages.detector.model import Plane
from tred_stages.response.field_response import FieldResponse
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.kernels import suits_kernels
from tred_stages.sparse.ticks import BLOCK_TICKS, COARSE_BLOCK, RUN_TICKS, SPAN

_ROUNDING = 1.001  # what float32 may add to a pad's bound, as a factor
_PART_SUMS = 2**15  # Smaller parts of current are joined, since each costs the readout a call.
_SUM_BYTES = 2**12  # what the readout may need for the current of one sum
_MOST_BLOCKS = 4096  # of charge in one batch
_ROUND = 128  # sums that meet each waveform together
_MOST_SUMS = 2**13  # whose signals are held at one time


@dataclass(frozen=True)
class _Counted(Current):
    """A current that knows the charge of its pads, and of those that were skipped beside them."""

    induced: float
    sums: int  # how many sums of amplitudes all those pads have

    def total(self) -> Tensor:
        """The sum of all induced charge, in float64."""
        return torch.tensor(self.induced, dtype=torch.float64, device="cpu")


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
        threads, _ = torch.get_num_threads(), self.tables
        summed = in_threads(self._sums, self._cut(parts, batch_bytes), threads)
        whole = self._whole_pads(summed, batch_bytes)
        currents = in_threads(partial(self._current, floor=floor), whole, threads)
        yield from _joined(currents, min(_PART_SUMS, batch_bytes // _SUM_BYTES))

    def _cut(self, parts: Iterable[Blocks], batch_bytes: int) -> Iterator[Blocks]:
        """The charge in batches whose amplitudes, and their sums by pad, fit into `batch_bytes`."""
        numbers = self.tables.columns + len(self.offsets) * len(self.tables.waves.swing)
        size = max(1, min(_MOST_BLOCKS, batch_bytes // (4 * numbers)))
        for part in parts:
            yield from (part[start : start + size] for start in range(0, len(part), size))

    def _sums(self, charge: Blocks) -> tuple[Blocks, list[int]]:
        """A batch's amplitudes for each pad, tick and birth, and a row that later ones start from.

        The sums are sorted blocks, whose last axis runs over the waveforms.
        """
        tables, corners = self.tables, charge.corners.numpy()
        data = charge.data.detach().float().contiguous().numpy()
        amplitudes, reaches = tables.amplitudes(data[:, 0, 0, :, :, :, 0])
        sources, offsets = self._sources(corners, reaches), len(tables.offsets.y)
        space = Workspace(
            *np.zeros((3, offsets), np.int64), *np.full((2, len(sources.moments) + 1), -1, np.int64)
        )
        places = aligned_empty(len(corners) * offsets, 7, dtype=np.int64)
        targets = np.full((len(corners), offsets), -1, np.int32)
        places = places[: list_sums(sources, tables.offsets, space, places, targets)]
        sums = aligned_empty(len(places), len(tables.waves.swing))
        add_to_sums(amplitudes, targets, tables.offsets, sums)
        event, plane, cell = corners[-1, :3].tolist()
        frontier = [event, plane, cell // self.grid.sub_cells - self.reach]
        return Blocks.from_rows(torch.from_numpy(places), torch.from_numpy(sums)), frontier

    def _sources(self, corners: Ints2, reaches: Bytes2) -> Sources:
        """Sorted blocks by pixel, and by moment."""
        starts = _run_starts(corners[:, :4])
        pixels = corners[starts[:-1], :4] // np.array([1, 1, *[self.grid.sub_cells] * 2], np.int64)
        plane_starts = _run_starts(pixels[:, :2])
        place = np.repeat(np.arange(len(plane_starts) - 1), np.diff(plane_starts))
        # Keys leave room around each plane's pixels, for the pads that those reach.
        y, z = (pixels[:, 2:] - pixels[:, 2:].min(0) + self.reach).T
        rows, columns = y.max() + self.reach + 1, z.max() + self.reach + 1
        keys, offsets = (place * rows + y) * columns + z, self.tables.offsets
        anodes = self.electrodes.numpy()
        if (np.diff(keys) <= 0).any() or not 0 <= pixels[:, 1].min() <= pixels[:, 1].max() < len(
            anodes
        ):
            raise ValueError(
                "blocks of charge must be binned, sorted, and on the detector's planes"
            )

        by_time = np.lexsort((corners[:, 5], corners[:, 4]))
        times = corners[by_time, 4:]
        time_starts = _run_starts(times)
        moment = np.empty(len(corners), np.int64)
        moment[by_time] = np.repeat(np.arange(len(time_starts) - 1), np.diff(time_starts))
        shifts, moments = offsets.y * columns + offsets.z, times[time_starts[:-1]]
        return Sources(pixels, keys, starts, shifts, moment, moments, reaches, anodes)

    def _whole_pads(
        self, batches: Iterable[tuple[Blocks, list[int]]], batch_bytes: int
    ) -> Iterator[tuple[Blocks, Ints1]]:
        """Sums that no later batch adds to, in bounded parts, each with the starts of its pads."""

        def finished() -> Iterator[Blocks]:
            held: list[Blocks] = []  # the sums of the rows that are still open
            for sums, frontier in batches:
                parts = [sums]
                if held and len(held[0]):
                    shared = _count_before(sums, held[0].corners[-1, :4].tolist(), bisect_right)
                    parts = [Blocks.cat([*held, sums[:shared]]).reduce(), sums[shared:]]
                cuts = [_count_before(part, frontier, bisect_left) for part in parts]
                yield from (part[:cut] for part, cut in zip(parts, cuts, strict=True))
                held = [Blocks.cat([part[cut:] for part, cut in zip(parts, cuts, strict=True)])]
            yield from held

        fine, coarse = self._most_blocks
        size = max(1, batch_bytes // (8 * (fine * BLOCK_TICKS + coarse * COARSE_BLOCK)))
        size = min(size, _MOST_SUMS)
        for sums in filter(len, finished()):
            starts = _run_starts(sums.corners.numpy()[:, :4])
            cuts = np.flatnonzero(np.diff(starts[:-1] // size, prepend=-1))
            for first, stop in pairwise([*cuts.tolist(), len(starts) - 1]):
                yield sums[starts[first] : starts[stop]], starts[first : stop + 1] - starts[first]

    @cached_property
    def _most_blocks(self) -> tuple[int, int]:
        """The most fine and coarse blocks that one sum can add to a pad."""
        waves = self.tables.waves
        return waves.sharp_spans.shape[1] + 1, waves.smooth_spans * SPAN // COARSE_BLOCK + 2

    def _current(self, part: tuple[Blocks, Ints1], floor: Floor | None) -> _Counted:
        """The current of whole pads, from their sums."""
        (sums, starts), waves = part, self.tables.waves
        corners, amplitudes = sums.corners.numpy(), sums.flat.numpy()
        swings = np.empty(len(starts) - 1)
        induced = totals_and_swings(corners, amplitudes, starts, waves, swings)
        counts = np.diff(starts)
        wanted = np.ones(len(counts), bool)
        if floor is not None:
            wanted = swings * _ROUNDING > floor(torch.from_numpy(corners[starts[:-1], :4])).numpy()
        kept = np.flatnonzero(np.repeat(wanted, counts))
        corners, starts = corners.take(kept, 0), np.append(0, counts[wanted].cumsum())
        factors = aligned_empty(len(kept) + 1, amplitudes.shape[1])
        amplitudes.take(kept, 0, factors[:-1], "clip")
        factors[-1] = 0

        values = aligned_empty(len(kept) + 1, (waves.values.shape[2] + 1) * LANES)
        signals = Signals(values, np.zeros(len(kept), np.int64))
        combine_waveforms(corners, factors, waves, np.empty(_ROUND + TOGETHER, np.int64), signals)
        sizes = BLOCK_TICKS, COARSE_BLOCK
        rows = [
            _room_for(len(kept) * n, size) for n, size in zip(self._most_blocks, sizes, strict=True)
        ]
        blocks = form_current(corners, signals, starts, waves, aligned_empty(BLOCK_TICKS), *rows)
        fine, coarse = (_blocks(corners, *each) for each in zip(rows, blocks, sizes, strict=True))
        return _Counted(fine, coarse, induced, len(sums))

    @property
    def block_shape(self) -> tuple[int, ...]:
        """The shape of the blocks of charge that the kernels take."""
        return 1, 1, self.grid.sub_cells, self.grid.sub_cells, RUN_TICKS, 1


def _count_before(sums: Blocks, bound: list[int], bisect: Callable[..., int]) -> int:
    """How many sorted `sums` come before the leading coordinates `bound`, by `bisect`."""
    return bisect(sums.corners.numpy(), bound, key=lambda corner: corner[: len(bound)].tolist())


def _run_starts(rows: Ints2) -> Ints1:
    """Where each run of equal `rows` [n, d] starts, and then n."""
    differs = np.zeros(len(rows) + 1, bool)
    differs[[0, -1]] = True
    for column in rows.T:
        differs[1:-1] |= column[1:] != column[:-1]
    return np.flatnonzero(differs)


def _room_for(blocks: int, size: int) -> Rows:
    pad, number = np.empty((2, blocks), np.int64)
    return Rows(pad, number, aligned_empty(blocks * size + LANES))


def _blocks(corners: Ints2, rows: Rows, count: int, size: int) -> Blocks:
    """The first `count` of `rows`, whose pads are among the sums' `corners`."""
    places = corners.take(rows.pad[:count], 0)[:, :5]
    places[:, 4] = rows.number[:count] * size
    values = rows.values[: count * size].reshape(count, size)
    return Blocks.from_rows(torch.from_numpy(places), torch.from_numpy(values))


def _joined(currents: Iterable[_Counted], size: int) -> Iterator[Current]:
    """Consecutive parts, copied together until they stand for `size` sums.

    So the parts, and with them the order of a ledger's additions, are the same with any floor.
    """

    def join(parts: list[_Counted]) -> Current:
        whole = Current.cat(parts)
        return _Counted(whole.fine, whole.coarse, sum(part.induced for part in parts), taken)

    held: list[_Counted] = []
    taken = 0
    for current in currents:
        held.append(current)
        taken += current.sums
        if taken >= size:
            yield join(held)
            held, taken = [], 0
    if held:
        yield join(held)
