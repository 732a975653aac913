"""The far field as ordinary current, added to the table's on just the pads that need it."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tred_stages.convolve.current import Current
from tred_stages.convolve.pixels.far_field.anode import Anode
from tred_stages.convolve.pixels.far_field.bounds import pad_bounds
from tred_stages.convolve.pixels.far_field.charges import Charges
from tred_stages.convolve.pixels.far_field.compiled_induction import CompiledInduction
from tred_stages.convolve.pixels.far_field.induction import Induction
from tred_stages.convolve.pixels.far_field.rise_kernels import greatest_rises
from tred_stages.errors import InputError
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, column_keys, count_before, lattice, pick
from tred_stages.sparse.stream import fitted
from tred_stages.sparse.ticks import BLOCK_TICKS, COARSE_BLOCK
from tred_stages.transport.tables import Pieces

Floor = Callable[[Tensor], Tensor]  # electrons for each of some pads [n, 4]: event, plane, iy, iz

_SLACK = 0.9  # for the errors of a bound, and for coarse ticks that overshoot
_NEGLIGIBLE = 1.0  # electrons; a pad that cannot get more gets nothing
_INTERVAL_BYTES, _SPAN_BYTES = 20, 300  # of working memory, for each pad
_PIECES = 4096  # that are cut into charges at once
_STRIP = 32  # rows of pads, which a sweep finishes together
_HELD = 1 / 4  # of the working memory, for the current that goes in, and for what comes out


@dataclass(frozen=True)
class Origin:
    """What the far field needs to know of a current's making. It is read only if that is on."""

    pieces: Iterable[Pieces]
    anodes: Callable[[], dict[int, Anode]] = dict  # for a chain that has no response to tell by


