"""Sum a stream of sorted batches whose ends overlap, holding only the overlap."""

from __future__ import annotations

from collections.abc import Sequence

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
