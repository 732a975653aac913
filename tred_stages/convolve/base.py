"""What all convolvers share: the anode's bounds, and streaming."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from copy import copy
from functools import partial

import torch
from torch import Tensor, nn

from tred_stages.convolve.current import Current
from tred_stages.detector.model import Plane
from tred_stages.response.field_response import FieldResponse
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import pick
from tred_stages.sparse.stream import RunningSum, fitted, halves

# For each of some pads [n, 4], the electrons at or below which its readout does nothing.
Floor = Callable[[Tensor], Tensor]


class Convolver(nn.Module, ABC):
    """Blocks of effective charge, of any shape, to the current on the electrodes that exist."""

    compiled = True  # whether `stream` may use compiled kernels, where a subclass has them

    electrodes: Tensor  # [planes, axes]

    def __init__(
        self, response: FieldResponse, planes: Sequence[Plane], settings: ConvolveSettings
    ) -> None:
        super().__init__()
        self.grid, self.settings = response.grid, settings
        self.dtype: torch.dtype = getattr(torch, settings.precision)
        # No output lies more than this many electrodes below the charge block that caused it.
        self.reach = response.reach
        shapes = [plane.shape for plane in planes]
        self.register_buffer("electrodes", torch.tensor(shapes, device="cpu"))

    @abstractmethod
    def forward(self, charge: Blocks) -> Current:
        """Convolve one batch."""

    @abstractmethod
    def cost(self, shape: Sequence[int]) -> int:
        """About how many bytes of working memory a charge block of `shape` takes in `forward`."""

    def stream(
        self, charge: Iterable[Blocks], batch_bytes: int, floor: Floor | None = None
    ) -> Iterator[Current]:
        """Convolve a sorted stream in bounded batches. An electrode is whole in one part.

        A convolver may skip the pads whose charge cannot rise by more than `floor`.
        """
        sums = [RunningSum(), RunningSum()]

        def finished(batch: Blocks, following: list[int] | None, rows: slice) -> Current:
            frontier = (
                batch.corners[rows.stop, :3].tolist() if rows.stop < len(batch) else following
            )
            if frontier is not None:
                frontier = [*frontier[:2], frontier[2] // self.grid.sub_cells - self.reach]
            # The sums move on only once all of this has found memory.
            current, fine, coarse = self(batch[rows]), *map(copy, sums)
            part = Current(
                Blocks.cat(fine.add(current.fine, frontier)),
                Blocks.cat(coarse.add(current.coarse, frontier)),
            )
            sums[:] = fine, coarse
            return part

        for batch, following in self._batches(charge, batch_bytes):
            for _, part in fitted(
                partial(finished, batch, following), slice(0, len(batch)), halves
            ):
                if len(part.fine) or len(part.coarse):
                    yield part

    def exists(self, corners: Tensor) -> Tensor:
        """Which rows of `corners` (event, plane, electrode on each axis, ...) are on the anode."""
        electrode = corners[:, 2 : 2 + self.grid.axes]
        return ((electrode >= 0) & (electrode < pick(self.electrodes, corners[:, 1]))).all(1)

    def _batches(
        self, charge: Iterable[Blocks], batch_bytes: int
    ) -> Iterator[tuple[Blocks, list[int] | None]]:
        """The charge in full batches, each with the leading coordinates of the block after it."""
        held: Blocks | None = None
        for part in charge:
            size = max(1, batch_bytes // self.cost(part.shape))
            if held is not None and len(held) + len(part) <= size:
                with suppress(torch.OutOfMemoryError):  # then they stay apart
                    held = Blocks.cat([held, part])
                    continue
            count = -(-len(part) // size)
            for number in range(count):
                batch = part[number * len(part) // count : (number + 1) * len(part) // count]
                if held is not None:
                    yield held, batch.corners[0, :3].tolist()
                held = batch
        if held is not None:
            yield held, None
