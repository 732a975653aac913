"""What all pixel readouts share: channels, the front end, noise and the loss of hits."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn

from tred_stages.compiled.threads import in_threads
from tred_stages.convolve.current import Current
from tred_stages.detector.model import Detector
from tred_stages.detector.pixels import PixelFiles, Status
from tred_stages.readout.pixels.channels import ChannelLookup, Channels
from tred_stages.readout.pixels.compiled_trigger import compiled_hits, suits_trigger_kernels
from tred_stages.readout.pixels.draws import PURPOSES, Draw
from tred_stages.readout.pixels.front_end import FrontEnd, Signal
from tred_stages.readout.pixels.hits import Hits
from tred_stages.readout.pixels.trigger_kernels import Scheme
from tred_stages.settings.readout import ReadoutSettings
from tred_stages.sparse import noise
from tred_stages.sparse.stream import fitted

# A hit's time is a multiple of the clock, and must not cross a window's edge by rounding.
_EDGE = 1e-3  # cycles


class PixelReadout(nn.Module, ABC):
    """Current to hits. Each pixel must be whole in the current that it is given."""

    def __init__(
        self,
        detector: Detector,
        tick: float,
        settings: ReadoutSettings,
        seed: int,
        stem: str,
        *,
        files: PixelFiles | None = None,
        batch_bytes: int = 2**27,
    ) -> None:
        super().__init__()
        self.settings, self.batch_bytes = settings, batch_bytes
        # The keys also set the phases of periodic resets, which without noise follow no seed.
        self.key = noise.root_key(*((seed, stem) if settings.noise else (0, "")), "readout")
        self.channels = ChannelLookup(detector, files or PixelFiles(), settings.threshold_spread)
        self.margin, history = self.reach(detector)
        self.front_end = FrontEnd(tick, settings, self.margin, history)

    def forward(self, current: Current) -> Hits:
        """Read out one batch of pixels."""
        return self.read(current)[0]

    def stream(self, currents: Iterable[Current]) -> Iterator[tuple[Hits, dict[str, float]]]:
        """`read` each part of a stream, in halves if the device runs out of memory."""

        def read(current: Current) -> list[tuple[Hits, dict[str, float]]]:
            return [result for _, result in fitted(self.read, current, Current.halves)]

        threads = torch.get_num_threads() if self.channels.firsts.device.type == "cpu" else 1
        for results in in_threads(read, currents, threads):
            yield from results

    def read(self, current: Current) -> tuple[Hits, dict[str, float]]:
        """The recorded hits of one batch of pixels, and the ledger of those and of the lost."""
        if (scheme := self.for_kernels()) and suits_trigger_kernels(current):
            hits = compiled_hits(self, scheme, current)
        else:
            hits = self.in_torch(current)
        status = self.channels.status(torch.stack([hits.event_id, hits.tpc, hits.iy, hits.iz], 1))
        working = status == Status.WORKING
        kept = working & self._in_window(hits.t)
        lost = {
            "lost_no_channel": status == Status.NO_CHANNEL,
            "lost_bad_channel": status == Status.BAD_CHANNEL,
            "lost_outside_window": working & ~kept,
        }
        ledger: dict[str, float] = {name: int(mask.sum()) for name, mask in lost.items()}
        if any(ledger.values()):
            hits = hits[kept]
        return hits, ledger | {"hits": len(hits), "in_hits": float(hits.charge.sum())}

    def in_torch(self, current: Current) -> Hits:
        """The hits of one batch of pixels before any is lost, without compiled kernels."""
        signals = self.front_end(current, self.floor, self.batch_bytes)
        return Hits.cat([Hits.empty(current.fine.corners.device), *map(self.trigger, signals)])

    def for_kernels(self) -> Scheme | None:
        """The scheme as the compiled kernels take it; None for one that only torch can run."""
        return None

    def _scheme(self, samples: range, quantum: float) -> Scheme:
        """This front end for the kernels: with a LArPix's `samples`, or a Q-Pix's `quantum`."""
        front = self.front_end
        return Scheme(
            key=self.key,
            ticks_per_cycle=front.ticks_per_cycle,
            memory=front.memory,
            settle=front.settle,
            leak=float(front.leak),
            window=front.window,
            still=front.still,
            change=float(front.change),
            margin=self.margin,
            samples=len(samples),
            interval=samples.step,
            quantum=float(quantum),
        )

    @abstractmethod
    def reach(self, detector: Detector) -> tuple[int, int]:
        """The cycles of signal that the scheme needs after a crossing, and before it."""

    @abstractmethod
    def trigger(self, signal: Signal) -> Hits:
        """The hits in a signal."""

    def floor(self, pixels: Tensor) -> Tensor:
        """The noiseless charge at or below which `pixels` [n, 4] do nothing, in electrons."""
        return self.channels.value("threshold", pixels) * self.settings.live_fraction

    def pixel_keys(self, pixels: Tensor) -> Tensor:
        """The key of the noise on each of `pixels` [n, 4]."""
        return noise.derive(self.key, *pixels.unbind(1))

    def draw(self, keys: Tensor, purpose: Draw, counter: Tensor, width: Tensor) -> Tensor:
        """Gaussian noise of `width` electrons, fixed by pixel, purpose and counter."""
        if not self.settings.noise:
            return torch.zeros_like(width)
        return noise.normal(noise.derive(keys, counter * PURPOSES + int(purpose))).mul_(width)

    def comparison_noise(self, channels: Channels) -> Tensor:
        """The width of a comparison's noise: that of the charge less that of the threshold."""
        return torch.hypot(channels.charge_noise, channels.threshold_noise)

    def hits(
        self,
        pixels: Tensor,
        cycle: Tensor,
        since: Tensor,
        charge: Tensor,
        reading: Tensor,
        *reset: Tensor,
    ) -> Hits:
        """Hits at the end of `cycle`, of the `charge` that came after the float cycle `since`.

        A scheme that resets the amplifier also gives the float cycle in which it last did.
        """
        adc = self.channels(pixels).digitise(reading, self.settings.adc_rounding)
        event, tpc, iy, iz = pixels.unbind(1)
        t, since, *last = ((c.double() + 1) * self.settings.clock for c in (cycle, since, *reset))
        return Hits(event, tpc, iy, iz, t, since, charge, adc, *last)

    def _in_window(self, t: Tensor) -> Tensor:
        if self.settings.window is None:
            return torch.ones_like(t, dtype=torch.bool)
        opens, closes = self.settings.window
        after = t - opens + _EDGE * self.settings.clock
        if self.settings.window_period:
            after = after % self.settings.window_period
        return (after >= 0) & (after < closes - opens)
