"""Peak memory and time of the paper's method against segments, for its batch sizes i and j."""

from functools import partial
from itertools import product
from typing import Any

from matplotlib.figure import Figure

from tred_stages.api import Simulation
from tred_stages.chain import Branch
from tred_stages.sparse import Blocks
from tred_stages.studies.context import Context, paper_settings
from tred_stages.studies.figure import MARKERS, plot_spreads
from tred_stages.studies.measure import Usage, drain, spread, usage
from tred_stages.studies.workload import Workload
from tred_stages.transport.tables import Pieces

_RASTER_BATCHES, _CONVOLUTION_BATCHES = (100, 300), (10, 50)


def measure(context: Context) -> dict[str, Any]:
    """Time and memory for each pair of batch sizes.

    The stages run one after the other, so a pair takes the sum of their times and the higher of
    their peaks.
    """
    workload = Workload.of(Simulation(context.settings), context.input)
    device = workload.simulation.device
    samples = [workload.crowd(n) for n in ((2, 4) if context.quick else (20, 100, 300))]

    def branch(**changes: Any) -> Branch:
        return workload.branch(paper_settings(context.settings, changes))

    rasterize: dict[int, list[Usage]] = {}
    charges: dict[int, list[Blocks]] = {}
    for i in _RASTER_BATCHES:
        context.say(f"rasterize, i = {i}")
        work = partial(_rasterize, branch(rasterize={"batch_pieces": i}), charges)
        rasterize[i] = [usage(partial(work, each), context.repeats, device) for each in samples]
    convolve: dict[int, list[Usage]] = {}
    blocks = [charges[len(each)] for each in samples]
    for j in _CONVOLUTION_BATCHES:
        context.say(f"convolve, j = {j}")
        work = partial(_convolve, branch(convolve={"batch_blocks": j}))
        convolve[j] = [usage(partial(work, each), context.repeats, device) for each in blocks]

    return {
        "sizes": [
            workload.describe(pieces) | {"blocks": sum(map(len, charge))}
            for pieces, charge in zip(samples, blocks, strict=True)
        ],
        "schemes": [
            {"i": i, "j": j, "points": list(map(_both, rasterize[i], convolve[j], strict=True))}
            for i, j in product(_RASTER_BATCHES, _CONVOLUTION_BATCHES)
        ],
    }


def _rasterize(branch: Branch, charges: dict[int, list[Blocks]], pieces: Pieces) -> None:
    charges[len(pieces)] = list(branch.charge(pieces))


def _convolve(branch: Branch, charge: list[Blocks]) -> None:
    drain(branch.current(charge))


def _both(rasterize: Usage, convolve: Usage) -> dict[str, Any]:
    times = zip(rasterize["seconds"]["values"], convolve["seconds"]["values"], strict=True)
    return {
        "seconds": spread(map(sum, times)),
        "peak_mb": max(rasterize["peak_mb"], convolve["peak_mb"]),
        "rasterize": rasterize,
        "convolve": convolve,
    }


def draw(result: dict[str, Any], figure: Figure) -> None:
    """Draw peak memory beside time."""
    memory, time = figure.subplots(1, 2)
    segments = [size["segments"] for size in result["sizes"]]
    for scheme, marker in zip(result["schemes"], MARKERS, strict=False):
        label, points = f"i = {scheme['i']}, j = {scheme['j']}", scheme["points"]
        peaks = [point["peak_mb"] for point in points]
        memory.plot(segments, peaks, marker=marker, fillstyle="none", markersize=9, label=label)
        plot_spreads(time, segments, [point["seconds"] for point in points], label)
    for axes, y in ((memory, "peak memory in tensors (MB)"), (time, "rasterize + convolve (s)")):
        axes.margins(y=0.2)
        axes.set(xlabel="segments in the TPC", ylabel=y, xlim=0, ylim=0)
        axes.legend()
