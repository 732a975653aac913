"""The far signal of one event in one TPC, for the readout and for truth: a compiled tree code.

It runs on the host whatever the device, and gives no gradients. `induction.py` does, for waveforms.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from tred_stages.convolve.current import Current
from tred_stages.convolve.pixels.far_field.anode import Anode
from tred_stages.convolve.pixels.far_field.charges import Charges
from tred_stages.convolve.pixels.far_field.current_kernels import (
    PERIOD,
    SPANS,
    Ladder,
    Room,
    Written,
    induce,
)
from tred_stages.convolve.pixels.far_field.potential import Potential
from tred_stages.convolve.pixels.far_field.tree_kernels import ARRIVAL, Drift, Tree, grow
from tred_stages.sparse import Blocks
from tred_stages.sparse.ticks import BLOCK_TICKS, COARSE_BLOCK, SPAN, refine

_RADII = 512
# A ladder's rungs are evenly spaced in asinh(height / radius), with so many to a unit. They are
# closer below the second figure, where a signal is small. Its chords miss under 1% of a signal.
_RUNGS, _LOW = 9, 0.4
_HIGHEST = 1.5  # depths; the potential's formula holds a little past the cathode
_BLOCK_BYTES = 4 * (BLOCK_TICKS + COARSE_BLOCK)  # of a fine and a coarse block


class CompiledInduction:
    """What `charges` induce on the pads beyond the table.

    A pad's signal does not depend on which other pads are asked for.
    """

    def __init__(self, charges: Charges, anode: Anode, dtype: torch.dtype) -> None:
        self.dtype = dtype
        self.drift = Drift(anode.plain_fall, anode.potential.strength(anode.gap), anode.reach)
        self.ladder = _ladder(anode.potential, anode.gap, math.hypot(anode.rows, anode.columns))
        self.tree = _tree(charges, self.drift)
        last = (self.tree.centroid[:, ARRIVAL] + self.tree.sigma).max(initial=0)
        ring = max(PERIOD, 1 << int(last + 2).bit_length())
        waiting = np.empty(len(self.tree.child), np.int64)
        self.room = Room(np.zeros(ring), np.empty(PERIOD + 1), waiting, _polynomial())

    @property
    def most_in_flight(self) -> float:
        """A bound on the electrons that drift at any one time."""
        periods = self.tree.periods
        born = np.append(0, self.tree.electrons[: len(periods)].cumsum())
        oldest = np.searchsorted(periods, periods - len(self.room.bends) // PERIOD)
        return float((born[1:] - born[oldest]).max())

    def currents(
        self, places: Tensor, needed: Tensor, size: float
    ) -> Iterator[tuple[Tensor, Current]]:
        """The current on those `places` [n, 4] whose charge may rise by more than `needed` [n].

        It comes in parts of at most about `size` bytes, each with its rows of `places`.
        """
        pads = np.ascontiguousarray(places[:, 2:].cpu().numpy())
        limits = np.ascontiguousarray(needed.cpu().numpy(), np.float64)
        first, blocks = 0, max(SPANS, int(size / _BLOCK_BYTES))
        given = self.tree, self.drift, self.ladder, self.room
        while first < len(pads):
            out = _empty(blocks, len(pads) - first)
            done, fine, coarse = induce(pads[first:], limits[first:], *given, out)
            if not done:  # One pad takes more room than a part should.
                blocks *= 2
                continue
            kept = torch.as_tensor(out.kept[:done].nonzero()[0] + first, device=places.device)
            current = Current(
                self._blocks(places[first:], out.fine_keys[:fine], out.fine[:fine]),
                self._blocks(places[first:], out.coarse_keys[:coarse], out.coarse[:coarse]),
            )
            yield kept, current
            first += done

    def _blocks(self, places: Tensor, keys: NDArray[np.int64], data: NDArray[np.float32]) -> Blocks:
        row, time = torch.as_tensor(keys, device=places.device).unbind(1)
        corners = torch.cat([places.index_select(0, row), time[:, None]], 1)
        rows = torch.as_tensor(data, dtype=self.dtype, device=places.device)
        return Blocks.from_rows(corners, rows)


def _tree(charges: Charges, drift: Drift) -> Tree:
    """The tree of some charges."""
    given = charges.to_numpy()
    period = (given["birth"] // PERIOD).astype(np.int64)
    birth = given["birth"] - period * PERIOD
    arrival = np.maximum(given["arrival"] - period * PERIOD, birth)
    electrons = np.maximum(given["electrons"], np.finfo(np.float32).tiny)  # Centroids divide by it.
    columns = given["y"], given["z"], arrival, birth, given["variance"], electrons
    table = np.stack(columns, 1)
    if (period[1:] < period[:-1]).any():
        order = np.argsort(period, kind="stable")
        table, period = table[order], period[order]
    firsts = np.flatnonzero(np.diff(period, prepend=period[0] - 1))

    most = 2 * len(table)
    tree = Tree(
        periods=period[firsts],
        rows=np.empty((most, 2), np.int64),
        child=np.empty(most, np.int64),
        pixels=np.empty((most, 4), np.int64),
        electrons=np.empty(most),
        centroid=np.empty((most, 4)),
        sigma=np.empty(most),
        extent=np.empty(most),
        scatter=np.empty((most, 2)),
    )
    tree.rows[: len(firsts)] = np.stack([firsts, np.append(firsts[1:], len(table))], 1)
    nodes = grow(table, drift, tree)
    return Tree._make(column[:nodes].copy() for column in tree)


def _empty(blocks: int, pads: int) -> Written:
    """Room for so many `blocks` of each kind."""
    return Written(
        fine_keys=np.empty((blocks, 2), np.int64),
        fine=np.empty((blocks, BLOCK_TICKS), np.float32),
        coarse_keys=np.empty((blocks, 2), np.int64),
        coarse=np.empty((blocks, COARSE_BLOCK), np.float32),
        kept=np.empty(pads, np.int64),
    )


@cache
def _ladder(potential: Potential, least: float, most: float) -> Ladder:
    """The table of a potential, for radii from `least` to `most`."""
    radius = np.geomspace(least, max(most, 2 * least), _RADII)[:, None]
    rungs = math.ceil((math.asinh(potential.depth / least) + _LOW) * _RUNGS) + 2
    heights = np.sinh(np.hypot(np.arange(rungs) / _RUNGS, _LOW) - _LOW)
    values = radius**2 * potential(radius, np.minimum(radius * heights, _HIGHEST * potential.depth))
    slopes = np.diff(values) / np.diff(heights)
    density = 1 / math.log((radius[1, 0] / radius[0, 0]) ** 2)
    return Ladder(heights, values, slopes, values.max(1), least**2, density)


@cache
def _polynomial() -> NDArray[np.float64]:
    """The share [BLOCK_TICKS, SPAN] of each coarse tick that has come by the end of each tick."""
    unit = torch.eye(SPAN, dtype=torch.float64, device="cpu")
    return np.ascontiguousarray(refine(unit).cumsum(1).numpy().T)
