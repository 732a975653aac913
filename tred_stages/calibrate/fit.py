"""Fit constants of transport, so that segments induce their reference waveforms."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tred_stages.api import Simulation
from tred_stages.calibrate.compare import blurred, compare
from tred_stages.calibrate.derivatives import Differentiated
from tred_stages.calibrate.electrodes import electrodes_of
from tred_stages.calibrate.events import Event
from tred_stages.calibrate.minimize import Minimum, minimize
from tred_stages.calibrate.parameters import limits
from tred_stages.calibrate.sums import Array, Sums
from tred_stages.errors import InputError
from tred_stages.sparse import Blocks

DEFAULT_STEPS = 30

# A pulse is a few ticks long, so a wrong drift speed leaves nothing to follow. It is first fitted
# alone to waveforms blurred over these numbers of ticks, in a few steps each.
_BLURS = (4096, 1024, 256, 64)
_STEPS_PER_BLUR = 2


@dataclass(frozen=True)
class Step:
    """One pass over the events."""

    values: dict[str, float]
    loss: float  # the mean squared residual of a sample, electrons²


@dataclass(frozen=True)
class Fit:
    """A finished fit."""

    names: tuple[str, ...]
    minimum: Minimum
    history: list[Step]  # it begins with the start, and includes the steps that were taken back
    notices: list[str]


def fit(
    simulation: Simulation,
    events: Iterable[Event],
    start: Mapping[str, float],
    *,
    stem: str = "",
    steps: int = DEFAULT_STEPS,
    on_event: Callable[[], None] = lambda: None,
    on_step: Callable[[Step], None] = lambda step: None,
) -> Fit:
    """Fit the constants in `start`, from those values. `events` is read once a step."""
    names, values, notices = tuple(start), dict(start), []
    passes = _Passes(simulation, events, stem, on_event, on_step)
    if "drift_speed" in names:
        values = _aligned(passes, values)
    minimum = passes.minimize(values, names, steps)
    if passes.unseen:
        notices.append(
            "nothing is induced where these references have samples, so they constrain nothing: "
            + ", ".join(passes.unseen)
        )
    if not minimum.sums.simulated:
        raise InputError(
            f"{passes.unseen[0]}: in the detector {simulation.setup.detector.name} the segments "
            "induce nothing where this or any other reference has samples; check that they belong "
            "together, and --detector"
        )
    return Fit(names, minimum, passes.history, notices)


def event_sums(
    model: Differentiated, event: Event, names: Sequence[str], blur: int | None = None
) -> tuple[Sums, Sums]:
    """An event's sums for the constants `names` at a `blur`, and those at full resolution."""
    electrodes = electrodes_of(model.detector)

    def viewed(parts: Iterable[Blocks]) -> Iterator[Blocks]:
        renamed = map(electrodes.renamed, parts)
        return map(partial(blurred, width=blur), renamed) if blur else renamed

    signal: Iterable[Blocks] = model.signal(event.segments)
    derivatives = [viewed(model.derivative(event.segments, name)) for name in names]
    if blur is None:
        sums = compare(event.reference, viewed(signal), derivatives)
        return sums, sums
    signal = list(signal)
    sharp = compare(event.reference, map(electrodes.renamed, signal), [])
    return compare(event.reference.blurred(blur), viewed(signal), derivatives), sharp


class _Passes:
    """Goes over the events, holding one at a time, and keeps the history."""

    def __init__(
        self,
        simulation: Simulation,
        events: Iterable[Event],
        stem: str,
        on_event: Callable[[], None],
        on_step: Callable[[Step], None],
    ) -> None:
        self._simulation, self._events, self._stem = simulation, events, stem
        self._on_event, self._on_step = on_event, on_step
        self.history: list[Step] = []
        self.unseen: list[str] = []  # the events of the last pass that met no simulated signal

    def minimize(
        self, values: dict[str, float], names: Sequence[str], steps: int, blur: int | None = None
    ) -> Minimum:
        """Vary `names`, and hold the rest of `values`."""

        def evaluate(point: Array) -> Sums:
            return self._sums(values | dict(zip(names, point.tolist(), strict=True)), names, blur)

        low, high = np.array([limits(name) for name in names]).T
        return minimize(evaluate, np.array([values[name] for name in names]), low, high, steps)

    def _sums(self, values: dict[str, float], names: Sequence[str], blur: int | None) -> Sums:
        model = Differentiated(self._simulation, values, self._stem)
        total, whole, self.unseen = Sums.zero(len(names)), Sums.zero(0 if blur else len(names)), []
        for event in self._events:
            sums, sharp = event_sums(model, event, names, blur)
            total, whole = total + sums, whole + sharp
            if not sharp.simulated:
                self.unseen.append(event.name)
            del event  # before the next is read
            self._on_event()
        self.history.append(Step(values, whole.squares / whole.samples))
        self._on_step(self.history[-1])
        return total


def _aligned(passes: _Passes, start: dict[str, float]) -> dict[str, float]:
    """The start, with a drift speed at which the pulses overlap their references."""
    values = start
    for blur in _BLURS:
        speed = passes.minimize(values, ["drift_speed"], _STEPS_PER_BLUR, blur).values.item()
        values = values | {"drift_speed": speed}
    # Blurring can mislead, as where the reference is cut short. A good start is then kept.
    return min(passes.history, key=lambda step: step.loss).values
