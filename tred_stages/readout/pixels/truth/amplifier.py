"""The front end as a linear filter on ticks, through which truth follows each segment apart.

Let A be the amplifier's output if it were never reset, and I that output plus the lag: the charge
that the rise time τ still holds back. With the leak time T, the output after a reset at r is

    H(t) = A(t) - I(r)·exp((r - t)/T) + (I(r) - A(r))·exp((r - t)/τ)

A hit that integrated from `since` to `until` has the charge H(until) - carried·H(since).
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy  # which loads scipy.signal at its first use, and so spares runs without a leak 1 s
from numpy.typing import NDArray

from tred_stages.settings.readout import ReadoutSettings

SETTLED = 1e-5  # The amplifier's memory of a charge is followed until it has fallen to this.


@dataclass(frozen=True)
class Amplifier:
    """A front end, with its times in ticks."""

    cycle: float  # of the clock
    rise: float
    leak: float  # the tick over the leak time; 0 without a leak
    # Whether a hit begins with an empty integrator, though nothing resets it, as in a Q-Pix. Then
    # what earlier hits took cannot leak during the hit: carried = exp((since - until)/T), not 1.
    emptied: bool

    @classmethod
    def of(cls, settings: ReadoutSettings, tick: float) -> Amplifier:
        """The front end of the settings, for a current in ticks of `tick` µs."""
        leak = tick / settings.leak_time if settings.leak_time else 0.0
        return cls(
            settings.clock / tick, settings.rise_time / tick, leak, settings.scheme == "qpix"
        )

    @property
    def earlier_charge_leaks(self) -> bool:
        """Whether a hit can lose charge that came before it began, as a burst's later hits can."""
        return bool(self.leak) and not self.emptied

    @property
    def memory(self) -> float:
        """The share of a charge that the rise time still holds back a cycle later."""
        return math.exp(-self.cycle / self.rise) if self.rise else 0.0

    @property
    def cycle_weights(self) -> NDArray[np.float64]:
        """The output as a weighted sum of the leaking input, 0, 1, 2 and more cycles earlier.

        The readout lets no charge leak in the cycle in which it arrives. The weights make up for
        what a leak that acts in each tick has taken by then.
        """
        cycles = max(1, math.ceil(-math.log(SETTLED) * self.rise / self.cycle))
        weights = self.memory ** np.arange(cycles)
        return weights / weights.sum() * self._unleaked_cycle

    @property
    def tick_weights(self) -> list[float]:
        """`cycle_weights`, each shared between the two nearest ticks."""
        by_cycle = self.cycle_weights
        weights = [0.0] * (math.ceil(len(by_cycle) * self.cycle) + 2)
        for cycle, weight in enumerate(by_cycle.tolist()):
            lag, part = divmod(cycle * self.cycle, 1)
            weights[int(lag)] += weight * (1 - part)
            weights[int(lag) + 1] += weight * part
        return weights

    def curves(
        self, accumulated: NDArray[np.float32]
    ) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        """I and A of an `accumulated` charge [n, ticks, m], which go on until A has settled.

        After their last tick, both only leak away.
        """
        weights = self.tick_weights
        held = np.pad(accumulated, ((0, 0), (0, len(weights)), (0, 0)), "edge")
        if self.leak:
            leaking = scipy.signal.lfilter([1, -1], [1, -math.exp(-self.leak)], held, axis=1)
            held = leaking.astype(np.float32)
        amplified = np.zeros_like(held)
        for lag in np.flatnonzero(weights):
            amplified[:, lag:] += np.float32(weights[lag]) * held[:, : held.shape[1] - lag]
        kept, memory = math.exp(-self.leak * self.cycle), self.memory
        with_lag = (1 - memory) * kept / (kept - memory) * self._unleaked_cycle
        return held * np.float32(with_lag), amplified

    @property
    def _unleaked_cycle(self) -> float:
        """A steady current's charge in one cycle, over what a leak in each tick leaves of that."""
        if not self.leak:
            return 1.0
        return self.cycle * math.expm1(-self.leak) / math.expm1(-self.leak * self.cycle)
