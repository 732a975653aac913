"""A supernova burst in ProtoDUNE-SP: one event of 100 s beside the same interactions in 3 ms.

The stages run through their stores in a new process, whose peak memory is reported.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure

from tred_stages.api import Simulation
from tred_stages.formats.segments import SegmentFile
from tred_stages.generate.benchmarks import supernova_electrons
from tred_stages.generate.tables import write_rows
from tred_stages.sparse import Blocks
from tred_stages.sparse.ticks import BLOCK_TICKS
from tred_stages.store.stages import MAIN_STAGES
from tred_stages.studies.context import Context, wire_settings
from tred_stages.studies.figure import COLOURS, error_bars
from tred_stages.studies.measure import spread
from tred_stages.studies.processes import run_stages, settings_file
from tred_stages.transport.tables import Segments

TAKES_INPUT = False

_INTERACTIONS, _QUICK_INTERACTIONS = 1000, 20
_WINDOWS = {"long": 100e6, "short": 3e3}  # µs
_COMPARED_SEGMENTS = 500


def measure(context: Context) -> dict[str, Any]:
    """Time and memory for both windows, and the same signal early and late in the long one."""
    simulation = Simulation(wire_settings(context))
    count = _QUICK_INTERACTIONS if context.quick else _INTERACTIONS
    for name, window in _WINDOWS.items():
        rows = supernova_electrons(simulation.setup.detector, count, window)
        write_rows(context.scratch / f"{name}.h5", rows)

    config = settings_file(context.scratch / "config.yaml", simulation.settings)
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in _WINDOWS}
    for repeat in range(context.repeats):
        for name in _WINDOWS:
            context.say(f"the {name} window, repeat {repeat + 1}")
            path = context.scratch / f"{name}.h5"
            runs[name].append(run_stages(config, path, context.scratch / "response.zarr"))
    windows = {name: _costs(_WINDOWS[name], each) for name, each in runs.items()}
    return {
        "detector": simulation.setup.detector.name,
        "interactions": count,
        "segments": len(rows),
        "windows": windows,
        "time_ratio": windows["long"]["wall_s"]["median"] / windows["short"]["wall_s"]["median"],
        "peak_mb": windows["long"]["peak_mb"],
        "late_deviation": _late_deviation(simulation, context.scratch / "short.h5"),
    }


def _costs(window: float, runs: list[dict[str, Any]]) -> dict[str, Any]:
    """The time and memory of the stages that depend on the input, with their stores."""
    records = [[run["stages"][stage] for stage in MAIN_STAGES[1:]] for run in runs]
    return {
        "window_us": window,
        "wall_s": spread(sum(stage["wall_s"] for stage in run) for run in records),
        "compute_s": spread(sum(stage["compute_s"] for stage in run) for run in records),
        "peak_mb": max(stage["peak_mb"] for run in records for stage in run),
        "store_mb": sum(stage["store_mb"] for stage in records[0]),
        "regions": int(runs[0]["ledger"]["regions"]),
        "arrived": runs[0]["ledger"]["arrived"],
    }


def _late_deviation(simulation: Simulation, path: Path) -> float:
    """How much a signal changes when it is moved to the end of the long window, over its peak."""
    arrays = next(SegmentFile(path).slices())
    segments = Segments.from_numpy(arrays, simulation.device)[:_COMPARED_SEGMENTS]
    tick = simulation.setup.groups[0].grid.tick
    ticks = int(_WINDOWS["long"] / tick) // BLOCK_TICKS * BLOCK_TICKS
    with torch.inference_mode():
        early = simulation.waveforms(segments)
        late = simulation.waveforms(replace(segments, t0=segments.t0 + ticks * tick))
        back = Blocks(late.corners - late.corners.new_tensor([0, 0, 0, ticks]), late.data)
        return float((early - back).data.abs().max() / early.data.abs().max())


def draw(result: dict[str, Any], figure: Figure) -> None:
    """Time and peak memory of the two windows."""
    times, memory = figure.subplots(1, 2)
    labels, windows = ["3 ms", "100 s"], [result["windows"][name] for name in ("short", "long")]
    spreads = [window["wall_s"] for window in windows]
    medians = [each["median"] for each in spreads]
    times.bar_label(times.bar(labels, medians, yerr=error_bars(spreads), color=COLOURS), fmt="%.2f")
    times.set(xlabel="window", ylabel="transport to readout, with stores, s")
    times.set_title(f"{result['interactions']} interactions: time ratio {result['time_ratio']:.2f}")
    peaks = [window["peak_mb"] for window in windows]
    memory.bar_label(memory.bar(labels, peaks, color=COLOURS), fmt="%.0f")
    memory.set(xlabel="window", ylabel="peak memory of the process, MB")
    memory.set_title(f"signal moved by 100 s changes by {result['late_deviation']:.0e} of its peak")
