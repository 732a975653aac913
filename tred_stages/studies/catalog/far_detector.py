"""Cosmic muons in ProtoDUNE-SP: sparse blocks beside a dense baseline of our own.

Both start from the same pieces of track, use the same rasterizer, response, tick and precision,
and end with the shaped signal on every wire. The baseline follows Wire-Cell's method, but is not
Wire-Cell.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from tred_stages.api import Simulation
from tred_stages.chain import Branch, Ledger
from tred_stages.convolve.current import Current
from tred_stages.detector.wires.geometry import VIEWS
from tred_stages.generate.benchmarks import surface_cosmics
from tred_stages.generate.source import transported
from tred_stages.generate.tables import write_rows
from tred_stages.sparse.ticks import BLOCK_TICKS
from tred_stages.studies.context import Context, wire_settings
from tred_stages.studies.dense_plane import DensePlane
from tred_stages.studies.figure import COLOURS, error_bars
from tred_stages.studies.measure import drain, seconds, spread, timed
from tred_stages.transport.tables import Pieces

TAKES_INPUT = False

_WINDOW, _QUICK_WINDOW = 3000.0, 100.0  # µs
_BASELINE = (
    "ours, not Wire-Cell itself: each whole plane rasterized, then convolved by FFT, "
    "in the same torch and precision"
)


@dataclass(frozen=True)
class _Comparison:
    """The sparse and the dense method on one group of planes, which share a view."""

    view: str
    sparse_s: tuple[float, ...]
    dense_s: tuple[float, ...]
    deviation: float  # the largest of a plane, over its peak


def measure(context: Context) -> dict[str, Any]:
    """Time both ways over one readout window, and compare their signals."""
    settings, window = wire_settings(context), _QUICK_WINDOW if context.quick else _WINDOW
    simulation = Simulation(settings, {"rasterize.block_pixels": 1})
    branches, tick = simulation.chain.branches, simulation.setup.groups[0].grid.tick
    with torch.inference_mode():
        groups = _cosmics(context, simulation, window)
        # This untimed pass lets the sparse method plan its products, as the baseline plans its
        # FFTs.
        currents = [
            list(branch.induced(pieces)) for branch, pieces in zip(branches, groups, strict=True)
        ]

        def readout() -> None:
            for branch, parts in zip(branches, currents, strict=True):
                drain(branch.read(parts, "", Ledger()))

        readout_s = timed(readout, context.repeats)
        compared = []
        for number, pieces in enumerate(groups):
            context.say(f"both ways, on group {number + 1} of {len(groups)} of the planes")
            compared.append(
                _compare(simulation, number, branches[number], pieces, window, context.repeats)
            )
    sparse_s = spread(map(sum, zip(*(each.sparse_s for each in compared), strict=True)))
    dense_s = spread(map(sum, zip(*(each.dense_s for each in compared), strict=True)))
    deviation = {
        view: max(each.deviation for each in compared if each.view == view) for view in VIEWS
    }
    wires = sum(plane.shape[0] for plane in simulation.setup.detector.planes)
    blocks = sum(len(part.ticks()) for parts in currents for part in parts)
    return {
        "detector": simulation.setup.detector.name,
        "baseline": _BASELINE,
        "window_us": window,
        "tick_us": tick,
        "pieces": sum(map(len, groups)) // len(VIEWS),
        "occupancy": blocks * BLOCK_TICKS * tick / (wires * window),
        "sparse_s": sparse_s,
        "dense_s": dense_s,
        "speedup": dense_s["median"] / sparse_s["median"],
        "readout_s": readout_s,
        "deviation": deviation,
    }


def _cosmics(context: Context, simulation: Simulation, window: float) -> list[Pieces]:
    """The pieces that reach the response plane in the window, also those of earlier muons."""
    detector = simulation.setup.detector
    longest = max(tpc.high[0] - tpc.low[0] for tpc in detector.tpcs)
    earliest = -longest / float(simulation.transport().drift_speed.min())
    path = write_rows(context.scratch / "cosmics.h5", surface_cosmics(detector, earliest, window))
    slices = [part.moved.pieces for part in transported(simulation.setup, path, simulation.device)]
    groups = [Pieces.cat(parts) for parts in zip(*slices, strict=True)]
    return [each[(each.start[:, -1] >= 0) & (each.start[:, -1] < window)] for each in groups]


def _compare(
    simulation: Simulation, group: int, branch: Branch, pieces: Pieces, window: float, repeats: int
) -> _Comparison:
    """Time the two ways in turn, so that a machine's changes of speed fall on both.

    The baseline makes no birth cut, so its signal is compared with blocks that have none either.
    """
    uncut = replace(pieces, birth=pieces.birth - 1e6)
    module = _baseline(simulation, group, uncut, window)
    planes = {plane: uncut[uncut.plane == plane] for plane in simulation.setup.groups[group].planes}
    deviation = 0.0
    for plane, own in planes.items():
        signal = module(branch.charge(own))
        if len(own):
            signal = signal[: simulation.setup.detector.planes[plane].shape[0]]
            found = _deviation(signal, module.first, branch.induced(own))
            deviation = max(deviation, found)

    def sparse() -> None:
        drain(branch.induced(pieces))

    def dense() -> None:
        for own in planes.values():
            module(branch.charge(own))

    sparse_s, dense_s = zip(
        *((seconds(sparse), seconds(dense)) for _ in range(repeats)), strict=True
    )
    return _Comparison(VIEWS[min(planes) % len(VIEWS)], sparse_s, dense_s, deviation)


def _baseline(simulation: Simulation, group: int, pieces: Pieces, window: float) -> DensePlane:
    """The dense method for a group's planes, over the window and all that `pieces` reach."""
    setup, rasterizer = simulation.setup, simulation.rasterizers[group]
    block, tick = rasterizer.settings.block_ticks, rasterizer.grid.tick
    low, count = (x[:, -1] for x in rasterizer.block_range(*rasterizer.in_grid_units(pieces)))
    first = min([0, *low.tolist()]) * block
    ticks = max([int(window / tick) // block, *(low + count).tolist()]) * block - first
    wires = max(setup.detector.planes[plane].shape[0] for plane in setup.groups[group].planes)
    dtype = simulation.convolvers[group].dtype
    return DensePlane(simulation.responses[group], wires, first, ticks, dtype)


def _deviation(dense: Tensor, first: int, currents: Iterator[Current]) -> float:
    """The largest difference from `dense` [wires, ticks from `first`], over its peak.

    Alters `dense`.
    """
    peak = dense.abs().max()
    for current in currents:
        blocks = current.ticks()
        tick = blocks.corners[:, 3:] - first + torch.arange(BLOCK_TICKS, device=dense.device)
        # What the blocks hold beyond the dense window counts against its outermost ticks.
        place = (blocks.corners[:, 2:3].expand_as(tick), tick.clamp(0, dense.shape[1] - 1))
        dense.index_put_(place, -blocks.flat, accumulate=True)
    return float(dense.abs().max() / peak)


def draw(result: dict[str, Any], figure: Figure) -> None:
    """The two times, and how closely the signals agree."""
    times, agreement = figure.subplots(1, 2, width_ratios=(2, 1))
    spreads = [result["dense_s"], result["sparse_s"]]
    labels = ["dense FFT\n(ours, not Wire-Cell)", "sparse blocks"]
    medians = [each["median"] for each in spreads]
    bars = times.barh(labels, medians, xerr=error_bars(spreads), color=COLOURS[1::-1])
    times.bar_label(bars, fmt="%.2f s", padding=4)
    times.margins(x=0.15)
    times.set_xlabel("rasterize and convolve, s")
    times.set_title(
        f"{result['speedup']:.1f} times faster: {result['window_us'] / 1000:g} ms, "
        f"{result['occupancy']:.0%} of the samples in blocks"
    )
    deviation = result["deviation"]
    agreement.bar(list(deviation), [100 * value for value in deviation.values()])
    agreement.set(xlabel="plane", ylabel="largest difference, % of the plane's peak")
