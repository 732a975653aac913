"""The convolution with a shaped response, in which the birth cut precedes the shaping."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from torch import Tensor

from tred_stages.convolve.base import Convolver
from tred_stages.convolve.current import Current
from tred_stages.detector.model import Plane
from tred_stages.numerics.layout import BLOCK_TICKS, NO_BIRTH
from tred_stages.response.module import FieldResponse
from tred_stages.response.shaping import shaping_matrix
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.sparse import Blocks


class Shaped(Convolver):
    """Most charge meets the shaped response, and pays nothing for the shaping.

    Charge with a birth tick meets the unshaped response, and what remains after the cut is shaped.
    """

    shaping: Tensor  # [BLOCK_TICKS, ticks]

    def __init__(
        self,
        method: Callable[[FieldResponse, Sequence[Plane], ConvolveSettings], Convolver],
        response: FieldResponse,
        planes: Sequence[Plane],
        settings: ConvolveSettings,
    ) -> None:
        super().__init__(response, planes, settings)
        assert response.shaping is not None
        self.shaped = method(response, planes, settings)
        self.unshaped = method(response.shaping.unshaped, planes, settings)
        self.reach = max(self.shaped.reach, self.unshaped.reach)
        matrix = shaping_matrix(response.shaping.pulse, BLOCK_TICKS)
        self.register_buffer("shaping", matrix.to(self.dtype))

    def cost(self, shape: Sequence[int]) -> int:
        """That of the method."""
        return self.shaped.cost(shape)

    def forward(self, charge: Blocks) -> Current:
        """Convolve one batch."""
        newborn = charge.corners[:, -1] != NO_BIRTH
        if not newborn.any():
            return self.shaped(charge)
        cut = self.unshaped(charge[newborn]).ticks()
        late = Blocks.from_rows(cut.corners, cut.flat @ self.shaping).align(cut.shape)
        if newborn.all():
            return Current.from_fine(late.reduce())
        current = self.shaped(charge[~newborn])
        return Current(Blocks.cat([current.fine, late]).reduce(), current.coarse)
