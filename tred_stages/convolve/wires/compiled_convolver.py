"""The default convolver for wires: the current of `FastWireConvolver`, by compiled kernels."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from tred_stages.compiled.arrays import aligned, aligned_empty
from tred_stages.compiled.products import TOGETHER
from tred_stages.compiled.vector import LANES
from tred_stages.convolve.base import Convolver
from tred_stages.convolve.wires.fast_convolver import FastWireConvolver
from tred_stages.convolve.wires.general_convolver import GeneralWireConvolver
from tred_stages.convolve.wires.signal_kernels import (
    CHUNK,
    Room,
    Sources,
    add_amplitudes,
    add_waveforms,
)
from tred_stages.convolve.wires.targets import WireTargets
from tred_stages.detector.model import Plane
from tred_stages.response.field_response import FieldResponse
from tred_stages.settings.convolve import ConvolveSettings
from tred_stages.sparse.kernels import suits_kernels
from tred_stages.sparse.ticks import RUN_TICKS


class CompiledWireConvolver(FastWireConvolver):
    """Uses the kernels on a CPU in float32, and torch elsewhere and for derivatives."""

    def _ticks(self, features: Tensor, targets: WireTargets) -> Tensor:
        if not (self.compiled and self.dtype == torch.float32 and suits_kernels(features)):
            return super()._ticks(features, targets)
        mixing, terms, waveforms = self._tables
        columns = features, targets.first, targets.wires, targets.shift, targets.line
        sources = Sources(*(column.detach().contiguous().numpy() for column in columns))
        room = Room(*np.empty((2, CHUNK + TOGETHER), np.int64))
        slots, spare = len(targets.counts), self.waveforms.shape[1]
        amplitudes = aligned_empty(slots + 1, terms.shape[1] * LANES)
        ticks = aligned_empty(slots + spare, RUN_TICKS)
        amplitudes[...] = ticks[...] = 0
        add_amplitudes(sources, mixing, terms, room, amplitudes)
        add_waveforms(amplitudes, np.flatnonzero(targets.counts.numpy()), waveforms, room, ticks)
        return torch.from_numpy(ticks[:slots])

    @cached_property
    def _tables(self) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
        """The kernels' `mixing`, `terms` and `waveforms`."""
        padded = pad(self.amplitudes, (0, -len(self.waveforms) % LANES))
        mixing = padded.unflatten(2, (-1, LANES)).permute(1, 2, 0, 3).cpu().numpy()
        numbers = np.arange(1, len(self.amplitudes) + 1)
        terms = np.ascontiguousarray((mixing.any(3) * numbers).max(2))
        waveforms = self.waveforms.flatten(1).unflatten(1, (-1, LANES)).transpose(0, 1)
        return aligned(mixing), terms, aligned(waveforms.cpu().numpy())


def wire_convolver(
    response: FieldResponse, planes: Sequence[Plane], settings: ConvolveSettings
) -> Convolver:
    """The fast convolver where it suits the response and the settings, or else the general one."""
    fast = settings.method == "low_rank" and response.shaping and response.shaping.factors
    method = CompiledWireConvolver if fast else GeneralWireConvolver
    return method(response, planes, settings).to(response.table.device)
