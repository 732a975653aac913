"""The convolution with a shaped response, in which the birth cut precedes the shaping."""

from collections.abc import Sequence

from torch import Tensor

from tred_stages.convolve.base import Convolver
from tred_stages.convolve.current import Current
from tred_stages.convolve.methods import convolver
from tred_stages.detector.model import Plane
from tred_stages.response.field_response import FieldResponse
from tred_stages.response.wires.shaping import shaping_matrix
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.ticks import BLOCK_TICKS, NO_BIRTH


class GeneralWireConvolver(Convolver):
    """Convolves with any wire response. Most charge meets the shaped response directly.

    Charge with a birth tick meets the unshaped response, and what remains after the cut is shaped.
    """

    shaping: Tensor  # [BLOCK_TICKS, ticks]

    def __init__(
        self, response: FieldResponse, planes: Sequence[Plane], settings: ConvolveSettings
    ) -> None:
        super().__init__(response, planes, settings)
        assert response.shaping is not None
        self.shaped = convolver(response, planes, settings)
        self.unshaped = convolver(response.shaping.unshaped, planes, settings)
        self.reach = max(self.shaped.reach, self.unshaped.reach)
        matrix = shaping_matrix(response.shaping.pulse, BLOCK_TICKS)
        self.register_buffer("shaping", matrix.to(self.dtype))

    def cost(self, shape: Sequence[int]) -> int:
        """The bytes of working memory that a block takes in the inner convolver."""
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
