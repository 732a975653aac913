"""Peak memory of the paper's rasterizer against the size of its chunks."""

from functools import partial
from typing import Any

from matplotlib.figure import Figure

from tred_stages.api import Simulation
from tred_stages.devices import keep_freed_memory
from tred_stages.raster.methods import rasterizer
from tred_stages.studies.context import Context, paper_settings
from tred_stages.studies.figure import error_bars
from tred_stages.studies.measure import usage
from tred_stages.studies.workload import Workload

_CHUNKS = (None, 10, 5, 2, 1)  # sub-cells


def measure(context: Context) -> dict[str, Any]:
    """One batch of pieces, whole and in chunks along the anode's first axis."""
    keep_freed_memory()
    workload = Workload.of(Simulation(context.settings), context.input)
    grid, device = workload.simulation.responses[workload.group].grid, workload.simulation.device
    pieces = workload.hot_spot(20 if context.quick else 100)
    points: list[dict[str, Any]] = []
    for cells in _CHUNKS:
        context.say(f"chunks of {cells} sub-cells" if cells else "no chunks")
        settings = paper_settings(context.settings, {"rasterize.chunk_cells": cells}).rasterize
        used = usage(
            partial(rasterizer(grid, settings).to(device), pieces), context.repeats, device
        )
        whole = points[0]["peak_mb"] if points else used["peak_mb"]
        points.append({"chunk_cells": cells, **used, "times_less": whole / used["peak_mb"]})
    return {"size": workload.describe(pieces), "points": points}


def draw(result: dict[str, Any], figure: Figure) -> None:
    """Draw peak memory beside time."""
    memory, time = figure.subplots(1, 2)
    points = result["points"]
    names = [str(point["chunk_cells"] or "no chunks") for point in points]
    bars = memory.bar(names, [point["peak_mb"] for point in points])
    memory.bar_label(bars, ["", *(f"{point['times_less']:.1f}× less" for point in points[1:])])
    seconds = [point["seconds"] for point in points]
    time.bar(names, [each["median"] for each in seconds], yerr=error_bars(seconds), capsize=3)
    for axes, y in ((memory, "peak memory in tensors (MB)"), (time, "time (s)")):
        axes.set(xlabel="sub-cells in a chunk", ylabel=y)
        axes.set_title(f"one batch of {result['size']['pieces']} pieces")
