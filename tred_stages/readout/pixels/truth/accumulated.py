"""The charge that a block has induced on a pad by a given time, without making its waveform."""

from itertools import product

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from tred_stages.readout.pixels.truth.amplifier import SETTLED, Amplifier
from tred_stages.response.field_response import FieldResponse
from tred_stages.response.kernel import mixtures, table_rows, unfold
from tred_stages.settings.readout import ReadoutSettings
from tred_stages.sparse.index import pick

# The error, per electron, of compressing the sub-cells into channels.
TOLERANCE = 2e-4
# The channels are those of pads within so many pitches. They span the smoother, further ones too.
_NEAR = 2
_FORGOTTEN = -100  # an exponent below which nothing counts, and `exp` gets slow
# Numbers per array in one round of products, so that they stay in a CPU's cache.
_CPU_ROUND = 2**18


class AccumulatedResponse(nn.Module):
    """The response summed over time, so that one dot product gives an accumulated charge.

    Its tables run backwards in time, and are padded by a block's length at both ends.
    """

    basis: Tensor  # [sub-cells, channels]
    induced: Tensor  # [neighbours, time, channels] an `Amplifier`'s I: the charge that it has got
    amplified: Tensor  # its A: what it shows of `induced`, behind its rise time

    def __init__(self, response: FieldResponse, settings: ReadoutSettings, block: int) -> None:
        """`block` is the length of the charge blocks, in ticks. It is built on the CPU."""
        super().__init__()
        self.block, self.amplifier = block, Amplifier.of(settings, response.grid.tick)
        table, cells = response.table.cpu(), response.grid.sub_cells
        near = cells // 2 + _NEAR * cells
        (basis,) = mixtures(unfold(table[:near, :near], cells).transpose(0, 1)[None], TOLERANCE)
        rows = table_rows(torch.arange(-response.reach, response.reach + 1, device="cpu"), cells)
        ticks = table.shape[-1] + 2 * block + len(self.amplifier.tick_weights)
        tables = torch.empty(2, len(rows) ** 2, ticks, basis.shape[1], device="cpu")
        for number, (y, z) in enumerate(product(rows, repeat=2)):
            charge = basis.T @ table[y[:, None], z].flatten(0, 1)
            accumulated = pad(charge, (block, block)).cumsum(-1).T.float()
            curves = self.amplifier.curves(accumulated[None].numpy())
            tables[:, number] = torch.cat([torch.from_numpy(each) for each in curves]).flip(1)
        for name, each in (
            ("basis", basis.float()),
            ("induced", tables[0]),
            ("amplified", tables[1]),
        ):
            self.register_buffer(name, each)

    @property
    def ticks(self) -> int:
        """The ticks from a block's start after which it induces nothing more."""
        return self.induced.shape[1] - self.block

    def channels(self, blocks: Tensor) -> Tensor:
        """Blocks [n, sub-cells, ticks] as the vectors that `forward` takes."""
        return torch.bmm(blocks.mT, self.basis.expand(len(blocks), -1, -1)).flatten(1)

    def forward(
        self, channels: Tensor, block: Tensor, neighbour: Tensor, elapsed: Tensor, amplified: bool
    ) -> Tensor:
        """What `channels[block]` has induced on `neighbour`, `elapsed` ticks after its start.

        `elapsed` is float64; within a tick the current is constant.
        """
        table = self.amplified if amplified else self.induced
        kept = _decayed((elapsed - self.ticks).clamp_(min=0) * self.amplifier.leak)
        elapsed = elapsed.clamp(0, self.ticks)
        whole = (elapsed + 1e-4).floor()
        first = (neighbour + 1) * table.shape[1] - self.block - whole.long()
        charge = self._products(table, channels, block, first)
        between = (elapsed - whole > 1e-4).nonzero()[:, 0]
        later = self._products(table, channels, block[between], first[between] - 1)
        within = (later - charge[between]) * (elapsed - whole)[between]
        return charge.index_add(0, between, within) * kept

    def integrated(
        self, channels: Tensor, block: Tensor, neighbour: Tensor, ends: Tensor
    ) -> Tensor:
        """A hit's charge H(until) - carried·H(since), as `amplifier.py` defines it.

        `ends` [n, 3] are the last reset, `since` and `until`, in ticks after the block's start.
        """
        amplifier, (reset, since, until) = self.amplifier, ends.unbind(1)
        # The shares that are left at both ends: of the charge that the reset took, and of its lag.
        ages = ends[:, 1:] - reset[:, None]
        kept = _decayed(ages * amplifier.leak)
        fading = _decayed(ages / amplifier.rise) if amplifier.rise else (ages == 0).double()
        carried = _decayed((until - since) * amplifier.leak * amplifier.emptied)
        carried = carried.masked_fill(since == reset, 0)  # H(reset) is 0, and need not be summed.
        leaked, shown = (carried * each[:, 0] - each[:, 1] for each in (kept, fading))
        terms = (since, True, -carried), (reset, False, leaked - shown), (reset, True, shown)
        charge = self(channels, block, neighbour, until, True)
        for elapsed, amplified, weight in terms:
            rows = ((weight.abs() > SETTLED) & (elapsed > 0)).nonzero()[:, 0]
            own = pick(block, rows), pick(neighbour, rows), pick(elapsed, rows)
            charge.index_add_(0, rows, self(channels, *own, amplified) * pick(weight, rows))
        return charge

    def _products(self, table: Tensor, channels: Tensor, block: Tensor, first: Tensor) -> Tensor:
        windows = table.flatten().unfold(0, channels.shape[1], table.shape[2])
        size = max(1, _CPU_ROUND // channels.shape[1] * (1 if table.is_cpu else 16))
        rounds = zip(block.split(size), first.split(size), strict=True)
        return torch.cat(
            [pick(channels, b).mul_(pick(windows, f)).sum(1) for b, f in rounds]
        ).double()


def _decayed(exponent: Tensor) -> Tensor:
    """exp(-exponent)."""
    return exponent.neg().clamp_(min=_FORGOTTEN).exp_()
