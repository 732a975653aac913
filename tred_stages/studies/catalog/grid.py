"""Error of the response's modes, and of sub-pixel grids, against much finer grids."""

from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure

from tred_stages.api import Simulation
from tred_stages.detector.grid import graded_edges
from tred_stages.sparse import Blocks
from tred_stages.studies.context import Context
from tred_stages.studies.deviation import deviations
from tred_stages.studies.measure import drain, timed
from tred_stages.studies.workload import Workload, require_pixels

# Grids differ only near the pads. So a short response shows their whole error, and lets the finest
# grid fit in memory.
_COMMON = {
    "response": {"file": None, "bin_size": None, "plane": 1.5, "pixels": 3, "edges": None},
    "convolve.method": "low_rank",
}
# The outermost graded cells are about this much narrower than equal ones.
_GRADING = 0.5
# The response is so steep at a pixel's border that even the first reference grid is off there. A
# second reference, with this stronger grading, shows by how much.
_STEEP_GRADING = 0.9
_KINDS = ("uniform", "uniform, boundary-aware", "graded", "graded, boundary-aware", "modal")


def measure(context: Context) -> dict[str, Any]:
    """Measure the error and time of each grid.

    Grids with the same number of cells cost about the same, and are compared as a family.
    """
    sizes, modes, fine, finest = (
        ((4,), (4,), 12, 14) if context.quick else ((6, 10, 14), (4, 6, 8, 10), 56, 64)
    )
    references = {}
    for prefix, cells, grading in (("", fine, _GRADING), ("finest_", finest, _STEEP_GRADING)):
        context.say(f"a reference, {cells} sub-cells")
        exact = {"method": "separable", "boundary_aware": True, "quadrature": "exact"}
        given = {"response.edges": list(graded_edges(cells, grading)), "rasterize": exact}
        references[prefix] = _signal(replace(context, repeats=0), given)[0]
    rows: list[dict[str, Any]] = []
    for kind in _KINDS:
        for cells in modes if kind == "modal" else sizes:
            context.say(f"{cells} per pitch, {kind}")
            signal, workload, milliseconds = _signal(context, _settings(kind, cells))
            rows.append({"kind": kind, "sub_cells": cells, "ms": milliseconds})
            for prefix, reference in references.items():
                worst = deviations(signal, reference)
                rows[-1][f"{prefix}rms_e"] = float(worst.square().mean().sqrt())
                rows[-1][f"{prefix}max_e"] = float(worst.max())
    edges = {cells: graded_edges(cells, _GRADING) for cells in sizes}
    return {"reference_sub_cells": fine, "graded_edges": edges, "grids": rows, **workload}


def _settings(kind: str, cells: int) -> dict[str, Any]:
    if kind == "modal":
        return {"rasterize.method": "modal", "response.modes": cells}
    grid = (
        {"edges": list(graded_edges(cells, _GRADING))} if "graded" in kind else {"sub_cells": cells}
    )
    return {
        "response": grid,
        "rasterize": {"method": "separable", "boundary_aware": "aware" in kind},
    }


def _signal(context: Context, settings: dict[str, Any]) -> tuple[Blocks, dict[str, float], float]:
    """The current of the first pieces, their size, and the milliseconds that it takes."""
    reset = {"response.sub_cells": 10}
    simulation = Simulation(context.settings, _COMMON, reset, settings)
    require_pixels(simulation.setup, "grid")
    workload = Workload.of(simulation, context.input)
    pieces = workload.pieces[: 100 if context.quick else 2000]
    branch = workload.branch(simulation.settings)
    signal, seconds = branch.signal(pieces), 0.0
    if context.repeats:
        seconds = timed(lambda: drain(branch.induced(pieces)), context.repeats)["median"]
    return signal, workload.describe(pieces), 1e3 * seconds


def draw(result: dict[str, Any], figure: Figure) -> None:
    """Each pixel's largest error of accumulated charge, and the time, by number of cells."""
    panels = {
        "rms_e": "r.m.s. over pixels of the largest error (e)",
        "max_e": "largest error (e)",
        "ms": "rasterize + convolve (ms)",
    }
    for axes, (name, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for kind, marker in zip(_KINDS, "os^D*", strict=True):
            rows = [row for row in result["grids"] if row["kind"] == kind]
            cells = [row["sub_cells"] for row in rows]
            axes.plot(cells, [row[name] for row in rows], marker=marker, label=kind)
        axes.set(xlabel="sub-cells or modes per pitch", ylabel=label, yscale="log")
    figure.axes[0].legend(title=f"against {result['reference_sub_cells']} sub-cells")
