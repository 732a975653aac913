"""The charge that a block has induced on a pad by a given time, without making its waveform."""

import math
from itertools import product

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from tred_stages.response.field_response import FieldResponse
from tred_stages.response.kernel import mixtures, table_rows, unfold
from tred_stages.settings.readout import ReadoutSettings
from tred_stages.sparse.index import pick

# The error, per electron, of compressing the sub-cells into channels.
TOLERANCE = 2e-4
# The channels are those of pads within so many pitches. They span the smoother, further ones too.
_NEAR = 2
# The front end's memory is followed until it has fallen to this.
_SETTLED = 1e-5
# Numbers per array in one round of products, so that they stay in a CPU's cache.
_CPU_ROUND = 2**18


class AccumulatedResponse(nn.Module):
    """The response summed over time, so that one dot product gives an accumulated charge.

    Its tables run backwards in time, and are padded by a block's length at both ends.
    """

    basis: Tensor  # [sub-cells, channels]
    induced: Tensor  # [neighbours, time, channels]
    amplified: Tensor  # `induced`, as it is behind the front end's rise time

    def __init__(self, response: FieldResponse, settings: ReadoutSettings, block: int) -> None:
        """`block` is the length of the charge blocks, in ticks. It is built on the CPU."""
        super().__init__()
        self.block, self.rise_ticks = block, settings.rise_time / response.grid.tick
        table, cells = response.table.cpu(), response.grid.sub_cells
        near = cells // 2 + _NEAR * cells
        (basis,) = mixtures(unfold(table[:near, :near], cells).transpose(0, 1)[None], TOLERANCE)
        rise = rise_weights(settings, response.grid.tick)
        rows = table_rows(torch.arange(-response.reach, response.reach + 1, device="cpu"), cells)
        shape = 2, len(rows) ** 2, table.shape[-1] + 2 * block + len(rise), basis.shape[1]
        tables = torch.empty(shape, device="cpu")
        for number, (y, z) in enumerate(product(rows, repeat=2)):
            charge = basis.T @ table[y[:, None], z].flatten(0, 1)
            induced = pad(charge, (block, block + len(rise))).cumsum(-1)
            amplified = sum(
                (weight * pad(induced, (lag, -lag)) for lag, weight in enumerate(rise) if weight),
                torch.zeros_like(induced),
            )
            tables[:, number] = torch.stack([induced, amplified]).flip(-1).mT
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
        elapsed = elapsed.clamp(0, self.ticks)
        whole = (elapsed + 1e-4).floor()
        first = (neighbour + 1) * table.shape[1] - self.block - whole.long()
        charge = self._products(table, channels, block, first)
        between = (elapsed - whole > 1e-4).nonzero()[:, 0]
        later = self._products(table, channels, block[between], first[between] - 1)
        return charge.index_add(0, between, (later - charge[between]) * (elapsed - whole)[between])

    def integrated(
        self, channels: Tensor, block: Tensor, neighbour: Tensor, ends: Tensor
    ) -> Tensor:
        """What the amplifier's output gains in an interval, of the charge since its last reset.

        `ends` [n, 3] are that reset and the interval's ends, in ticks after the block's start.
        """
        reset, since, until = ends.unbind(1)
        # The share of the charge held back at the reset that would have shown in the interval.
        share = (since == reset).double()
        if self.rise_ticks:
            share = ((reset[:, None] - ends[:, 1:]) / self.rise_ticks).clamp_(min=-100).exp_()
            share = share[:, 0] - share[:, 1]
        fresh = share * (since == reset)
        terms = (since, True, fresh - 1), (reset, False, -share), (reset, True, share - fresh)
        charge = self(channels, block, neighbour, until, True)
        for elapsed, amplified, weight in terms:
            rows = ((weight.abs() > _SETTLED) & (elapsed > 0)).nonzero()[:, 0]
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


def rise_weights(settings: ReadoutSettings, tick: float) -> list[float]:
    """The front end's output as a weighted sum of its input's earlier values, tick by tick."""
    if settings.rise_time == 0:
        return [1.0]
    memory = math.exp(-settings.clock / settings.rise_time)
    cycles = math.ceil(-math.log(_SETTLED) * settings.rise_time / settings.clock)
    weights = [0.0] * (math.ceil(cycles * settings.clock / tick) + 2)
    for cycle in range(cycles):
        lag, part = divmod(cycle * settings.clock / tick, 1)
        weight = (1 - memory) * memory**cycle / (1 - memory**cycles)
        weights[int(lag)] += weight * (1 - part)
        weights[int(lag) + 1] += weight * part
    return weights
