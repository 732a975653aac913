"""The trigger-reset cycle, and the charge bias and efficiency of the three pixel readouts."""

from dataclasses import replace
from typing import Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from tred_stages.api import Simulation
from tred_stages.convolve.current import Current
from tred_stages.errors import InputError
from tred_stages.readout.pixels.base import PixelReadout
from tred_stages.readout.pixels.hits import Hits
from tred_stages.readout.pixels.schemes import SCHEMES
from tred_stages.resolve import resolve
from tred_stages.sparse.index import Groups
from tred_stages.studies.context import Context
from tred_stages.studies.figure import COLOURS, MARKERS
from tred_stages.studies.workload import Workload, require_pixels
from tred_stages.transport.tables import Segments

_THRESHOLDS = (2000, 3000, 4000, 5000, 6250, 7500, 10_000, 12_500, 15_000)  # electrons
# A pixel collects if its net charge is above this; induction alone leaves far less.
_COLLECTING = 1000.0  # electrons
_PIECES, _QUICK_PIECES = 20_000, 200
# The track in the figure runs along the drift: its length, its MeV for each electron of the
# threshold, and its dE/dx.
_TRACK_CM, _TRACK_MEV, _TRACK_DEDX = 1.3, 2e-4, 2.1


def measure(context: Context) -> dict[str, Any]:
    """Read out one current with each scheme and threshold, and follow one pixel."""
    require_pixels(resolve(context.settings), "readout")
    simulation = Simulation(context.settings)
    with torch.inference_mode():
        cycle = _cycle(simulation)
        context.say("reading out with each scheme and threshold")
        return {"cycle": cycle, **_compare(simulation, context)}


def _readout(
    simulation: Simulation, group: int, scheme: str, threshold: float, stem: str, **changes: Any
) -> PixelReadout:
    """A readout with one threshold on all pixels, and no lost hits."""
    setup = simulation.setup
    changes |= {"quantum": threshold, "window": None}
    settings = setup.settings.readout.model_copy(update=changes)
    own = {name: value for name, value in changes.items() if name.endswith("_cycles")}
    own["threshold"] = threshold
    tpcs = (replace(t, electronics=replace(t.electronics, **own)) for t in setup.detector.tpcs)
    detector, tick = replace(setup.detector, tpcs=tuple(tpcs)), setup.groups[group].grid.tick
    module = SCHEMES[scheme](detector, tick, settings, setup.settings.seed, stem)
    return module.to(simulation.device)


