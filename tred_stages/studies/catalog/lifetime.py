"""The electron lifetime, fitted to waveforms by backpropagation from 20% below and above."""

from collections.abc import Sequence
from typing import Any

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tred_stages.api import Simulation
from tred_stages.sparse import Blocks
from tred_stages.studies.context import Context
from tred_stages.studies.workload import excerpts, track_cm
from tred_stages.transport.tables import Segments

_TRUE, _STARTS = 800.0, (640.0, 960.0)  # µs, as in the paper
# Adam on the logarithm. Little momentum and a long memory make it settle without ringing.
_RATE, _BETAS, _EPSILON = 0.04, (0.3, 0.999), 1e-30


def measure(context: Context) -> dict[str, Any]:
    """Each start's lifetime and loss, step by step."""
    cm, count, steps = (6, 1, 16) if context.quick else (80, 4, 25)
    simulation = Simulation(context.settings)
    batches = excerpts(simulation, context.input, cm, count)
    data = [(rows, simulation.waveforms(rows, lifetime=_TRUE)) for rows in batches]
    histories, losses = [], []
    for start in _STARTS:
        context.say(f"from {start:g} µs")
        history, loss = _descend(simulation, data, start, steps)
        histories.append(history)
        losses.append(loss)
    return {
        "true": _TRUE,
        "histories": histories,
        "losses": losses,
        "relative_errors": [history[-1] / _TRUE - 1 for history in histories],
        "track_cm": sum(map(track_cm, batches)),
    }


def _descend(
    simulation: Simulation, data: Sequence[tuple[Segments, Blocks]], start: float, steps: int
) -> tuple[list[float], list[float]]:
    """The lifetime at the start and after each step, and the loss before each step."""
    change = torch.zeros((), dtype=torch.float64, device=simulation.device, requires_grad=True)
    optimizer = torch.optim.Adam([change], _RATE, _BETAS, _EPSILON)
    history, losses = [start], []
    for _ in range(steps):
        optimizer.zero_grad()
        losses.append(0.0)
        # Gradients add up batch by batch, so only one batch's intermediate results are held.
        for rows, reference in data:
            residual = simulation.waveforms(rows, lifetime=start * change.exp()) - reference
            loss = residual.data.square().sum()
            loss.backward()
            losses[-1] += loss.item()
        optimizer.step()
        history.append(start * change.exp().item())
    return history, losses


def draw(result: dict[str, Any], figure: Figure) -> None:
    """The lifetime and the loss against the step."""
    values, losses = figure.subplots(1, 2)
    for history, loss in zip(result["histories"], result["losses"], strict=True):
        values.plot(history, marker=".", label=f"from {history[0]:g} µs to {history[-1]:.2f} µs")
        losses.semilogy(loss, marker=".")
    values.axhline(result["true"], color="black", linestyle="--", linewidth=1, label="true value")
    values.legend()
    values.set(xlabel="step", ylabel="electron lifetime (µs)")
    losses.set(xlabel="step", ylabel="sum of squared residuals (electrons²)")
    for axes in (values, losses):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
