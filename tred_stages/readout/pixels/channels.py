"""The electronics of each pixel."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor, nn

from tred_stages.detector.model import Detector
from tred_stages.detector.pixels import PixelFiles, first_pixels
from tred_stages.sparse import noise
from tred_stages.sparse.columns import Columns

# A pixel's offset belongs to the detector, so it follows no seed, input or event.
_SPREAD_KEY = noise.root_key(0, "", "threshold spread")
# However wide the spread, a pixel keeps this share of its threshold.
_LEAST_THRESHOLD = 0.1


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
    periodic_reset_cycles: Tensor
    reset_noise: Tensor
    charge_noise: Tensor
    threshold_noise: Tensor
    adc_counts: Tensor
    adc_scale_factor: Tensor
    adc_offset: Tensor

    def digitise(self, charge: Tensor, rounding: str = "round") -> Tensor:
        """ADC counts for `charge` [n], in electrons."""
        voltage = (charge * self.gain * 1e-3 + self.pedestal - self.v_cm).clamp(min=0)
        span = (self.v_ref - self.v_cm) * self.adc_scale_factor
        counts = voltage * self.adc_counts / span + self.adc_offset
        whole = counts.floor() if rounding == "floor" else counts.round()
        return whole.clamp(min=0).minimum(self.adc_counts - 1).long()


class ChannelLookup(nn.Module):
    """Finds the electronics of pixels: a file's values where there is one, else their TPC's."""

    firsts: Tensor
    columns: Tensor
    statuses: Tensor | None

    def __init__(self, detector: Detector, files: PixelFiles, spread: float = 0.0) -> None:
        """Thresholds also get a Gaussian offset of `spread` electrons."""
        super().__init__()
        self.per_pixel, self.spread = set(files.values), spread
        for name in (field.name for field in fields(Channels)):
            if name in files.values:
                self.register_buffer(name, torch.from_numpy(files.values[name]))
            else:
                values = [getattr(tpc.electronics, name) for tpc in detector.tpcs]
                dtype = torch.int64 if name.endswith("_cycles") else torch.float64
                self.register_buffer(name, torch.tensor(values, dtype=dtype, device="cpu"))
        columns = [plane.shape[1] for plane in detector.planes]
        self.register_buffer("columns", torch.tensor(columns, device="cpu"))
        self.register_buffer("firsts", torch.tensor(first_pixels(detector), device="cpu"))
        status = None if files.status is None else torch.from_numpy(files.status)
        self.register_buffer("statuses", status)

    def forward(self, pixels: Tensor) -> Channels:
        """The channels of `pixels` [n, 4]: event, TPC, iy, iz."""
        return Channels(**{f.name: self.value(f.name, pixels) for f in fields(Channels)})

    def value(self, name: str, pixels: Tensor) -> Tensor:
        """One field of `Channels`, for `pixels` [n, 4]."""
        table, own = getattr(self, name), name in self.per_pixel
        values = table.take(self._numbers(pixels)).double() if own else table.take(pixels[:, 1])
        if name != "threshold" or not self.spread:
            return values
        offset = noise.normal(noise.derive(_SPREAD_KEY, *pixels[:, 1:].unbind(1))) * self.spread
        return torch.maximum(values + offset, values * _LEAST_THRESHOLD)

    def status(self, pixels: Tensor) -> Tensor:
        """The `Status` of `pixels` [n, 4]."""
        if self.statuses is None:
            return pixels.new_zeros(len(pixels))
        return self.statuses.take(self._numbers(pixels)).long()

    def _numbers(self, pixels: Tensor) -> Tensor:
        _, tpc, iy, iz = pixels.unbind(1)
        return self.firsts.take(tpc) + iy * self.columns.take(tpc) + iz
