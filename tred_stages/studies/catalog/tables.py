"""Cost against the roughness, width and length of a response table."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from tred_stages.api import Simulation
from tred_stages.detector.grid import SolvedPixels
from tred_stages.resolve import resolve
from tred_stages.response.pixels.solver import solve_pixels
from tred_stages.settings.load import load_settings
from tred_stages.studies.context import Context
from tred_stages.studies.measure import clock, timed
from tred_stages.studies.workload import excerpts, require_pixels, require_tracks, track_cm
from tred_stages.transport.tables import Segments

_SOLVED = {"response": dict.fromkeys(("file", "tick", "plane", "bin_size", "reach"))}
_LABELS = {
    "noise": "noise on each value",
    "pixels": "width (pixels)",
    "ticks": "length (ticks)",
}
# The table from which each series starts, and the values that one of its properties then takes.
_USUAL = {"noise": 0.003, "pixels": 9, "ticks": 2000}
_SERIES = {
    "noise": (0, 0.003, 0.01, 0.03, 0.1),
    "pixels": (3, 5, 9, 13, 19, 25),
    "ticks": (250, 1000, 2000, 4000, 8000),
}
_QUICK_USUAL = {"noise": 0.003, "pixels": 3, "ticks": 200}
_QUICK_SERIES = {"noise": (0.003, 0.1), "pixels": (1, 3), "ticks": (200, 400)}


def measure(context: Context) -> dict[str, Any]:
    """Solve each table, multiply its values by Gaussian noise, and simulate with it as a file."""
    usual, series = (_QUICK_USUAL, _QUICK_SERIES) if context.quick else (_USUAL, _SERIES)
    own = Simulation(context.settings)
    require_pixels(own.setup, "tables")
    segments = Segments.cat(excerpts(own, context.input, 20 if context.quick else 1500, 10))
    require_tracks(track_cm(segments), context.input)
    result: dict[str, Any] = {"track_cm": track_cm(segments), "own": _cost(context, own, segments)}
    measured: dict[tuple[float, ...], dict[str, Any]] = {}
    for name, values in series.items():
        result[name] = []
        for table in ({**usual, name: value} for value in values):
            if (key := tuple(table.values())) not in measured:
                context.say(", ".join(f"{n} {value:g}" for n, value in table.items()))
                measured[key] = table | _with_table(context, segments, table)
            result[name].append(measured[key])
    return result


def _with_table(context: Context, segments: Segments, table: dict[str, float]) -> dict[str, Any]:
    setup = resolve(load_settings(context.settings, _SOLVED, {"response.ticks": table["ticks"]}))
    paths = [context.scratch / f"{number}.npz" for number in range(len(setup.groups))]
    for path, group, source in zip(paths, setup.groups, setup.sources, strict=True):
        assert isinstance(source, SolvedPixels)
        grid, source = group.grid.of_modes(10), replace(source, pixels=int(table["pixels"]))
        current = solve_pixels([grid], source, torch.device("cpu"))[0].table().numpy() / grid.tick
        current *= np.random.default_rng(0).normal(1, table["noise"], current.shape)
        stated: dict[str, Any] = {
            "time_tick": grid.tick,
            "drift_length": grid.plane,
            "bin_size": grid.widest_cell,
        }
        np.savez(path, response=current.astype(np.float32), **stated)
    file_of = {
        n: path for path, group in zip(paths, setup.groups, strict=True) for n in group.planes
    }
    files = [file_of[plane] for plane in range(0, len(file_of), 2)]  # one for each module
    start = clock()
    simulation = Simulation(
        context.settings, _SOLVED, {"response.file": files, "response.edges": None}
    )
    return {"response_s": clock() - start} | _cost(context, simulation, segments)


def _cost(context: Context, simulation: Simulation, segments: Segments) -> dict[str, Any]:
    hits = len(simulation.run(segments).hits)
    seconds = timed(lambda: simulation.run(segments), context.repeats)["median"]
    return {"hits": hits, "ms_per_cm": 1e3 * seconds / track_cm(segments)}


def draw(result: dict[str, Any], figure: Figure) -> None:
    """The time from segments to hits, along each series."""
    for axes, (name, label) in zip(
        figure.subplots(1, 3, sharey=True), _LABELS.items(), strict=True
    ):
        rows = result[name]
        axes.plot([row[name] for row in rows], [row["ms_per_cm"] for row in rows], marker="o")
        axes.axhline(
            result["own"]["ms_per_cm"], color="black", linestyle=":", label="usual response"
        )
        axes.set_xlabel(label)
    figure.axes[0].set(ylabel="segments to hits (ms per cm)", ylim=(0, None))
    figure.axes[0].legend()
