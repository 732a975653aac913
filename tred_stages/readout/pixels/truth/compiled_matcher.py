"""The default matcher on a CPU: it takes each segment through the kernels of the convolution."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from tred_stages.compiled.arrays import aligned
from tred_stages.compiled.threads import in_threads
from tred_stages.convolve.pixels.kernel_tables import KernelTables
from tred_stages.detector.model import Plane
from tred_stages.raster.base import Rasterizer
from tred_stages.readout.pixels.truth.amplifier import Amplifier
from tred_stages.readout.pixels.truth.match_kernels import (
    Charge,
    Curves,
    Pairs,
    Targets,
    match_blocks,
)
from tred_stages.readout.pixels.truth.matcher import Matcher
from tred_stages.readout.pixels.truth.sources import is_real
from tred_stages.settings.readout import ReadoutSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.index import pick
from tred_stages.transport.tables import Pieces

_PAIRS_PER_BLOCK = 64  # More than that make the kernel run twice.


class CompiledMatcher(Matcher):
    """Meets the amplitudes of each segment's blocks with the waveforms' charge at a hit's ends."""

    def __init__(
        self,
        rasterizer: Rasterizer,
        tables: KernelTables,
        planes: Sequence[Plane],
        readout: ReadoutSettings,
    ) -> None:
        super().__init__(rasterizer.grid.tick, planes)
        self.rasterizer, self._tables = rasterizer, tables
        amplifier = Amplifier.of(readout, self.tick)
        induced, amplified = map(aligned, amplifier.curves(tables.waves.accumulated))
        self._curves = Curves(induced, amplified, amplifier.rise, amplifier.leak, amplifier.emptied)
        y, z = tables.offsets.y, tables.offsets.z
        self._offset_at = np.zeros((2 * y.max() + 1,) * 2, np.int64)
        self._offset_at[y + y.max(), z + y.max()] = np.arange(len(y))

    def matched(
        self, pieces: Pieces, events: Tensor, keys: Tensor, ends: Tensor, batch_bytes: int
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Pairs of a hit and a segment, with their charges, as `Matcher.matched` describes."""
        targets = Targets(keys.numpy(), ends.contiguous().numpy(), self.pixels, self._offset_at)
        size = max(1, batch_bytes // (8 * self._tables.columns))
        parts = self.rasterizer.stream(pieces, batch_bytes)
        batches = (part[n : n + size] for part in parts for n in range(0, len(part), size))
        threads = torch.get_num_threads()
        return in_threads(lambda blocks: self._pairs(blocks, events, targets), batches, threads)

    def _pairs(self, blocks: Blocks, events: Tensor, targets: Targets) -> tuple[Tensor, Tensor]:
        data = blocks.data.numpy()[:, 0, 0, :, :, :, 0]
        segment, plane, y, z, tick, birth = blocks.corners.numpy().T
        y, z = y // data.shape[1], z // data.shape[2]
        key = ((events.numpy()[segment] * self.planes + plane) * self.pixels + y) * self.pixels + z
        corners = np.stack([segment, key, y, z, tick, birth], 1)
        charge = Charge(corners, *self._tables.amplitudes(data), blocks.flat.sum(1).numpy())
        # Only these hits can be near, which shortens each search.
        margin = len(self._offset_at) * self.pixels
        first, stop = np.searchsorted(targets.keys, [key.min() - margin, key.max() + margin])
        near = targets._replace(keys=targets.keys[first:stop], ends=targets.ends[first:stop])
        room = _PAIRS_PER_BLOCK * len(blocks)
        while True:
            pairs = Pairs(
                np.empty((room, 2), np.int64), np.empty((room, 2)), np.full(stop - first, -1)
            )
            count = match_blocks(charge, near, self._tables.offsets, self._curves, pairs)
            if count <= room:
                break
            room = count
        labels = torch.from_numpy(pairs.labels[:count] + np.array([first, 0]))
        amounts = torch.from_numpy(pairs.amounts[:count])
        # Only the first and the last segment can have more blocks in another batch.
        is_open = (labels[:, 1] == segment[0]) | (labels[:, 1] == segment[-1])
        kept = (is_open | is_real(*amounts.unbind(1))).nonzero()[:, 0]
        return pick(labels, kept), pick(amounts, kept)
