"""Time of binning, and of rasterize + convolve, against the length of a charge block."""

from functools import partial
from typing import Any

from matplotlib.figure import Figure

from tred_stages.api import Simulation
from tred_stages.chain import Branch
from tred_stages.settings.load import load_settings
from tred_stages.studies.context import FAST_METHODS, Context, paper_settings
from tred_stages.studies.figure import plot_spreads
from tred_stages.studies.measure import drain, operations, timed
from tred_stages.studies.workload import Workload
from tred_stages.transport.tables import Pieces


def measure(context: Context) -> dict[str, Any]:
    """Time one set of pieces at each length, with the paper's method and with the fast one."""
    workload = Workload.of(Simulation(context.settings), context.input)
    few = workload.hot_spot(2 if context.quick else 20)
    many = workload.pieces[: 50 if context.quick else 3000]
    points = []
    for ticks in (16, 32, 128) if context.quick else (8, 16, 32, 64, 128, 256, 512):
        context.say(f"blocks of {ticks} ticks")
        length = {"rasterize.block_ticks": ticks, "convolve.block_ticks": ticks}
        paper = workload.branch(paper_settings(context.settings, length))
        fast = workload.branch(load_settings(context.settings, FAST_METHODS, length))
        fast = fast.chain.in_torch.branches[fast.number]  # The kernels take one length only.
        blocks = sum(map(len, paper.charge(few)))
        seconds = operations(partial(_run, paper, few), ["binning charge"], context.repeats)
        _run(fast, many[:100])
        points.append(
            {
                "block_ticks": ticks,
                "blocks": blocks,
                "binning_s": seconds["binning charge"],
                "total_s": seconds["total"],
                "fast_total_s": timed(partial(_run, fast, many), context.repeats),
            }
        )
    return {"size": workload.describe(few), "fast_size": workload.describe(many), "points": points}


def _run(branch: Branch, pieces: Pieces) -> None:
    drain(branch.induced(pieces))


def draw(result: dict[str, Any], figure: Figure) -> None:
    """Draw the time of binning, and each method's whole time, against the block length."""
    panels = (
        ("binning_s", "binning charge (s)", "paper's method", "size"),
        ("total_s", "rasterize + convolve (s)", "paper's method", "size"),
        ("fast_total_s", "rasterize + convolve (s)", "fast method", "fast_size"),
    )
    ticks = [point["block_ticks"] for point in result["points"]]
    for axes, (name, y, method, size) in zip(figure.subplots(1, 3), panels, strict=True):
        plot_spreads(axes, ticks, [point[name] for point in result["points"]])
        axes.set(xscale="log", xlabel="block length (ticks)", ylabel=y, ylim=0)
        axes.set_title(f"{method}, {result[size]['pieces']:,} pieces")
        axes.set_xticks(ticks, map(str, ticks))
        axes.minorticks_off()
