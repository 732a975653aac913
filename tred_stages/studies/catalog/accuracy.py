"""Deviation of accumulated charge: by quadrature rule, and the fast method against the paper's."""

from collections import defaultdict
from itertools import islice
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from tred_stages.api import Simulation
from tred_stages.settings.load import load_settings
from tred_stages.studies.context import Context, paper_settings
from tred_stages.studies.deviation import deviations, largest_charge, window_deviations
from tred_stages.studies.workload import Workload

_INTERVAL = 0.1  # µs between looks at the accumulated charge
_NOISE = 500.0  # electrons
# The two methods may differ by so many electrons, plus this share of the largest pixel charge.
_ALLOWED_ELECTRONS, _ALLOWED_SHARE = 20.0, 2e-4
_ON_GRID = {"rasterize.method": "separable", "convolve.method": "low_rank"}
_RULES = {"sampling": "sampling", "two_point": 2}
_BINS = np.logspace(-3, 4, 57)  # electrons; the outer bins also hold what lies beyond them


def measure(context: Context) -> dict[str, Any]:
    """Compare event by event, on the pieces around each event's densest charge."""
    workload = Workload.of(Simulation(context.settings), context.input)
    return {"interval_us": _INTERVAL} | _rules(context, workload) | _methods(context, workload)


def _rules(context: Context, workload: Workload) -> dict[str, Any]:
    events, count = (2, 30) if context.quick else (10, 600)
    every = max(1, round(_INTERVAL / workload.simulation.responses[workload.group].grid.tick))
    branches = {
        name: workload.branch(
            load_settings(context.settings, _ON_GRID, {"rasterize.quadrature": rule}),
        )
        for name, rule in (_RULES | {"reference": 4}).items()
    }
    found: defaultdict[str, list[torch.Tensor]] = defaultdict(list)
    context.say("sampling and two points against four")
    for event in islice(workload.events(), events):
        pieces = workload.hot_spot(count, event)
        reference = branches["reference"].signal(pieces)
        for name in _RULES:
            signal = branches[name].signal(pieces)
            found[name].append(deviations(signal, reference, every))
            found[f"{name}_within_interval"].append(window_deviations(signal, reference, every))
    return {name: _summary(parts) for name, parts in found.items()}


def _methods(context: Context, workload: Workload) -> dict[str, Any]:
    events, count = (1, 4) if context.quick else (10, 20)
    # The paper's method needs nodes, and both must use one rule.
    rule = context.settings.rasterize.quadrature
    same = {"rasterize.quadrature": 4 if rule == "exact" else rule}
    fast = workload.branch(load_settings(context.settings, _ON_GRID, same))
    paper = workload.branch(paper_settings(context.settings, same))
    parts, rows = [], []
    for event in islice(workload.events(), events):
        pieces, number = workload.hot_spot(count, event), int(event.event[0])
        context.say(f"the fast method against the paper's, event {number}")
        reference = paper.signal(pieces)
        parts.append(deviations(fast.signal(pieces), reference))
        largest = largest_charge(reference)
        allowed = _ALLOWED_ELECTRONS + _ALLOWED_SHARE * largest
        figures = {
            "max_e": float(parts[-1].max()),
            "largest_pixel_e": largest,
            "allowed_e": allowed,
        }
        rows.append({"event": number} | workload.describe(pieces) | figures)
    worst = max(row["max_e"] / row["allowed_e"] for row in rows)
    return {"fast_against_paper": _summary(parts) | {"share_of_allowed": worst, "events": rows}}


def _summary(parts: list[torch.Tensor]) -> dict[str, Any]:
    """The statistics of each pixel's largest deviation."""
    values = torch.cat(parts).cpu().numpy()
    return {
        "pixels": len(values),
        "max_e": float(values.max()),
        "rms_e": float(np.sqrt(np.mean(values**2))),
        "pixels_above_noise": int((values > _NOISE).sum()),
        "bin_edges_e": _BINS.tolist(),
        "counts": np.histogram(values.clip(_BINS[0], _BINS[-1]), _BINS)[0].tolist(),
    }


def draw(result: dict[str, Any], figure: Figure) -> None:
    """Histograms of each pixel's largest deviation."""
    rules = {"sampling": "sampling", "two_point": "2 points"}
    panels = {
        "charge within 100 ns,\nagainst 4 points": {
            f"{name}_within_interval": label for name, label in rules.items()
        },
        "accumulated charge,\nagainst 4 points": rules,
        "accumulated charge,\nagainst the paper's method": {"fast_against_paper": "fast method"},
    }
    for axes, (title, curves) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        for (name, label), line in zip(curves.items(), ("-", "--"), strict=False):
            each = result[name]
            text = f"{label}: at most {each['max_e']:,.1f} e"
            axes.stairs(each["counts"], each["bin_edges_e"], label=text, linestyle=line, lw=1.6)
        axes.axvline(_NOISE, color="black", linestyle=":", label=f"noise, {_NOISE:g} e")
        axes.set(xscale="log", yscale="log", title=title, ylabel="pixels")
        axes.set_xlabel("a pixel's largest deviation (e)")
        axes.set_ylim(0.6, 20 * each["pixels"])
        axes.legend(loc="upper right", framealpha=1)
