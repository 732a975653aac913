"""What a pixel readout yields."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from tred_stages.columns import Columns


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
