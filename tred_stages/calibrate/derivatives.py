"""Waveforms with their derivatives in a few constants, by forward-mode differentiation.

Unlike backpropagation, forward mode keeps no intermediate results, and it yields the derivative of
every sample.
"""

from collections.abc import Iterator, Mapping

import torch
from torch.autograd import forward_ad

from tred_stages.api import Simulation
from tred_stages.convolve.current import Current
from tred_stages.sparse import Blocks
from tred_stages.transport.tables import Segments


class Differentiated:
    """A simulation's signal, and its derivatives, at given values of some constants."""

    def __init__(self, simulation: Simulation, values: Mapping[str, float], stem: str = "") -> None:
        self._branches, self._values = simulation.chain.in_torch.branches, values
        self._transport = simulation.transport(stem)

    def signal(self, segments: Segments) -> Iterator[Blocks]:
        """The electrons induced per tick, in parts that hold whole electrodes."""
        self._transport.set_constants(self._values)
        for branch, pieces in zip(self._branches, self._transport(segments).pieces, strict=True):
            yield from map(Current.ticks, branch.induced(pieces))

    def derivative(self, segments: Segments, name: str) -> Iterator[Blocks]:
        """The derivative of `signal` in the logarithm of one constant."""
        value = torch.tensor(self._values[name], dtype=torch.float64, device=segments.t0.device)
        with forward_ad.dual_level():
            self._transport.set_constants(
                {**self._values, name: forward_ad.make_dual(value, value)}
            )
            for branch, pieces in zip(
                self._branches, self._transport(segments).pieces, strict=True
            ):
                # The convolution is linear, so it takes the derivative as it would a charge.
                yield from map(Current.ticks, branch.current(map(_tangent, branch.charge(pieces))))


def _tangent(blocks: Blocks) -> Blocks:
    tangent = forward_ad.unpack_dual(blocks.data).tangent
    if tangent is None:
        raise RuntimeError("the rasterizer lost its forward-mode derivative")
    return Blocks(blocks.corners, tangent)
