"""The continuous readout of wires: every channel is sampled all the time."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from tred_stages.convolve.current import Current
from tred_stages.detector.wires.digitiser import REGION_SAMPLES, Digitiser
from tred_stages.detector.wires.geometry import Wiring
from tred_stages.readout.wires.compiled_adc import CompiledWireAdc
from tred_stages.readout.wires.droop import drooped
from tred_stages.settings.continuous import ContinuousSettings
from tred_stages.sparse import Blocks
from tred_stages.sparse.columns import Columns
from tred_stages.sparse.stream import RunningSum


@dataclass(frozen=True)
class Regions(Columns):
    """Stretches of REGION_SAMPLES samples, each on one channel."""

    event_id: Tensor
    channel: Tensor
    sample0: Tensor
    adc: Tensor  # [n, REGION_SAMPLES]


@dataclass(frozen=True)
class DroopingRegions(Regions):
    """Regions behind an AC coupling."""

    sag: Tensor  # counts by which the sample after each lies low, if it has no signal


class Continuous(nn.Module):
    """The current on one group's wires to the regions of its channels that hold signal."""

    rows: Tensor  # [planes, wires] each wire's row in the table of channels
    last_plane: Tensor  # [channels] the last plane that has a wire of the channel

    def __init__(
        self,
        wiring: Wiring,
        digitiser: Digitiser,
        tick: float,
        collects: bool,
        settings: ContinuousSettings,
        seed: int,
        stem: str,
    ) -> None:
        super().__init__()
        self.ticks = round(digitiser.period / tick)  # in a sample
        self.gain, self.floor, self.collects = digitiser.gain, settings.floor, collects
        self.decay = digitiser.period / digitiser.droop if digitiser.droop else 0.0
        self.adc = CompiledWireAdc(digitiser, seed, stem)
        last_plane = np.zeros(len(wiring.channel), np.int64)
        for plane, rows in enumerate(wiring.rows):
            last_plane[rows[rows >= 0]] = plane
        for name, table in {"rows": wiring.rows, "last_plane": last_plane}.items():
            self.register_buffer(name, torch.tensor(table, device="cpu"))

    def forward(self, current: Current) -> tuple[Regions, dict[str, float]]:
        """Read out a current in which each channel is whole. Also gives counts for the ledger."""
        return self._digitise(self._sample(current))

    def stream(self, currents: Iterable[Current]) -> Iterator[tuple[Regions, dict[str, float]]]:
        """Read out a sorted stream. A channel waits until the planes of all its wires are past."""
        total, samples = RunningSum(), None

        def finished(parts: list[Blocks]) -> Iterator[tuple[Regions, dict[str, float]]]:
            # A channel may lie in two parts, and its droop needs it whole.
            return map(self._digitise, filter(len, [Blocks.cat(parts)] if self.decay else parts))

        for current in currents:
            ends = [part.corners[-1, :2].tolist() for part in vars(current).values() if len(part)]
            if ends:
                samples = self._sample(current)
                yield from finished(total.add(samples, max(ends)))
        if samples is not None:
            yield from finished(total.add(samples[:0], None))

    def _sample(self, current: Current) -> Blocks:
        """Electrons per sample, in blocks whose axes are event, last plane, channel and sample."""
        blocks = current.ticks() if len(current.coarse) else current.fine
        event, plane, wire, tick0 = blocks.corners.unbind(1)
        row = self.rows[plane, wire]
        place = torch.stack([event, self.last_plane[row], row], 1)
        # The middle of a sample is that of one tick, or else the edge between two.
        middles = {(self.ticks - 1) // 2, self.ticks // 2}
        parts = []
        for middle in sorted(middles):
            first, values = self._every_sample(tick0 - middle, blocks.flat)
            parts.append(Blocks.from_rows(torch.cat([place, first[:, None]], 1), values))
        if self.ticks == 1:
            return parts[0].rebin((1, 1, 1, REGION_SAMPLES))
        samples = Blocks.cat(parts).rebin((1, 1, 1, REGION_SAMPLES))
        return Blocks(samples.corners, samples.data * (self.ticks / len(middles)))

    def _every_sample(self, tick0: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The first sample in rows that begin at `tick0`, and their values at whole samples."""
        if self.ticks == 1:
            return tick0, rows
        first, length = -(-tick0 // self.ticks), rows.shape[1]
        steps = torch.arange(0, length, self.ticks, device=rows.device)
        index = (first * self.ticks - tick0)[:, None] + steps
        return first, rows.gather(1, index.clamp(max=length - 1)) * (index < length)

    def _digitise(self, samples: Blocks) -> tuple[Regions, dict[str, float]]:
        largest = torch.maximum(samples.flat.amax(1), -samples.flat.amin(1))
        samples = samples[largest * self.gain > self.floor]
        event, _, row, first = samples.corners.unbind(1)
        signal, sag = samples.flat * self.gain, None
        if self.decay:
            signal, sag = drooped(signal, samples.corners[:, :3], first, self.decay)
        collected = samples.flat.sum(1).double().sum() if self.collects else 0
        counts = {"regions": len(samples), "in_hits": float(collected)}
        columns = event, self.adc.channel[row], first, self.adc(event, row, first, signal)
        return Regions(*columns) if sag is None else DroopingRegions(*columns, sag), counts