class Deposits:
    """The pieces of one event in one TPC."""

    def __init__(self, pieces: Pieces, field: FarField) -> None:
        self.pieces, self.field = pieces, field
        self.key = [int(pieces.event[0]), int(pieces.plane[0])]
        self.anode = field.anodes[self.key[1]]

    @cached_property
    def charges(self) -> Charges:
        """The pieces as point charges."""
        slices = (self.pieces[n : n + _PIECES] for n in range(0, len(self.pieces), _PIECES))
        return Charges.cat([Charges.of(each, self.anode) for each in slices])

    @cached_property
    def induction(self) -> Induction:
        """The far signal of the charges, for waveforms and their gradients."""
        return Induction(self.charges, self.anode, self.field.dtype)

    @cached_property
    def compiled(self) -> CompiledInduction:
        """The far signal of the charges, for the readout and for truth."""
        return CompiledInduction(self.charges, self.anode, self.field.dtype)

    def places(self, pads: Tensor) -> Tensor:
        """Pads [n, 2] with their event and plane."""
        return torch.cat([pads.new_tensor(self.key).expand(len(pads), 2), pads], 1)

    def rising(self, places: Tensor, needed: Tensor) -> Iterator[tuple[Tensor, Current]]:
        """The far current on those `places` [n, 4] whose charge may rise by over `needed` [n].

        It comes in batches, each with its rows of `places`.
        """
        return self.compiled.currents(places, needed, self.field.batch_bytes * _HELD / 2)

    def passing(self, places: Tensor, needed: Tensor) -> Iterator[tuple[Tensor, Current]]:
        """As `rising`, but with gradients, and for the places whose charge passes ± `needed`.

        A batch holds pads that are close together. It is halved if the device runs out of memory.
        """
        induction = self.induction

        def step(rows: Tensor) -> tuple[Tensor, Current]:
            induced = induction(places[rows, 2:])
            kept = induced.detach().cumsum(1).abs().amax(1) > needed[rows]
            return rows[kept], induction.current(places[rows[kept]], induced[kept])

        cost = len(induction.edges) * _INTERVAL_BYTES + len(induction.timeline.spans) * _SPAN_BYTES
        order = column_keys([places[:, 2] // (2 * _STRIP), places[:, 3]]).argsort(stable=True)
        for batch in order.split(max(1, self.field.batch_bytes // cost)):
            yield from (result for _, result in fitted(step, batch, lambda each: each.chunk(2)))


@dataclass(frozen=True)
class FarField:
    """The far field of a group of planes. Its streams hold whole events, in ascending order."""

    anodes: Mapping[int, Anode]  # by plane
    dtype: torch.dtype
    batch_bytes: int

    def deposits(self, slices: Iterable[Pieces]) -> Iterator[Deposits]:
        """Each event's share of each TPC, in order."""
        for pieces in filter(len, slices):
            groups = Groups.of(torch.stack([pieces.event, pieces.plane], 1))
            for rows in groups.order.split(groups.counts.tolist()):
                yield Deposits(pieces[rows], self)

    def for_readout(
        self, currents: Iterable[Current], pieces: Iterable[Pieces], floor: Floor
    ) -> Iterator[Current]:
        """The whole current of the pads whose charge may rise by more than `floor`."""
        return _Join(self, floor, every=False).stream(currents, pieces)

    def for_waveforms(
        self, currents: Iterable[Current], pieces: Iterable[Pieces], floor: float
    ) -> Iterator[Current]:
        """The whole current of all pads in `currents`, and others whose charge passes ± `floor`."""
        join = _Join(self, lambda pads: torch.full_like(pads[:, 0], floor, dtype=self.dtype), True)
        return join.stream(currents, pieces)


class _Join:
    """Adds the far field to the table's current, sweeping the pads in the same order."""

    def __init__(self, field: FarField, floor: Floor, every: bool) -> None:
        self.field, self.floor, self.every = field, floor, every
        self.least: dict[int, float] = {}  # floor, by plane

    def stream(self, currents: Iterable[Current], pieces: Iterable[Pieces]) -> Iterator[Current]:
        """The sum of both currents, in parts that hold whole pads."""
        size = self.field.batch_bytes * _HELD / 2
        for part in _gathered(self._parts(filter(_bytes, currents), pieces), size):
            yield Current(part.fine.reduce(), part.coarse.reduce())

    def _parts(self, currents: Iterator[Current], pieces: Iterable[Pieces]) -> Iterator[Current]:
        held, size = next(currents, None), self.field.batch_bytes * _HELD
        for deposits in self.field.deposits(pieces):
            anode, (event, plane) = deposits.anode, deposits.key
            numbers, bounds = pad_bounds(deposits.charges, anode, self._least(deposits) * _SLACK)
            if not self.every:
                # Charge that has landed can only have lowered a pad's level.
                most = deposits.compiled.most_in_flight * anode.potential.peak(anode.gap)
                bounds = bounds.clamp(max=most)
            parts = [_nothing(numbers, self.field.dtype)]
            while held is not None:
                near, held = _split(held, [event, plane + 1])
                parts.append(near)
                if _bytes(held):
                    break
                if sum(map(_bytes, parts)) > size:
                    # The next part may hold more pads of this TPC, but none in earlier rows.
                    row = max(int(each.corners[-1:, 2].sum()) for each in _both(near))
                    row -= row % _STRIP
                    done, rest = _split(Current.cat(parts), [event, plane, row])
                    cut = int(torch.searchsorted(numbers, row * anode.columns))
                    yield from self._joined(deposits, done, numbers[:cut], bounds[:cut])
                    numbers, bounds, parts = numbers[cut:], bounds[cut:], [parts[0], rest]
                held = next(currents, None)
            yield from self._joined(deposits, Current.cat(parts), numbers, bounds)
        if held is not None:
            raise InputError(
                "response.far_field: the current was made without it, and lacks the pieces that "
                "it needs; run rasterize and convolve again"
            )

    def _least(self, deposits: Deposits) -> float:
        anode, plane = deposits.anode, deposits.key[1]
        if plane not in self.least:
            pads = lattice([anode.rows, anode.columns], deposits.pieces.event.device)
            self.least[plane] = max(_NEGLIGIBLE, float(self.floor(deposits.places(pads)).min()))
        return self.least[plane]

    def _joined(
        self, deposits: Deposits, near: Current, numbers: Tensor, bounds: Tensor
    ) -> Iterator[Current]:
        """The current of the ascending pads `numbers`, of which `near` holds the table's part."""
        anode = deposits.anode
        # A pad that the bounds leave out can only be in a blur's outermost tail.
        owned = [anode.numbers(each.corners[:, 2:4]) for each in _both(near)]
        all_numbers, index = torch.cat([numbers, *owned]).unique(return_inverse=True)
        index, *owners = index.split([len(numbers), *map(len, owned)])
        bounds = bounds.new_zeros(len(all_numbers)).index_copy_(0, index, bounds)
        places = deposits.places(anode.pads(all_numbers))
        # What the far field must add, for a pad to be of any use.
        needed = self.floor(places).float() * (1 if self.every else _SLACK)
        if self.every:
            needed[torch.cat(owners)] = -1
        else:
            needed -= _rises(near, owners, len(needed))

        def table(pads: Tensor) -> Current:
            wanted = torch.zeros_like(needed, dtype=torch.bool).index_fill_(0, pads, True)
            return Current(*(b[pick(wanted, o)] for b, o in zip(_both(near), owners, strict=True)))

        yield table(((needed < 0) & (bounds <= _NEGLIGIBLE)).nonzero()[:, 0])
        candidates = ((bounds > needed * _SLACK) & (bounds > _NEGLIGIBLE)).nonzero()[:, 0]
        if len(candidates):
            far_currents = deposits.passing if self.every else deposits.rising
            for kept, far in far_currents(places[candidates], needed[candidates]):
                yield Current.cat([table(candidates[kept]), far])


def _rises(current: Current, owners: list[Tensor], pads: int) -> Tensor:
    """The most that a current lifts each of so many `pads`. `owners` are its blocks' pads."""
    arrays: list[Any] = []
    for blocks, owner in zip(_both(current), owners, strict=True):
        arrays += [torch.stack([owner, blocks.corners[:, -1]], 1), blocks.flat.float().contiguous()]
    arrays = [each.detach().cpu().numpy() for each in arrays]
    rises = np.empty(pads)
    greatest_rises(arrays[0], arrays[1], arrays[2], arrays[3], np.empty((2, COARSE_BLOCK)), rises)
    return torch.as_tensor(rises, dtype=torch.float32, device=owners[0].device)


def _both(current: Current) -> tuple[Blocks, Blocks]:
    return current.fine, current.coarse


def _bytes(current: Current) -> int:
    return sum(each.data.numel() * each.data.element_size() for each in _both(current))


def _nothing(like: Tensor, dtype: torch.dtype) -> Current:
    rows = like.new_zeros(0, BLOCK_TICKS, dtype=dtype)
    return Current.from_fine(Blocks.from_rows(like.new_zeros(0, 5), rows))


def _split(current: Current, bound: list[int]) -> tuple[Current, Current]:
    """What sorts before the leading coordinates `bound`, and the rest."""
    fine, coarse = (count_before(each.corners, bound) for each in _both(current))
    before = Current(current.fine[:fine], current.coarse[:coarse])
    return before, Current(current.fine[fine:], current.coarse[coarse:])


def _gathered(currents: Iterable[Current], size: float) -> Iterator[Current]:
    """Consecutive parts, joined until they take `size` bytes."""
    held: list[Current] = []
    taken = 0
    for current in currents:
        held.append(current)
        taken += _bytes(current)
        if taken > size:
            yield Current.cat(held)
            held, taken = [], 0
    if taken:
        yield Current.cat(held)
