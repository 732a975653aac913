"""The electronics of each pixel."""

from __future__ import annotations

from dataclasses import dataclass, fields

import torch
from torch import Tensor, nn

from tred_stages.columns import Columns
from tred_stages.detector.model import Detector

ADC_COUNTS = 256


@dataclass(frozen=True)
class Channels(Columns):
    """The values of `detector.model.Electronics`, one row per pixel."""

    threshold: Tensor
    gain: Tensor
    pedestal: Tensor
    v_cm: Tensor
    v_ref: Tensor
    hold_cycles: Tensor
    reset_cycles: Tensor
    busy_cycles: Tensor
    reset_noise: Tensor
    charge_noise: Tensor
    threshold_noise: Tensor

    def digitise(self, charge: Tensor) -> Tensor:
        """ADC counts for `charge` [n], in electrons."""
        voltage = charge * self.gain * 1e-3 + self.pedestal
        counts = (voltage - self.v_cm) * ADC_COUNTS / (self.v_ref - self.v_cm)
        return counts.round().clamp(0, ADC_COUNTS - 1).long()


class ChannelMap(nn.Module):
    """Looks up the electronics of pixels."""

    def __init__(self, detector: Detector) -> None:
        super().__init__()
        for field in fields(Channels):
            values = [getattr(tpc.electronics, field.name) for tpc in detector.tpcs]
            dtype = torch.int64 if field.name.endswith("_cycles") else torch.float64
            self.register_buffer(field.name, torch.tensor(values, dtype=dtype, device="cpu"))

    def forward(self, pixels: Tensor) -> Channels:
        """The channels of `pixels` [n, 4]: event, TPC, iy, iz."""
        return Channels(**{f.name: getattr(self, f.name)[pixels[:, 1]] for f in fields(Channels)})
