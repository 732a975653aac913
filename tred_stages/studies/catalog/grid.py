"""Error of uniform, graded and boundary-aware sub-pixel grids against a much finer one."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from matplotlib.figure import Figure

from tred_stages.api import Simulation
from tred_stages.sparse import Blocks
from tred_stages.studies.context import Context
from tred_stages.studies.deviation import deviations
from tred_stages.studies.measure import drain, timed
from tred_stages.studies.workload import Workload, require_pixels

# Grids differ near the pads only, so a short response shows it all, and lets the finest one fit.
_COMMON = {
    "response": {"file": None, "bin_size": None, "plane": 1.5, "pixels": 3, "edges": None},
    "rasterize.method": "separable",
    "convolve.method": "low_rank",
}
# The outermost graded cells are about this much narrower than equal ones.
_GRADING = 0.5
_KINDS = ("uniform", "uniform, boundary-aware", "graded", "graded, boundary-aware")


def graded_edges(cells: int) -> list[float]:
    """Edges of sub-cells that shrink towards the pixel's borders."""
    even = torch.linspace(0, 1, cells + 1, dtype=torch.float64, device="cpu")
    return (
        torch.lerp(even, (1 - torch.cos(torch.pi * even)) / 2, _GRADING).round(decimals=12).tolist()
    )


def measure(context: Context) -> dict[str, Any]:
    """Grids with the same number of cells cost about the same, and are compared as a family."""
    sizes, finest = ((4,), 12) if context.quick else ((6, 10, 14), 40)
    context.say(f"the reference, {finest} sub-cells")
    fine = {"response.sub_cells": finest, "rasterize": {"boundary_aware": True, "quadrature": 4}}
    rows: list[dict[str, Any]] = []
    reference, _, _ = _signal(replace(context, repeats=1), fine)
    for cells in sizes:
        for kind in _KINDS:
            context.say(f"{cells} sub-cells, {kind}")
            settings: dict[str, Any] = {"rasterize.boundary_aware": "aware" in kind}
            if "graded" in kind:
                settings["response.edges"] = graded_edges(cells)
            else:
                settings["response.sub_cells"] = cells
            signal, workload, milliseconds = _signal(context, settings)
            worst = deviations(signal, reference)
            errors = {"rms_e": float(worst.square().mean().sqrt()), "max_e": float(worst.max())}
            rows.append({"kind": kind, "sub_cells": cells, **errors, "ms": milliseconds})
    edges = {cells: graded_edges(cells) for cells in sizes}
    return {"reference_sub_cells": finest, "graded_edges": edges, "grids": rows, **workload}


def _signal(context: Context, settings: dict[str, Any]) -> tuple[Blocks, dict[str, float], float]:
    """The current of the first pieces, their size, and the milliseconds that it takes."""
    reset = {"response.sub_cells": 10}
    simulation = Simulation(context.settings, _COMMON, reset, settings)
    require_pixels(simulation.setup, "grid")
    workload = Workload.of(simulation, context.input)
    pieces = workload.pieces[: 100 if context.quick else 2000]
    branch = workload.branch(simulation.settings)
    seconds = timed(lambda: drain(branch.induced(pieces)), context.repeats)
    return branch.signal(pieces), workload.describe(pieces), 1e3 * seconds["median"]


def draw(result: dict[str, Any], figure: Figure) -> None:
    """Each pixel's largest error of accumulated charge, and the time, by number of cells."""
    panels = {
        "rms_e": "r.m.s. over pixels of the largest error (e)",
        "max_e": "largest error (e)",
        "ms": "rasterize + convolve (ms)",
    }
    for axes, (name, label) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for kind, marker in zip(_KINDS, "os^D", strict=True):
            rows = [row for row in result["grids"] if row["kind"] == kind]
            cells = [row["sub_cells"] for row in rows]
            axes.plot(cells, [row[name] for row in rows], marker=marker, label=kind)
        axes.set(xlabel="sub-cells per pitch", ylabel=label, xticks=cells, ylim=(0, None))
    figure.axes[0].legend(title=f"against {result['reference_sub_cells']} sub-cells")
