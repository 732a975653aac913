"""The convolvers, by their value of `convolve.method`."""

from collections.abc import Iterable, Iterator, Sequence

from torch import Tensor

from tred_stages.convolve.base import Convolver, Floor
from tred_stages.convolve.current import Current
from tred_stages.convolve.fft_convolver import FftConvolver
from tred_stages.convolve.paper_convolver import FullFft
from tred_stages.convolve.pixels.band_convolver import BandConvolver
from tred_stages.convolve.pixels.compiled_convolver import CompiledConvolver
from tred_stages.detector.model import Plane
from tred_stages.response.field_response import FieldResponse, Modes
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.modes import mixed


class _OfModes(Convolver):
    """Lets a convolver that takes only sub-cells take charge in modes."""

    to_cells: Tensor

    def __init__(self, inner: Convolver, modes: Modes, planes: Sequence[Plane]) -> None:
        super().__init__(modes.response, planes, inner.settings)
        self.inner = inner
        self.register_buffer("to_cells", modes.to_cells)

    def forward(self, charge: Blocks) -> Current:
        return self.inner(mixed(charge, self.to_cells))

    def cost(self, shape: Sequence[int]) -> int:
        return self.inner.cost(shape)

    def stream(
        self, charge: Iterable[Blocks], batch_bytes: int, floor: Floor | None = None
    ) -> Iterator[Current]:
        return self.inner.stream((mixed(part, self.to_cells) for part in charge), batch_bytes)


def convolver(
    response: FieldResponse,
    planes: Sequence[Plane],
    settings: ConvolveSettings,
    tolerance: float = 0.0,
) -> Convolver:
    """The convolver that the settings choose, on the response's device.

    With the response's `tolerance`, compiled kernels may do the work within it.
    """
    module: Convolver
    if settings.method == "low_rank" and response.acting.bands:
        if response.modes and settings.precision == "float32" and tolerance:
            module = CompiledConvolver(response, planes, settings, tolerance)
        else:
            module = BandConvolver(response, planes, settings)
    else:
        method = FftConvolver if settings.method == "low_rank" else FullFft
        module = method(response.acting, planes, settings)
        module = _OfModes(module, response.modes, planes) if response.modes else module
    return module.to(response.table.device)
