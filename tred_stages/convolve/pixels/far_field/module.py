"""The far field as ordinary current, added to the table's on just the pads that need it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from tred_stages.convolve.current import Current
from tred_stages.convolve.pixels.far_field.anode import Anode
from tred_stages.convolve.pixels.far_field.bounds import largest_signal, pad_bounds
from tred_stages.convolve.pixels.far_field.charges import Charges
from tred_stages.convolve.pixels.far_field.induction import Induction
from tred_stages.errors import InputError
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import Groups, column_keys, count_before, lattice, pick
from tred_stages.sparse.stream import fitted
from tred_stages.sparse.ticks import BLOCK_TICKS
from tred_stages.transport.tables import Pieces

Floor = Callable[[Tensor], Tensor]  # electrons for each of some pads [n, 4]: event, plane, iy, iz
Result = TypeVar("Result")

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
        """The far signal of the charges."""
        return Induction(self.charges, self.anode, self.field.dtype)

    def places(self, pads: Tensor) -> Tensor:
        """Pads [n, 2] with their event and plane."""
        return torch.cat([pads.new_tensor(self.key).expand(len(pads), 2), pads], 1)

    def batched(
        self, step: Callable[[Tensor], Result], rows: Tensor, pads: Tensor
    ) -> Iterator[tuple[Tensor, Result]]:
        """Batches of `rows` [n] whose `pads` [n, 2] are close together, each with its `step`.

        A batch is halved if the device runs out of memory.
        """
        if not len(pads):
            return
        induction = self.induction
        cost = len(induction.edges) * _INTERVAL_BYTES + len(induction.timeline.spans) * _SPAN_BYTES
        order = column_keys([pads[:, 0] // (2 * _STRIP), pads[:, 1]]).argsort(stable=True)
        for batch in rows[order].split(max(1, self.field.batch_bytes // cost)):
            yield from fitted(step, batch, lambda each: each.chunk(2))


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

    def bound(self, slices: Iterable[Pieces], known: float = 0.0) -> float:
        """Roughly the most that any pad gets, in electrons, unless the `known` one is more."""
        for pieces in filter(len, slices if self.anodes else ()):
            for plane in pieces.plane.unique().tolist():
                known = largest_signal(pieces[pieces.plane == plane], self.anodes[plane], known)
        return known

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
        for blocks, owner in zip(_both(near), owners, strict=True):
            if self.every:
                needed[owner] = -1
            else:
                needed.index_add_(0, owner, blocks.flat.clamp(min=0).sum(1).float(), alpha=-1)

        def table(pads: Tensor) -> Current:
            wanted = torch.zeros_like(needed, dtype=torch.bool).index_fill_(0, pads, True)
            return Current(*(b[pick(wanted, o)] for b, o in zip(_both(near), owners, strict=True)))

        def whole(pads: Tensor) -> Current:
            induced = deposits.induction(places[pads, 2:])
            level = induced.detach().cumsum(1)
            down, up = -level.amin(1).clamp(max=0), level.amax(1).clamp(min=0)
            kept = (torch.maximum(down, up) if self.every else down + up) > needed[pads]
            far = deposits.induction.current(places[pads[kept]], induced[kept])
            return Current.cat([table(pads[kept]), far])

        yield table(((needed < 0) & (bounds <= _NEGLIGIBLE)).nonzero()[:, 0])
        candidates = ((bounds > needed * _SLACK) & (bounds > _NEGLIGIBLE)).nonzero()[:, 0]
        yield from (part for _, part in deposits.batched(whole, candidates, places[candidates, 2:]))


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
