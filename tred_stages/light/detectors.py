"""The whole light system: from an event's emitters to its photoelectrons, triggers and records."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from tred_stages.detector.light import BEAM, TICK, LightSystem
from tred_stages.light.adc import Adc
from tred_stages.light.arrivals import decay_shares, drawn_arrivals, mean_arrivals
from tred_stages.light.emission import Emitters
from tred_stages.light.module_light import ModuleLight, Seen
from tred_stages.light.optics import Lookup, SolidAngles
from tred_stages.light.sampling import Sampler, convolved
from tred_stages.sparse import noise

_SCAN_TICKS = 2**14  # how far the threshold trigger looks ahead at once


@dataclass(frozen=True)
class Lit:
    """A module that has light in an event."""

    module: int
    light: ModuleLight


@dataclass(frozen=True)
class Record:
    """One trigger, and what the ADCs hold around it."""

    module: int  # or BEAM
    time: float  # µs
    waveforms: Tensor  # [channels, samples] int32 counts


class LightDetectors(nn.Module):
    """The light detectors of all modules."""

    corners: Tensor
    efficiency: Tensor
    first_channel: Tensor
    tpc_module: Tensor
    gain: Tensor

    def __init__(
        self, system: LightSystem, noisy: bool, seed: int, stem: str, device: torch.device
    ) -> None:
        """Unless `noisy`, waveforms are their means. `seed` and `stem` fix the random numbers."""
        super().__init__()
        self.system, self.adc = system, Adc(system, noisy)
        self.photon_key, self.noise_key = (
            noise.root_key(seed, stem, purpose) for purpose in ("light", "light noise")
        )
        shared = {walls: SolidAngles(walls) for walls in {each.walls for each in system.modules}}
        self.optics = nn.ModuleList(
            Lookup(module.table, system.smearing) if module.table else shared[module.walls]
            for module in system.modules
        )
        in_order = torch.tensor([t for each in system.modules for t in each.tpcs], device="cpu")
        block = in_order.argsort()  # of channels, for each TPC
        buffers = {
            "corners": torch.tensor(system.corners, device="cpu"),
            "efficiency": torch.tensor(system.efficiency, device="cpu").view(len(block), -1)[block],
            "first_channel": block * system.channels_per_tpc,
            "tpc_module": block // len(system.modules[0].tpcs),
            "gain": torch.tensor(system.gain, dtype=torch.float32, device="cpu"),
        }
        for name, values in buffers.items():
            self.register_buffer(name, values)
        self.to(device)

        # Drawn photoelectrons have decayed one by one. For the mean, the decay is in the pulse.
        decays, period = system.scintillation, system.digitiser.period
        pulse = torch.tensor(system.impulse / TICK, device=device)
        self._arrive = partial(drawn_arrivals, decays=decays) if noisy else mean_arrivals
        self._lasting = len(pulse) + decays.ticks + period
        pulse = pulse if noisy else convolved(pulse, decay_shares(decays, device))
        self._points = Sampler(pulse, period)
        self._averages = Sampler(convolved(pulse, pulse.new_full((period,), 1 / period)), period)

    def modules_lit(self, emitters: Emitters, start: float) -> dict[int, ModuleLight]:
        """The light of one event, which begins at `start` µs, in each module that has some."""
        emitters = emitters[emitters.time.argsort(stable=True)]
        owner = self.tpc_module[emitters.tpc]
        origin = start if self.system.thresholds is None else None
        lit = {}
        for number in owner.unique().tolist():
            key = noise.derive(self.photon_key, emitters.event[0], number)
            channels, see = len(self.system.modules[number].channels), partial(self._see, number)
            own = emitters[owner == number]
            lit[number] = ModuleLight(own, channels, see, self._arrive, key, origin)
        return lit

    def forward(
        self, event: int, start: float, lit: Mapping[int, ModuleLight]
    ) -> Iterator[Lit | Record]:
        """An event's records in order of time, from what `modules_lit` gave.

        Each lit module comes once before the records, at the moment when its paths are in memory.
        """
        if self.system.thresholds is None:
            parts = []
            for module in range(len(self.system.modules)):
                if (light := lit.get(module)) is not None:
                    yield Lit(module, light)
                parts.append(self._waveforms(event, module, 0, light, 0))
            yield Record(BEAM, start, torch.cat(parts))
            return
        triggers = []
        for module, light in lit.items():
            yield Lit(module, light)
            for number, tick in enumerate(self._triggers(module, light)):
                triggers.append((light.origin + tick * TICK, module, number, tick))
            light.release()
        for time, module, number, tick in sorted(triggers):
            yield Record(module, time, self._waveforms(event, module, number, lit[module], tick))

    def _see(self, module: int, emitters: Emitters) -> Seen:
        near, far = self.corners[emitters.tpc].unbind(1)
        paths = self.optics[module]((emitters.position - near) / (far - near), far - near)
        mean = emitters.photons[:, None] * self.efficiency[emitters.tpc] * paths.visibility
        first = self.first_channel[emitters.tpc] - self.system.modules[module].channels.start
        return Seen(emitters, first, mean, paths)

    def _triggers(self, module: int, light: ModuleLight) -> Iterator[int]:
        """The ticks at which a module triggers.

        A sum of neighbouring channels, averaged over one sample and without electronic noise,
        triggers at the start of the sample in which it is below its threshold. The module is then
        dead for the length of a record.
        """
        assert self.system.thresholds is not None
        adc, modules = self.system.digitiser, self.system.modules
        thresholds = self.gain.new_tensor(self.system.thresholds).view(len(modules), -1, 1)[module]
        ahead = -(-_SCAN_TICKS // adc.period)
        live = int(light.ticks[0].floor()) // adc.period  # the first sample that may trigger
        while (lit := light.next_light(live * adc.period, self._lasting)) is not None:
            first = lit // adc.period
            last_tick = (first + 1) * adc.period - 1  # of that sample, where its average is known
            signal = self._signal(module, light, self._averages, last_tick, ahead)
            sums = signal.view(len(thresholds), -1, ahead).sum(1)
            for sample in ((sums < thresholds).any(0).nonzero()[:, 0] + first).tolist():
                if sample >= live:
                    yield sample * adc.period
                    live = sample + adc.samples
            live = max(live, first + ahead)

    def _waveforms(
        self, event: int, module: int, number: int, light: ModuleLight | None, trigger: int
    ) -> Tensor:
        """A module's `number`-th record of an event, whose `trigger` is a tick."""
        adc, channels = self.system.digitiser, self.system.modules[module].channels
        if light is None:
            signal = self.gain.new_zeros(len(channels), adc.samples)
        else:
            signal = self._signal(module, light, self._points, trigger - adc.before, adc.samples)
            light.release()
        key = noise.derive(self.noise_key, self.tpc_module.new_tensor(event), number)
        return self.adc(signal, channels, key)

    def _signal(
        self, module: int, light: ModuleLight, sampler: Sampler, start: int, samples: int
    ) -> Tensor:
        channels = self.system.modules[module].channels
        gain = self.gain[channels.start : channels.stop, None]
        return light.sampled(sampler, self._lasting, start, samples) * gain
