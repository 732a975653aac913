"""Streams of sorted batches: summing their overlaps, and halving one that finds no memory."""

from collections.abc import Callable, Iterator, Sequence
from traceback import clear_frames

import torch

from tred_stages.sparse.blocks import Blocks
from tred_stages.sparse.index import count_before


class RunningSum:
    """Takes batches of unique, sorted blocks, and gives each block back once it is complete."""

    def __init__(self) -> None:
        self._open: Blocks | None = None

    def add(self, blocks: Blocks, frontier: Sequence[int] | None) -> list[Blocks]:
        """Add a batch, and return the finished blocks as consecutive sorted parts.

        The caller promises that no later block sorts before `frontier` (leading coordinates).
        `None` ends the stream. There is always at least one part, which may be empty.
        """
        parts = [blocks]
        if self._open is not None and len(self._open):
            *leading, last = self._open.corners[-1].tolist()
            shared = count_before(blocks.corners, [*leading, last + 1])
            parts = [Blocks.cat([self._open, blocks[:shared]]).reduce(), blocks[shared:]]
        cuts = [len(p) if frontier is None else count_before(p.corners, frontier) for p in parts]
        self._open = Blocks.cat([part[cut:] for part, cut in zip(parts, cuts, strict=True)])
        return [part[:cut] for part, cut in zip(parts, cuts, strict=True)]


def fitted[Batch, Result](
    step: Callable[[Batch], Result], batch: Batch, split: Callable[[Batch], Sequence[Batch]]
) -> Iterator[tuple[Batch, Result]]:
    """Yield `batch` with `step(batch)`, or its parts with theirs if the device runs out of memory.

    `step` must change nothing when it fails. `split` gives one part if a batch is indivisible.
    """
    try:
        results = [(batch, step(batch))]
    except torch.OutOfMemoryError as error:
        # The traceback holds the failed attempt's tensors, and `split` may need their memory.
        clear_frames(error.__traceback__)
        results, parts = [], split(batch)
        if len(parts) < 2:
            raise
    # Only outside the handler is all of the failed attempt free.
    if results:
        yield results.pop()
    else:
        for part in parts:
            yield from fitted(step, part, split)


def halves(rows: slice) -> list[slice]:
    """A `split` for `fitted`: the halves of a range of rows."""
    middle = (rows.start + rows.stop) // 2
    return [slice(rows.start, middle), slice(middle, rows.stop)] if middle > rows.start else [rows]
