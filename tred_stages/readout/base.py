"""What all pixel readouts share: channels, the front end and noise."""

from __future__ import annotations

from abc import ABC, abstractmethod
from enum import IntEnum

import torch
from torch import Tensor, nn

from tred_stages import noise
from tred_stages.convolve.current import Current
from tred_stages.detector.model import Detector
from tred_stages.readout.channels import ChannelMap
from tred_stages.readout.front_end import FrontEnd, Signal
from tred_stages.readout.hits import Hits
from tred_stages.settings.readout import ReadoutSettings

_PURPOSES = 16  # room for more kinds of `Draw`


class Draw(IntEnum):
    """What a random number is for. Renumbering these would change every user's noise."""

    RESET = 0
    COMPARISON = 1
    SAMPLE_CHARGE = 2
    SAMPLE_THRESHOLD = 3


class PixelReadout(nn.Module, ABC):
    """Current to hits. Each pixel must be whole in the current that it is given."""

    def __init__(
        self, detector: Detector, tick: float, settings: ReadoutSettings, seed: int, stem: str
    ) -> None:
        super().__init__()
        self.settings = settings
        self.key = noise.root_key(seed, stem, "readout")
        self.channels = ChannelMap(detector)
        self.front_end = FrontEnd(tick, settings, self.margin(detector))

    def forward(self, current: Current) -> Hits:
        """Read out one batch of pixels."""
        return self.trigger(self.front_end(current, self.floor))

    @abstractmethod
    def margin(self, detector: Detector) -> int:
        """How many cycles after a crossing the scheme may still be at work."""

    @abstractmethod
    def trigger(self, signal: Signal) -> Hits:
        """The hits in a signal."""

    def floor(self, pixels: Tensor) -> Tensor:
        """The noiseless charge at or below which `pixels` [n, 4] do nothing, in electrons."""
        threshold: Tensor = self.channels(pixels).threshold
        return threshold * self.settings.live_fraction

    def pixel_keys(self, pixels: Tensor) -> Tensor:
        """The key of the noise on each of `pixels` [n, 4]."""
        return noise.derive(self.key, *pixels.unbind(1))

    def draw(self, keys: Tensor, purpose: Draw, counter: Tensor, width: Tensor) -> Tensor:
        """Gaussian noise of `width` electrons, fixed by pixel, purpose and counter."""
        if not self.settings.noise:
            return torch.zeros_like(width)
        return width * noise.normal(noise.derive(keys, counter * _PURPOSES + int(purpose)))
