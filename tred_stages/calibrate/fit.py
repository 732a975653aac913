"""Fit constants of transport, so that segments induce their reference waveforms."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tred_stages.api import Simulation
from tred_stages.calibrate.compare import blurred, compare
from tred_stages.calibrate.derivatives import Differentiated
from tred_stages.calibrate.electrodes import electrodes_of
from tred_stages.calibrate.estimate import Array, Sums
from tred_stages.calibrate.events import Event
from tred_stages.calibrate.minimize import Minimum, minimize
from tred_stages.calibrate.parameters import limits
from tred_stages.calibrate.search import search_speed
from tred_stages.errors import InputError
from tred_stages.resolve import Setup
from tred_stages.sparse import Blocks


@dataclass(frozen=True)
class Step:
    """The constants and the loss of one pass over the events."""

    values: dict[str, float]
    loss: float  # the mean squared residual of a sample, electrons²


@dataclass(frozen=True)
class Fit:
    """A finished fit."""

    names: tuple[str, ...]
    minimum: Minimum
    history: list[Step]  # it begins with the start, and includes trials that were not kept
    notices: list[str]


def fit(
    simulation: Simulation,
    events: Iterable[Event],
    start: Mapping[str, float],
    *,
    stem: str = "",
    steps: int = 30,
    on_event: Callable[[], None] = lambda: None,
    on_step: Callable[[Step], None] = lambda step: None,
) -> Fit:
    """Fit the constants in `start`, from those values. `events` is read once a step."""
    if simulation.settings.response.far_field:
        raise InputError("response.far_field: a fit of waveforms uses only the response's table")
    names, values, notices = tuple(start), dict(start), []
    passes = _Passes(simulation, events, stem, on_event, on_step)
    if "drift_speed" in names:
        values = _aligned(passes, values, simulation.setup)

    def evaluate(point: Array) -> Sums:
        return passes.run(dict(zip(names, point.tolist(), strict=True)), names)[0]

    low, high = np.array([limits(name) for name in names]).T
    minimum = minimize(evaluate, np.array([values[name] for name in names]), low, high, steps)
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


class _Passes:
    """Simulates all events once per step of a fit, one event at a time, and keeps the history."""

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
        self._renamed = electrodes_of(simulation.setup.detector).renamed
        self.history: list[Step] = []
        self.unseen: list[str] = []  # the events of the last pass that met no simulated signal

    def run(
        self, values: dict[str, float], names: Sequence[str] = (), blur: int = 0
    ) -> tuple[Sums, float]:
        """Simulate all events once, with the constants `values`.

        Returns the least-squares sums, with derivatives in `names`. Also returns the squared
        residuals after a blur over `blur` ticks, or 0 without a blur.
        """
        model = Differentiated(self._simulation, values, self._stem)
        total, squares, self.unseen = Sums.zero(len(names)), 0.0, []
        for event in self._events:
            sums, more = self._compare(model, event, names, blur)
            total, squares = total + sums, squares + more
            if not sums.simulated:
                self.unseen.append(event.name)
            del event  # before the next is read
            self._on_event()
        self.history.append(Step(values, total.squares / total.samples))
        self._on_step(self.history[-1])
        return total, squares

    def _compare(
        self, model: Differentiated, event: Event, names: Sequence[str], blur: int
    ) -> tuple[Sums, float]:
        signal: Iterable[Blocks] = map(self._renamed, model.signal(event.segments))
        squares = 0.0
        if blur:
            signal = list(signal)
            parts = (blurred(part, blur) for part in signal)
            squares = compare(event.reference.blurred(blur), parts, []).squares
        derivatives = [map(self._renamed, model.derivative(event.segments, n)) for n in names]
        return compare(event.reference, signal, derivatives), squares


def _aligned(passes: _Passes, start: dict[str, float], setup: Setup) -> dict[str, float]:
    """The starting values, with a drift speed at which the pulses overlap their references."""

    def loss(speed: float, blur: int) -> float:
        return passes.run(start | {"drift_speed": speed}, blur=blur)[1]

    passes.run(start | {"drift_speed": search_speed(loss, start["drift_speed"], setup)})
    # Blurring can mislead, as where the reference is cut short. A good start is then kept.
    return min(passes.history, key=lambda step: step.loss).values