def _cycle(simulation: Simulation) -> dict[str, Any]:
    """The noiseless charge on the pixel under a short track, through its first two hits."""
    tpc = simulation.setup.detector.tpcs[0]
    front, (plane,), clock = tpc.electronics, tpc.planes, simulation.settings.readout.clock
    pixel = [size // 2 for size in plane.shape]
    y, z = (low + (n + 0.5) * plane.pitch for low, n in zip(plane.origin, pixel, strict=True))
    x, energy = (tpc.low[0] + tpc.high[0]) / 2, _TRACK_MEV * front.threshold
    track = Segments.of([[x, y, z]], [[x + _TRACK_CM, y, z]], energy, _TRACK_DEDX)
    pieces = simulation.transport()(track.to(simulation.device)).pieces[0]
    branch = simulation.chain.branches[0]
    current = Current.cat(list(branch.induced(pieces)))
    own = pieces.event.new_tensor(pixel)
    current = Current(*(b[(b.corners[:, 2:4] == own).all(1)] for b in vars(current).values()))
    quiet = {"noise": False, "periodic_reset_cycles": 0}
    module = _readout(simulation, 0, "larpix", front.threshold, "", **quiet)
    hits: Hits = module(current)[:2]
    if len(hits) == 0:
        raise InputError("the study readout draws a track's hits, but these settings give it none")
    (signal,) = module.front_end(current, module.floor, module.batch_bytes)
    cycles = signal.cycles(torch.arange(len(signal.level), device=own.device)).flatten()
    t, induced = (cycles + 1).double() * clock, signal.level.flatten()
    held = induced
    for sample in hits.t.tolist():
        lost = t < sample + (front.reset_cycles + 0.5) * clock
        last = lost.sum() - 1
        shown = induced[last] + signal.lag(last) * (1 - signal.fading(cycles - cycles[last]))
        held = torch.where(t < sample + clock / 2, held, (induced - shown) * ~lost)
    shown = (t > hits.t[0] - 80 * clock - front.hold_cycles * clock) & (t < hits.t[-1] + 20 * clock)
    return {
        "t": t[shown].tolist(),
        "induced": induced[shown].tolist(),
        "integrated": held[shown].tolist(),
        "threshold": front.threshold,
        "crossings": (hits.t - front.hold_cycles * clock).tolist(),
        "samples": hits.t.tolist(),
        "reset_ends": (hits.t + front.reset_cycles * clock).tolist(),
        "charges": hits.charge.tolist(),
    }


def _compare(simulation: Simulation, context: Context) -> dict[str, Any]:
    work = Workload.of(simulation, context.input)
    most = _QUICK_PIECES if context.quick else _PIECES
    pieces = work.pieces[work.pieces.event.argsort(stable=True)[:most]]
    thresholds = _THRESHOLDS[::4] if context.quick else _THRESHOLDS
    modules = [
        _readout(simulation, work.group, scheme, threshold, context.input.stem)
        for scheme in SCHEMES
        for threshold in thresholds
    ]
    branch = work.branch()
    sums = sum(
        (
            torch.stack([_tally(*net, module(current)) for module in modules]).cpu()
            for current in branch.induced(pieces)
            for net in [_net_charge(current)]
        ),
        torch.zeros(len(modules), 7, dtype=torch.float64, device="cpu"),
    )
    by_scheme = sums.view(len(SCHEMES), len(thresholds), -1).mT
    if by_scheme[0, 0, 0] == 0:
        raise InputError(f"{context.input}: no pixel collects {_COLLECTING:g} electrons")
    schemes = {}
    for scheme, columns in zip(SCHEMES, by_scheme, strict=True):
        collecting, arrived, found, on_found, read, read_anywhere, hits = columns
        schemes[scheme] = {
            "efficiency": (found / collecting).tolist(),
            "bias": ((read - on_found) / on_found.clamp(min=1)).tolist(),
            "total_bias": (read_anywhere / arrived - 1).tolist(),
            "hits": hits.long().tolist(),
        }
    return {
        "workload": work.describe(pieces),
        "collecting_pixels": int(by_scheme[0, 0, 0]),
        "thresholds": list(thresholds),
        "schemes": schemes,
    }


def _net_charge(current: Current) -> tuple[Tensor, Tensor]:
    """The pixels [n, 4] of a current, and the charge that each ends with."""
    parts = (current.fine, current.coarse)
    places = torch.cat([part.corners[:, :-1] for part in parts])
    groups = Groups.of(places)
    return places[groups.first], groups.sum(torch.cat([p.flat.sum(1) for p in parts]).double())


def _tally(pixels: Tensor, net: Tensor, hits: Hits) -> Tensor:
    """Sums over pixels, in the order in which `_compare` names them."""
    places = torch.stack([hits.event_id, hits.tpc, hits.iy, hits.iz], 1)
    groups = Groups.of(torch.cat([pixels, places]))
    read = groups.sum(torch.cat([torch.zeros_like(net), hits.charge]))
    collecting = net > _COLLECTING
    found = collecting & (groups.counts > 1)
    columns = (collecting, net * collecting, found, net * found, read * found, read)
    return torch.stack([*columns, groups.counts - 1]).sum(1)


def draw(result: dict[str, Any], figure: Figure) -> None:
    """The cycle; then bias and efficiency against threshold."""
    cycle, bias, efficiency = figure.subplots(1, 3, width_ratios=(1.35, 1, 1))
    _draw_cycle(cycle, result["cycle"])
    x = [threshold / 1e3 for threshold in result["thresholds"]]
    for (scheme, own), colour, marker in zip(
        result["schemes"].items(), COLOURS, MARKERS, strict=False
    ):
        style = {"color": colour, "marker": marker, "markersize": 5, "fillstyle": "none"}
        bias.plot(x, [100 * value for value in own["bias"]], label=scheme, **style)
        bias.plot(x, [100 * value for value in own["total_bias"]], "--", color=colour)
        efficiency.plot(x, [100 * value for value in own["efficiency"]], label=scheme, **style)
    bias.plot([], [], "k-", label="collecting pixels with a hit")
    bias.plot([], [], "k--", label="all hits, of all charge")
    bias.axhline(0, color="0.5", linewidth=0.8)
    bias.set(ylabel="read / collected charge − 1, %", title="Charge bias")
    efficiency.set(ylabel=f"pixels above {_COLLECTING:g} e that have a hit, %", title="Efficiency")
    for axes in (bias, efficiency):
        axes.set_xlabel("threshold or quantum, 1000 e")
        axes.legend()


def _draw_cycle(axes: Axes, cycle: dict[str, Any]) -> None:
    for name, style, colour in (("induced", "-", "0.7"), ("integrated", "-", COLOURS[0])):
        charge = [value / 1e3 for value in cycle[name]]
        axes.plot(cycle["t"], charge, style, color=colour, label=f"{name} charge")
    axes.axhline(cycle["threshold"] / 1e3, color="k", linestyle="--", lw=1, label="threshold")
    marks = {
        "crossings": ("--", COLOURS[2], "crossing"),
        "samples": ("-.", COLOURS[1], "end of hold: sample"),
        "reset_ends": (":", COLOURS[3], "end of reset"),
    }
    for name, (style, colour, label) in marks.items():
        for number, t in enumerate(cycle[name]):
            axes.axvline(t, linestyle=style, color=colour, lw=1.2, label=None if number else label)
    charges = [charge / 1e3 for charge in cycle["charges"]]
    axes.plot(cycle["samples"], charges, "o", color=COLOURS[1], label="hit")
    axes.set(xlabel="time, µs", ylabel="charge, 1000 e", title="LArPix, without noise")
    axes.grid(visible=False)
    axes.legend(loc="upper left")
