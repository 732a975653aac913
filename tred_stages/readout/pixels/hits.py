"""What a pixel readout yields."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from tred_stages.sparse.columns import Columns


@dataclass(frozen=True)
class Hits(Columns):
    """Digitisations, in no particular order."""

    event_id: Tensor
    tpc: Tensor
    iy: Tensor
    iz: Tensor
    t: Tensor  # µs, of the digitisation
    since: Tensor  # µs, from when `charge` was integrated; -inf for a pixel that was never reset
    charge: Tensor  # electrons, with noise
    adc: Tensor
    # µs, the end of the last reset, which also emptied the amplifier's memory; by default -inf
    reset: Tensor = None  # type: ignore[assignment]
    # Whether noise alone tipped the pixel over its threshold, after its signal had ended
    tipped: Tensor = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.reset is None:
            object.__setattr__(self, "reset", torch.full_like(self.since, -math.inf))
        if self.tipped is None:
            object.__setattr__(self, "tipped", torch.zeros_like(self.since, dtype=torch.bool))

    @classmethod
    def empty(cls, device: torch.device) -> Hits:
        """No hits."""
        whole, real = (torch.zeros(0, dtype=d, device=device) for d in (torch.int64, torch.float64))
        return cls(whole, whole, whole, whole, real, real, real, whole)
