"""Time by operation, and what mirror-pair complex packing (MPCP) saves."""

from functools import partial
from typing import Any

from matplotlib.figure import Figure
from torch.profiler import record_function

from tred_stages.api import Simulation
from tred_stages.chain import Branch
from tred_stages.settings import Settings
from tred_stages.settings.load import load_settings
from tred_stages.studies.context import FAST_METHODS, Context, paper_settings
from tred_stages.studies.figure import error_bars
from tred_stages.studies.measure import operations
from tred_stages.studies.workload import Workload, require_pixels
from tred_stages.transport.tables import Pieces

_PAPER = ("effective charge", "binning charge", "convolution", "binning current", "readout")
_FAST = ("rasterize", "convolve", "readout")


def measure(context: Context) -> dict[str, Any]:
    """Time each operation on the way from pieces to hits, in memory."""
    workload = Workload.of(Simulation(context.settings), context.input)
    require_pixels(workload.simulation.setup, "runtime-share")
    digitize = workload.simulation.chain.readout(workload.group, context.input.stem)

    def run(branch: Branch, pieces: Pieces) -> None:
        with record_function("rasterize"):
            charge = list(branch.charge(pieces))
        with record_function("convolve"):
            currents = list(branch.current(charge))
        with record_function("readout"):
            for current in currents:
                digitize(current)

    def shares(settings: Settings, pieces: Pieces, names: tuple[str, ...]) -> dict[str, Any]:
        work = partial(run, workload.branch(settings))
        work(pieces[:2])
        seconds = operations(partial(work, pieces), names, context.repeats)
        share = {name: seconds[name]["median"] / seconds["total"]["median"] for name in names}
        return {"size": workload.describe(pieces), "seconds": seconds, "share": share}

    result: dict[str, Any] = {}
    few = workload.hot_spot(3 if context.quick else 50)
    for name, mpcp in (("mpcp_on", True), ("mpcp_off", False)):
        context.say(f"the paper's method, {'with' if mpcp else 'without'} MPCP")
        settings = paper_settings(context.settings, {"convolve.mpcp": mpcp})
        result[name] = shares(settings, few, _PAPER)
    context.say("the fast method")
    many = workload.pieces[: 50 if context.quick else 5000]
    result["fast"] = shares(load_settings(context.settings, FAST_METHODS), many, _FAST)
    on, off = (result[name]["seconds"]["convolution"]["median"] for name in ("mpcp_on", "mpcp_off"))
    return result | {"mpcp_speedup": off / on}


def draw(result: dict[str, Any], figure: Figure) -> None:
    """Each operation's time and share."""
    panels: dict[str, dict[str, str | None]] = {
        "paper's method": {"mpcp_on": "MPCP on", "mpcp_off": "MPCP off"},
        "fast method": {"fast": None},
    }
    for axes, (title, cases) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        height = 0.8 / len(cases)
        for number, (case, label) in enumerate(cases.items()):
            share, size = result[case]["share"], result[case]["size"]
            seconds = [result[case]["seconds"][name] for name in share]
            rows = [row - 0.4 + (number + 0.5) * height for row in range(len(share))]
            medians = [each["median"] for each in seconds]
            bars = axes.barh(rows, medians, height, xerr=error_bars(seconds), label=label)
            axes.bar_label(bars, [f"{part:.1%}" for part in share.values()], padding=3)
        axes.set_yticks(range(len(share)), share)
        axes.set(xlabel="time (s)", title=f"{title}, {size['pieces']:,} pieces")
        axes.margins(x=0.15)
        axes.invert_yaxis()
        if len(cases) > 1:
            axes.legend()
