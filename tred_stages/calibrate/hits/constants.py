"""The constants that hits can fix, and the scale on which a fit moves each."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from tred_stages.calibrate.hits.anodes import Array
from tred_stages.calibrate.parameters import named
from tred_stages.errors import InputError, did_you_mean
from tred_stages.resolve import Setup
from tred_stages.settings.readout import least_leak_time

HOLD, LEAK = "hold_cycles", "leak_time"


@dataclass(frozen=True)
class Constant:
    """How a fit moves one constant.

    The fit moves `value ** power`, in which the hits are nearly linear; power 0 means the
    logarithm. A *stride* is a move that changes the hits clearly, by some percent.
    """

    section: str
    unit: str
    low: float
    high: float
    power: int
    stride: float
    replaced_by: str = ""  # a file among the settings that leaves it without effect

    def position(self, value: float) -> float:
        """A value of the constant on the fit's scale, in strides."""
        return (value**self.power if self.power else math.log(value)) / self.stride

    def value(self, position: float) -> float:
        """The value of the constant at a `position` on the fit's scale."""
        moved = position * self.stride
        return max(moved, 0) ** (1 / self.power) if self.power else math.exp(moved)

    def error(self, position: float, error: float) -> float | None:
        """The error of the value, from the `error` of its position.

        It is None if the value has no upper bound, or no scatter.
        """
        if error == 0 or (self.power < 0 and error >= position):
            return None
        if self.power > 1:  # whose slope has no bound at zero
            return float(self.value(position + error) - self.value(position))
        return float(error * self.stride * self.value(position) ** (1 - self.power))


CONSTANTS = {
    "lifetime": Constant("transport", "µs", 10, 1e5, -1, 1.5e-3),
    "threshold": Constant("readout", "electrons", 500, 1e5, 0, 0.15, "thresholds_file"),
    "threshold_spread": Constant("readout", "electrons", 0, 1e4, 2, 1200.0**2),
    "charge_noise": Constant("readout", "electrons", 0, 1e4, 2, 500.0**2),
    "threshold_noise": Constant("readout", "electrons", 0, 1e4, 2, 500.0**2),
    "gain": Constant("readout", "mV/ke", 0.1, 100, 0, 0.1, "gains_file"),
    "pad": Constant("response", "", 0.5, 1, 1, 0.1, "file"),
    LEAK: Constant("readout", "µs", 2, 1e5, -1, 0.02),
    HOLD: Constant("readout", "cycles", 0, 1000, 1, 1),
    "longitudinal_diffusion": Constant("transport", "cm²/s", 0, 100, 1, 12),
    "transverse_diffusion": Constant("transport", "cm²/s", 0, 100, 1, 12),
}


def chosen(texts: Iterable[str], setup: Setup) -> list[str]:
    """The constants that the options name."""
    names = named(texts, {name: each.section for name, each in CONSTANTS.items()})
    for name in names:
        if name not in CONSTANTS:
            raise InputError(f"--fit: hits cannot fit '{name}'{did_you_mean(name, [*CONSTANTS])}")
        section, file = CONSTANTS[name].section, CONSTANTS[name].replaced_by
        if file and getattr(getattr(setup.settings, section), file):
            raise InputError(f"--fit {name}: has no effect, as {section}.{file} takes its place")
    return names


class Space:
    """The constants of a fit, as coordinates of one space.

    A *position* has one coordinate for each constant, in that constant's strides. `changes` turns a
    position into settings.
    """

    def __init__(self, names: Sequence[str], setup: Setup, least_gap: int) -> None:
        """Hits on a pixel are at least `least_gap` cycles apart, which a fitted hold must keep."""
        self.names, self.constants = list(names), [CONSTANTS[name] for name in names]
        given = {name: _values(name, setup) for name in names}
        self.uneven = [name for name, values in given.items() if len(set(values)) > 1]
        self.given = {name: float(np.mean(values)) for name, values in given.items()}
        start = dict(self.given)
        limits = {name: (CONSTANTS[name].low, CONSTANTS[name].high) for name in names}
        if LEAK in names:
            readout, (low, high) = setup.settings.readout, limits[LEAK]
            limits[LEAK] = (
                max(low, math.ceil(least_leak_time(readout.rise_time, readout.clock))),
                high,
            )
        # Cycles of hold and busy time together.
        self._cycles = least_gap - 1 if HOLD in names and least_gap > 2 else 0
        if self._cycles:
            front = setup.detector.tpcs[0].electronics
            start[HOLD] = self._cycles - front.busy_cycles
            limits[HOLD] = 0, max(self._cycles - front.reset_cycles, 1)
        ends = [[CONSTANTS[name].position(end) for end in limits[name]] for name in names]
        self.low, self.high = np.sort(ends).T
        self.start = np.array([CONSTANTS[n].position(np.clip(start[n], *limits[n])) for n in names])

    def values(self, position: Array) -> dict[str, float]:
        """The constants at `position`, by name, rounded as a config file gives them."""
        values = (each.value(p) for each, p in zip(self.constants, position, strict=True))
        return {
            name: round(value) if name == HOLD else float(f"{round(value, 5):.5g}")
            for name, value in zip(self.names, values, strict=True)
        }

    def changes(self, position: Array) -> dict[str, float]:
        """The settings that `position` stands for, by their dotted names."""
        values = self.values(position)
        busy = {"readout.busy_cycles": self._cycles - values[HOLD]} if self._cycles else {}
        return {f"{CONSTANTS[name].section}.{name}": v for name, v in values.items()} | busy


def _values(name: str, setup: Setup) -> Array:
    """A constant's value in each TPC, or one for all."""
    tpcs = setup.detector.tpcs
    for parts in ([tpc.medium for tpc in tpcs], [tpc.electronics for tpc in tpcs]):
        if hasattr(parts[0], name):
            return np.array([getattr(part, name) for part in parts])
    if name == "pad":
        return np.array([getattr(source, name) for source in setup.sources])
    if name == LEAK:
        return np.array([setup.settings.readout.leak_time or math.inf])
    return np.array([getattr(setup.settings.readout, name)])
