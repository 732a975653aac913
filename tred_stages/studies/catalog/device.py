"""A GPU against the CPU: whether they give the same results, and how long each takes.

A card adds in another order, which may differ from run to run. So results are compared within
rounding, which now and then tips a threshold or an ADC count.
"""

import warnings
from collections import Counter
from collections.abc import Container
from functools import partial
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from tred_stages.api import Result, Simulation
from tred_stages.devices import choose_device
from tred_stages.errors import InputError
from tred_stages.generate.source import transported
from tred_stages.resolve import resolve
from tred_stages.sparse import Blocks
from tred_stages.studies.context import Context
from tred_stages.studies.deviation import deviations, largest_charge
from tred_stages.studies.figure import error_bars
from tred_stages.studies.measure import timed
from tred_stages.studies.workload import track_cm
from tred_stages.transport.tables import Segments

_TIMED_ROWS, _CHECKED_ROWS, _QUICK_ROWS = 100_000, 2000, 30
_SIGNAL_ROWS = 300  # rows whose whole waveforms are compared, and so held in memory
# What the tests allow against a direct sum: electrons, and a share of the largest charge.
_ELECTRONS, _SHARE = 20.0, 2e-4
_TIPPED = 0.01  # the share of hits or samples that rounding may change


def measure(context: Context) -> dict[str, Any]:
    """Check the card on the beginning of the input, and time `Simulation.run` on more of it."""
    settings = context.settings
    if choose_device(settings.device).type != "cuda":
        why = "device is set to cpu" if settings.device == "cpu" else "torch can use none here"
        raise InputError(f"study device: compares a CUDA card with the CPU, but {why}")
    segments = _rows(context)[: _QUICK_ROWS if context.quick else _TIMED_ROWS]
    simulations = {"cpu": Simulation(settings, {"device": "cpu"}), "card": Simulation(settings)}
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        context.say("comparing the card's results with the CPU's")  # which also warms both up
        checks = _checks(simulations["cpu"], simulations["card"], segments[:_CHECKED_ROWS])
        context.say(f"timing {len(segments):,} segments on each")
        seconds = {
            name: timed(partial(simulation.run, segments), context.repeats)
            for name, simulation in simulations.items()
        }
    failed = [name for name, check in checks.items() if not check["found"] <= check["allowed"]]
    faster = seconds["cpu"]["median"] / seconds["card"]["median"]
    verdict = f"DIFFERS from the CPU in {', '.join(failed)}" if failed else "agrees with the CPU"
    context.say(f"the card {verdict}, and is {faster:.3g} times as fast")
    return {
        "workload": {"segments": len(segments), "track_cm": track_cm(segments)},
        "checks": checks,
        "agrees": not failed,
        "seconds": seconds,
        "times_faster": faster,
    }


def _rows(context: Context) -> Segments:
    """The first rows of the input that leave charge."""
    parts: list[Segments] = []
    for part in transported(resolve(context.settings), context.input, torch.device("cpu")):
        charged = torch.cat([pieces.row for pieces in part.moved.pieces])
        parts.append(part.segments[torch.isin(part.segments.row, charged)])
        if sum(map(len, parts)) >= _TIMED_ROWS:
            break
    return Segments.cat(parts)


def _checks(cpu: Simulation, card: Simulation, segments: Segments) -> dict[str, dict[str, float]]:
    """By name, how far the card is from the CPU, and how far it may be."""
    expected, signals = (_signals(each, segments[:_SIGNAL_ROWS]) for each in (cpu, card))
    worst = torch.cat(list(map(deviations, signals, expected, strict=True))).max().item()
    checks = {"waveforms": (worst, _ELECTRONS + _SHARE * max(map(largest_charge, expected)))}
    truth = {"export.truth": cpu.setup.kind == "pixels"}
    results = [each.read_out(each.current(segments), truth) for each in (cpu, card)]
    ours, theirs = (_digitised(result) for result in results)
    tipped = max((ours - theirs).total(), (theirs - ours).total())
    checks["hits" if results[0].regions is None else "samples"] = tipped, 1 + _TIPPED * ours.total()
    if results[0].truth is not None:
        one, other = (_sources(result, ours & theirs) for result in results)
        differences = (abs(one.get(key, 0) - other.get(key, 0)) for key in one | other)
        checks["truth"] = sum(differences), _ELECTRONS + _TIPPED * sum(map(abs, one.values()))
    return {name: {"found": found, "allowed": most} for name, (found, most) in checks.items()}


def _signals(simulation: Simulation, segments: Segments) -> list[Blocks]:
    """The signal of each group of planes that has any, moved to the CPU."""
    with torch.inference_mode():
        groups = simulation.transport()(segments.to(simulation.device)).pieces
        pairs = zip(simulation.chain.branches, groups, strict=True)
        signals = (branch.signal(pieces) for branch, pieces in pairs if len(pieces))
        return [Blocks(signal.corners.cpu(), signal.data.cpu()) for signal in signals]


def _digitised(result: Result) -> Counter[tuple[Any, ...]]:
    """Each ADC value with its place and time."""
    if result.regions is None:
        return Counter(_hits(result))
    return Counter(
        (event, channel, first + step, adc)
        for event, channel, first, values in result.regions.tolist()
        for step, adc in enumerate(values.tolist())
    )


def _hits(result: Result) -> list[tuple[Any, ...]]:
    return list(result.hits[["event_id", "tpc", "iy", "iz", "t", "adc"]].tolist())


def _sources(result: Result, shared: Container[tuple[Any, ...]]) -> dict[tuple[Any, ...], float]:
    """The electrons of each segment in each of the `shared` hits."""
    assert result.truth is not None
    hits, rows = _hits(result), result.truth[["hit", "row", "electrons"]].tolist()
    return {(hits[hit], row): electrons for hit, row, electrons in rows if hits[hit] in shared}


def draw(result: dict[str, Any], figure: Figure) -> None:
    """The differences as shares of what is allowed, and the times."""
    differences, times = figure.subplots(1, 2)
    checks, seconds = result["checks"], result["seconds"]
    shares = np.nan_to_num([check["found"] / check["allowed"] for check in checks.values()], nan=10)
    differences.bar_label(differences.bar(list(checks), shares), fmt="%.2g")
    differences.axhline(1, color="0.4", linestyle="--")
    differences.set_ylabel("difference from the CPU, over the most allowed")
    differences.set_title("The card agrees" if result["agrees"] else "The card DIFFERS")
    spreads = [seconds["cpu"], seconds["card"]]
    medians = [each["median"] for each in spreads]
    times.bar(["CPU", result["machine"]["device"]], medians, yerr=error_bars(spreads), capsize=3)
    times.set_ylabel(f"seconds for {result['workload']['segments']:,} segments")
    times.set_title(f"{result['times_faster']:.3g} times as fast")
