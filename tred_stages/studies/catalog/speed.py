"""Time per cm of track, beside the authors' code or else beside the paper's method."""

import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from tred_stages.api import Simulation
from tred_stages.chain import Branch
from tred_stages.generate.spill import first_rows
from tred_stages.results.summary import read_summary
from tred_stages.settings.load import Source, load_settings
from tred_stages.studies.context import Context, paper_settings
from tred_stages.studies.deviation import deviations, largest_charge
from tred_stages.studies.figure import COLOURS, error_bars
from tred_stages.studies.measure import drain, seconds, spread, timed
from tred_stages.studies.peer import KEEP_FREED_MEMORY, check_peer, run_peer
from tred_stages.studies.processes import run_module, settings_file
from tred_stages.studies.workload import Workload, require_pixels, require_tracks
from tred_stages.transport.tables import Pieces

# What it runs in other processes, for its cache key.
RUNS = ("tred_stages.cli.run",)

_LONG_AGO = 1e4  # µs
_SAME_SIGNAL = 0.01  # of the largest pixel charge
_PRODUCTION = {"cache.keep": ["response", "readout"]}
_LABELS = {
    "peer": "WireCell/tred, as shipped",
    "peer_keeping_memory": "WireCell/tred, keeping freed memory",
    "paper": "paper.yaml",
    "same_pieces": "rasterize + convolve, on the same pieces",
    "rasterize_convolve": "rasterize + convolve",
    "workflow": "whole workflow, cold",
    "production": "the same without the large stores",
}


def measure(context: Context) -> dict[str, Any]:
    """Time the baseline and the user's settings on the first pieces, then the latter on all."""
    workload = Workload.of(Simulation(context.settings), context.input)
    require_pixels(workload.simulation.setup, "speed")
    first = workload.pieces[: 2 if context.quick else 100]
    many = workload.pieces[:200] if context.quick else workload.pieces
    require_tracks(workload.track_cm(first), context.input)
    branch = workload.branch(context.settings)

    def in_memory(branch: Branch, pieces: Pieces) -> dict[str, Any]:
        drain(branch.induced(pieces[: len(pieces) // 20 + 1]))
        times = timed(lambda: drain(branch.induced(pieces)), context.repeats)
        return _case(workload.describe(pieces), times["values"])

    if context.peer is None:
        context.say("the paper's method")
        baselines = {"paper": in_memory(workload.branch(paper_settings(context.settings)), first)}
    else:
        baselines = _peer(context, context.peer, workload, branch, first)
    context.say(f"rasterize + convolve, {len(many):,} pieces")
    ours = {
        "same_pieces": in_memory(branch, first),
        "rasterize_convolve": in_memory(branch, many),
        "workflow": _workflow(context, int(many.row.max()) + 1),
        "production": _workflow(context, int(many.row.max()) + 1, _PRODUCTION),
    }
    return {
        "baseline": next(iter(baselines)),
        "cases": baselines | ours,
        "times_faster": {
            against: {
                name: baseline["ms_per_cm"]["median"] / case["ms_per_cm"]["median"]
                for name, case in ours.items()
            }
            for against, baseline in baselines.items()
        },
    }


def _case(size: dict[str, Any], times: list[float]) -> dict[str, Any]:
    per_cm = spread(1000 * each / size["track_cm"] for each in times)
    return size | {"seconds": spread(times), "ms_per_cm": per_cm}


def _peer(
    context: Context, checkout: Path, workload: Workload, branch: Branch, pieces: Pieces
) -> dict[str, Any]:
    """The peer's times, and how its signal compares with ours: both must do the same work."""
    check_peer(checkout, workload)
    # The peer removes signal from before a piece's birth, and off the anode, only after the steps
    # that are timed. So compare without the birth cut, and on the anode alone.
    on_grid = branch.using(load_settings(context.settings, {"rasterize.method": "separable"}))
    ours = on_grid.signal(replace(pieces, birth=pieces.birth - _LONG_AGO))
    cases = {}
    for name, variables in (("peer", {}), ("peer_keeping_memory", KEEP_FREED_MEMORY)):
        context.say(_LABELS[name])
        run = run_peer(checkout, workload, pieces, context.repeats, context.scratch, variables)
        theirs = run.signal.rebin(ours.shape)
        theirs = theirs[branch.convolver.exists(theirs.corners)]
        deviation, largest = float(deviations(theirs, ours).max()), largest_charge(ours)
        if deviation > _SAME_SIGNAL * largest:
            context.say(f"note: the peer's signal differs from ours by up to {deviation:,.0f} e")
        cases[name] = _case(workload.describe(pieces), run.wall_s) | {
            "processor_s": spread(run.processor_s),
            "induced_over_ours": float(theirs.total() / ours.total()),
            "largest_deviation_e": deviation,
            "largest_pixel_e": largest,
        }
    return cases


def _workflow(context: Context, quick_rows: int, *changes: Source) -> dict[str, Any]:
    """`tred-stages run` into an empty folder: start-up, response, disk and readout included."""
    config = settings_file(
        context.scratch / "settings.yaml", load_settings(context.settings, *changes)
    )
    source, folder, times = context.input, context.scratch / "run", []
    if context.quick:
        source = first_rows(source, quick_rows, context.scratch / "first.h5")
    for repeat in range(context.repeats):
        context.say(f"the whole workflow, repeat {repeat + 1}")
        arguments = ["run", source, "-o", folder, "-c", config]
        times.append(seconds(partial(run_module, "tred_stages", arguments)))
        summary = read_summary(next(folder.glob("*/summary.json")).parent)
        shutil.rmtree(folder)
    stages = summary["stages"]
    stored = sum(stages[name]["store_mb"] for name in ("rasterize", "convolve"))
    return _case({name: summary[name] for name in ("segments", "track_cm", "hits")}, times) | {
        "stores_kb_per_cm": 1000 * stored / summary["track_cm"],
        "stages": {
            name: {
                figure: stage[figure] for figure in ("compute_s", "wall_s", "peak_mb", "store_mb")
            }
            for name, stage in stages.items()
        },
    }


def draw(result: dict[str, Any], figure: Figure) -> None:
    """Each case's time per cm, with how much faster than the baseline it is."""
    axes, cases = figure.subplots(), result["cases"]
    faster = result["times_faster"][result["baseline"]]
    spreads = [case["ms_per_cm"] for case in cases.values()]
    bars = axes.barh(
        [f"{_LABELS[name]}\n{case['track_cm']:,.0f} cm" for name, case in cases.items()],
        [each["median"] for each in spreads],
        xerr=error_bars(spreads),
        color=[COLOURS[0] if name in faster else COLOURS[1] for name in cases],
    )
    texts = [
        f"{each['median']:.3g} ms" + (f", {faster[name]:,.1f}× as fast" if name in faster else "")
        for name, each in zip(cases, spreads, strict=True)
    ]
    axes.bar_label(bars, texts, padding=4)
    axes.set(xscale="log", xlabel="time per cm of track (ms)")
    axes.set_xlim(
        min(each["min"] for each in spreads) / 5, max(each["max"] for each in spreads) * 10
    )
    axes.invert_yaxis()
