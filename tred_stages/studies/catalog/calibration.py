"""Four constants fitted together from 20% off, and their errors tested on repeated noise."""

import math
from itertools import cycle
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from tred_stages.api import Simulation
from tred_stages.calibrate.compare import Reference
from tred_stages.calibrate.electrodes import electrodes_of
from tred_stages.calibrate.events import Event
from tred_stages.calibrate.fit import fit
from tred_stages.calibrate.parameters import starting_values
from tred_stages.calibrate.summary import summarize
from tred_stages.generate.seeds import generator
from tred_stages.sparse import Blocks
from tred_stages.sparse.ticks import BLOCK_TICKS
from tred_stages.studies.context import Context
from tred_stages.studies.workload import excerpts, track_cm
from tred_stages.transport.recombination import MODELS
from tred_stages.transport.tables import Segments

_FACTORS = (0.8, 1.2)  # from the true values to the start, in turn
_NOISE = 10.0  # electrons r.m.s. in each tick
_SHARED_TICKS = {"white": 1, "correlated": 8}  # by kind of noise, the ticks that share one draw


def measure(context: Context) -> dict[str, Any]:
    """A fit without noise, and for each kind of noise the pulls (fitted - true) / error."""
    cm, trials = (12, 2) if context.quick else (50, 40)
    simulation = Simulation(context.settings)
    rows = Segments.cat(excerpts(simulation, context.input, cm, 4))
    recombination = MODELS[context.settings.transport.recombination][1][-1]
    names = ["lifetime", recombination, "longitudinal_diffusion", "transverse_diffusion"]
    true, _ = starting_values(simulation.setup, names)
    signal = electrodes_of(simulation.setup.detector).renamed(simulation.waveforms(rows, **true))

    def fitted(waveforms: Blocks, start: dict[str, float]) -> dict[str, Any]:
        event = Event(context.input.name, rows, Reference.of(waveforms, BLOCK_TICKS))
        return summarize(fit(simulation, [event], start))

    context.say("without noise")
    recovery = fitted(signal, {n: true[n] * f for n, f in zip(names, cycle(_FACTORS))})
    found = {name: each["value"] for name, each in recovery["parameters"].items()}

    random, noisy = generator(context.settings.seed), {}
    for kind, shared in _SHARED_TICKS.items():
        context.say(f"{trials} times with {kind} noise")
        fits = [fitted(with_noise(signal, _NOISE, shared, random), found) for _ in range(trials)]
        noisy[kind] = {
            "shared_ticks": shared,
            "converged": sum(each["converged"] for each in fits),
            "parameters": {n: _pulls([f["parameters"][n] for f in fits], true[n]) for n in names},
        }
    return {
        "true": true,
        "track_cm": track_cm(rows),
        "recovery": recovery,
        "relative_errors": {name: found[name] / true[name] - 1 for name in names},
        "noise_rms": _NOISE,
        "trials": trials,
        "noisy": noisy,
    }


def with_noise(signal: Blocks, rms: float, shared: int, random: np.random.Generator) -> Blocks:
    """`signal` plus Gaussian noise, of which each draw lasts `shared` ticks."""
    draws = random.normal(0, rms, (len(signal), signal.shape[-1] // shared)).repeat(shared, 1)
    noise = torch.as_tensor(draws, dtype=signal.data.dtype, device=signal.data.device)
    return Blocks.from_rows(signal.corners, signal.flat + noise)


def _pulls(fits: list[dict[str, Any]], true: float) -> dict[str, Any]:
    """The pulls of one constant, from the fits that determined it."""
    known = [each for each in fits if each["error"]]
    pulls = [(each["value"] - true) / each["error"] for each in known]
    if not pulls:
        return {"pulls": [], "mean": None, "rms": None, "relative_error": None}
    return {
        "pulls": pulls,
        "mean": float(np.mean(pulls)),
        "rms": math.sqrt(np.mean(np.square(pulls))),
        "relative_error": float(np.median([each["error"] for each in known])) / true,
    }


def draw(result: dict[str, Any], figure: Figure) -> None:
    """The path to the true values, and the pulls beside a unit Gaussian."""
    paths, pulls = figure.subplots(1, 2)
    history = result["recovery"]["history"]
    for name, true in result["true"].items():
        offsets = [100 * (step["values"][name] / true - 1) for step in history]
        paths.plot(offsets, marker="o", label=name)
    paths.axhspan(-2, 2, color="0.85", label="within 2%")
    paths.set(xlabel="step", ylabel="difference from the true value (%)", title="Without noise")
    paths.set_xticks(range(len(history)))
    paths.legend()

    edges = np.linspace(-4, 4, 17)
    for kind, each in result["noisy"].items():
        if found := [pull for one in each["parameters"].values() for pull in one["pulls"]]:
            label = f"{kind}: r.m.s. {math.sqrt(np.mean(np.square(found))):.2f}"
            pulls.stairs(
                np.histogram(np.clip(found, -4, 4), edges, density=True)[0], edges, label=label
            )
    x = np.linspace(-4, 4, 200)
    pulls.plot(x, np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi), "k--", label="honest errors")
    title = f"With noise of {result['noise_rms']:g} electrons a tick, {result['trials']} fits each"
    pulls.set(xlabel="(fitted − true) / error, all four constants", ylabel="density", title=title)
    pulls.legend()
