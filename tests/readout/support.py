"""Currents made by hand, and the readouts as plain loops over every clock cycle."""

import math

import numpy as np
import torch

from tred_stages.convolve.current import Current
from tred_stages.readout.pixels.draws import Draw
from tred_stages.readout.pixels.schemes import SCHEMES
from tred_stages.resolve import resolve
from tred_stages.results.hits import hit_table
from tred_stages.settings.load import load_settings
from tred_stages.sparse import Blocks

IDEAL = {"noise": False, "rise_time": 0}
MODULE0 = {"detector.name": "module0"}


def module(tick=0.1, seed=0, stem="a", detector=MODULE0, batch_bytes=2**27, **settings):
    """A readout and its setup. Module 0's electronics have a threshold of 7000 electrons."""
    setup = resolve(load_settings(detector, {"readout": settings}))
    own = setup.settings.readout
    scheme = SCHEMES[setup.scheme]
    return scheme(
        setup.detector, tick, own, seed, stem, files=setup.files, batch_bytes=batch_bytes
    ), setup


def read_out(current, *arguments, **settings):
    """The table of hits that `module` gives."""
    readout, setup = module(*arguments, **settings)
    return hit_table(readout(current).to_numpy(), setup.detector)


def pulses(charge, first=0, pixels=1, event=0):
    """The same charge per tick on some pixels: a number of them, or a list of (TPC, iy, iz)."""
    if isinstance(pixels, int):
        pixels = [(0, n // 140, n % 140) for n in range(pixels)]
    corners = torch.tensor([[event, *pixel, first] for pixel in pixels])
    rows = torch.tensor(charge, dtype=torch.float32).expand(len(pixels), -1)
    return Current.from_fine(Blocks.from_rows(corners, rows).rebin((1, 1, 1, 1, 64)))


class Loop:
    """One pixel's electronics, stepped through every cycle. Only the random numbers are shared."""

    def __init__(self, readout, pixel, per_tick, tick):
        self.settings = settings = readout.settings
        place = torch.tensor([pixel])
        self.front = {name: value.item() for name, value in vars(readout.channels(place)).items()}
        edges = np.arange(int(len(per_tick) * tick / settings.clock)) * settings.clock / tick
        total = np.interp(edges, np.arange(len(per_tick) + 1), np.cumsum([0.0, *per_tick]))
        memory = math.exp(-settings.clock / settings.rise_time) if settings.rise_time else 0
        self.flows, self.charges, self.memory = [0.0], np.diff(total).tolist(), memory
        for charge in self.charges:
            self.flows.append(self.flows[-1] * memory + charge * (1 - memory))
        del self.flows[0]
        window = round(settings.live_window / settings.clock)
        level = np.cumsum([0.0] * window + self.flows)
        self.moving = abs(level[window:] - level[:-window]) > settings.live_change
        still = min(window, round(1 / settings.clock))
        self.ended = abs(level[window:] - level[window - still : -still]) <= settings.live_change
        self.kept = math.exp(-settings.clock / (settings.leak_time or math.inf))

        key, counters = readout.pixel_keys(place), torch.arange(len(edges))
        self.key = key.item()
        widths = {
            Draw.RESET: self.front["reset_noise"],
            Draw.PERIODIC_RESET: self.front["reset_noise"],
            Draw.COMPARISON: math.hypot(self.front["charge_noise"], self.front["threshold_noise"]),
            Draw.SAMPLE_CHARGE: self.front["charge_noise"],
            Draw.SAMPLE_THRESHOLD: self.front["threshold_noise"],
        }
        self.noise = {
            purpose: readout.draw(key, purpose, counters, torch.full(edges.shape, width)).tolist()
            for purpose, width in widths.items()
        }
        if period := self.front["periodic_reset_cycles"]:
            last, width = key % period - period, torch.tensor([self.front["reset_noise"]])
            self.left_before = readout.draw(key, Draw.PERIODIC_RESET, last, width).item()

    def hits(self):
        """Rows of (t, since, charge, whether noise tipped the hit after its signal)."""
        found = self.qpix() if self.settings.scheme == "qpix" else self.larpix()
        clock = self.settings.clock
        return [((cycle + 1) * clock, (since + 1) * clock, *rest) for cycle, since, *rest in found]

    def larpix(self):
        front, noise, settings = self.front, self.noise, self.settings
        threshold, period = front["threshold"], front["periodic_reset_cycles"]
        further = settings.burst_samples if settings.scheme == "burst" else 0
        held, flow, value, since, resets = 0.0, 0.0, noise[Draw.RESET][0], -math.inf, 0
        if period:
            since, value = self.key % period - period, self.left_before
        sample_at, taken, previous, lost_until, free_at = None, 0, 0.0, -1, 0
        for cycle, charge in enumerate(self.charges):
            flow = flow * self.memory + charge * (1 - self.memory)
            held, flow = (0.0, 0.0) if cycle <= lost_until else (held * self.kept + flow, flow)
            live = self.moving[cycle] and held > threshold * settings.live_fraction
            above = held + value + noise[Draw.COMPARISON][cycle] >= threshold
            if sample_at is None and cycle >= free_at and live and above:
                sample_at = cycle + front["hold_cycles"]
                tipped = self.ended[cycle] and held + value < threshold
            idle = sample_at is None and cycle > lost_until
            if period and idle and (cycle - self.key) % period == 0:
                held, flow, value, since = 0.0, 0.0, noise[Draw.PERIODIC_RESET][cycle], cycle
            if cycle != sample_at:
                continue
            reading = held + value + noise[Draw.SAMPLE_CHARGE][cycle]
            if hit := taken or reading >= threshold + noise[Draw.SAMPLE_THRESHOLD][cycle]:
                yield cycle, since, reading - previous, tipped
                since, previous, taken = cycle, reading, taken + 1
                sample_at += settings.burst_cycles
            if not hit or taken > further:
                since = lost_until = cycle + front["reset_cycles"]
                free_at = max(lost_until, cycle + front["busy_cycles"] * bool(hit)) + 1
                resets += 1
                held, flow, value = 0.0, 0.0, noise[Draw.RESET][resets]
                sample_at, taken, previous = None, 0, 0.0

    def qpix(self):
        quantum, held, since = self.settings.quantum, 0.0, -math.inf
        for cycle, flow in enumerate(self.flows):
            held, stamped = held * self.kept + flow, False
            tipped = self.ended[cycle] and held + self.noise[Draw.RESET][0] < quantum
            noise = self.noise[Draw.RESET][0] + self.noise[Draw.COMPARISON][cycle]
            floor = quantum * self.settings.live_fraction
            while self.moving[cycle] and held > floor and held + noise >= quantum:
                yield cycle, since, quantum, tipped
                held, stamped = held - quantum, True
            since = cycle if stamped else since
