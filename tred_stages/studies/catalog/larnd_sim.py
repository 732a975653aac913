"""Agreement with larnd-sim, on the segments in one of its output files.

Both add noise, so a second seed of ours shows how well two equal simulations would agree.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

from tred_stages.api import Simulation
from tred_stages.errors import InputError
from tred_stages.formats.larndsim.geometry import ChannelMap, channel_map
from tred_stages.formats.larndsim.output import read_larnd_constants, read_larnd_hits
from tred_stages.formats.larndsim.packets import HIT_LEAD, SECOND
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import Setup
from tred_stages.results.packets.copied import event_times
from tred_stages.results.packets.schedule import Schedule, schedule
from tred_stages.stages.packets import larnd_constants
from tred_stages.studies.context import Context
from tred_stages.transport.tables import Segments

_TIME_BINS = np.linspace(-5.05, 5.05, 102)  # µs
_ELECTRON_BINS = np.linspace(-3, 3, 61)
_OUTER = " (outer bins hold the rest)"
_PAIRS = 3000  # drawn, at most


@dataclass(frozen=True)
class _Hits:
    """One simulation's hits."""

    pixel: NDArray[np.int64]  # [n, 4] event, TPC, iy, iz
    time: NDArray[np.float64]  # of the packet's timestamp, µs after its event's start
    adc: NDArray[np.int64]


def measure(context: Context) -> dict[str, Any]:
    """Simulate the file's segments twice, and compare electrons, hits and channels."""
    file = SegmentFile(context.input) if context.given_input else None
    if file is None or not file.table.drifted:
        raise InputError("study larnd-sim: needs --input FILE, with the packets of larnd-sim")
    channels = channel_map(context.settings.detector)
    if channels is None:
        raise InputError("study larnd-sim: needs detector.layout, to find the packets' pixels")
    events = schedule(file, event_times(file), context.settings.export)
    theirs = _their_hits(file, channels, events, context.settings.readout.clock)

    context.say("simulating the segments")
    simulation = Simulation(context.settings)
    setup = simulation.setup
    notices = _other_constants(file, setup)
    electrons = _electrons(simulation, file)
    ours, read = _our_hits(simulation, file, events)
    notices += read
    for notice in notices:
        context.say(f"note: {notice}")
    result = _compare(ours, theirs, setup, timed=not events.invented)
    result |= {"electrons": electrons, "other_seed": None, "notices": notices}
    if not context.quick:
        context.say("simulating them with another seed")
        other = Simulation(context.settings, {"seed": context.settings.seed + 1})
        result["other_seed"] = _compare(ours, _our_hits(other, file, events)[0], setup, timed=True)
    return result


def _other_constants(file: SegmentFile, setup: Setup) -> list[str]:
    theirs = read_larnd_constants(file.path)
    return [
        f"{file.path.name} was simulated with {name} = {theirs[name]:g}, not our {ours:g}"
        for name, ours in larnd_constants(setup).items()
        if isinstance(theirs.get(name), float | np.number)
        and not math.isclose(theirs[name], ours, rel_tol=1e-4)
    ]


def _their_hits(file: SegmentFile, channels: ChannelMap, events: Schedule, clock: float) -> _Hits:
    hits = read_larnd_hits(file)
    hits = hits[np.isin(hits["event_id"], events.events)]
    pixels = channels.pixels(hits["address"])
    if len(hits) == 0:
        raise InputError(f"{file.path}: its segments have no hit packets to compare with")
    if (unknown := pixels[:, 0] < 0).any():
        raise InputError(
            f"{file.path}: {unknown.sum()} of {len(hits)} hits are on channels that "
            "detector.layout does not have; give the layout that it was simulated with"
        )
    time = hits["timestamp"] * clock - events.trigger[events.place(hits["event_id"])]
    time = (time + SECOND / 2) % SECOND - SECOND / 2
    return _Hits(np.column_stack([hits["event_id"], pixels]), time, hits["adc"])


def _our_hits(
    simulation: Simulation, file: SegmentFile, events: Schedule
) -> tuple[_Hits, list[str]]:
    """The hits, and the notices about the input."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = simulation.run(file.path)
    hits, known = result.hits, simulation.setup.notices
    notices = [notice for notice in result.summary["notices"] if notice not in known]
    start = (events.trigger - events.shift)[events.place(hits["event_id"])]
    pixel = np.column_stack([hits[name] for name in ("event_id", "tpc", "iy", "iz")])
    return _Hits(pixel, hits["t"] - HIT_LEAD - start, hits["adc"]), notices


def _electrons(simulation: Simulation, file: SegmentFile) -> dict[str, Any]:
    """Ours less larnd-sim's, for segments that are one piece within one TPC."""
    if "n_electrons" not in file.table.names:
        raise InputError(f"{file.path}: the segments have no field 'n_electrons'")
    tpcs, transport = simulation.setup.detector.tpcs, simulation.transport(file.stem)
    differences = []
    for rows, own in zip(file.slices(), file.own_slices(), strict=True):
        start, end = rows["start"], rows["end"]
        low, high = np.minimum(start, end), np.maximum(start, end)
        contained = np.any([((low > t.low) & (high < t.high)).all(1) for t in tpcs], 0)
        short = np.linalg.norm(end - start, axis=1) <= simulation.settings.transport.max_piece
        skipped = np.isin(rows["pdg"], simulation.settings.transport.skip_pdg)
        ours = np.zeros(len(own))
        for pieces in transport(Segments.from_numpy(rows, simulation.device)).pieces:
            row = pieces.row.numpy(force=True) - rows["row"][0]
            np.add.at(ours, row, pieces.electrons.numpy(force=True))
        differences.append((ours - own["n_electrons"])[contained & short & ~skipped])
    found = np.concatenate(differences)
    return {
        "segments": len(found),
        "largest_difference": float(np.abs(found).max()) if len(found) else None,
        "histogram": _histogram(found, _ELECTRON_BINS),
    }


def _compare(ours: _Hits, reference: _Hits, setup: Setup, timed: bool) -> dict[str, Any]:
    """A channel is one pixel in one event. Both sides' charge comes from their ADC values."""
    both = (ours, reference)
    channels, number = np.unique(np.vstack([h.pixel for h in both]), axis=0, return_inverse=True)
    counts, charge, first = np.zeros((3, 2, len(channels)))
    first += np.inf
    for side, own in enumerate(np.split(number, [len(ours.adc)])):
        np.add.at(counts[side], own, 1)
        np.add.at(charge[side], own, _charge(both[side], setup))
        np.minimum.at(first[side], own, both[side].time)
    fired = counts > 0
    shared = fired.all(0)
    offset = first[0, shared] - first[1, shared]
    top = max(tpc.electronics.adc_counts for tpc in setup.detector.tpcs)
    alone = charge.sum(0)[~shared]
    quartiles = np.percentile(offset, [25, 50, 75]).tolist() if timed and shared.any() else None
    return {
        "hits": _totals(counts),
        "charge": _totals(charge),
        "channels": _totals(fired)
        | {
            "shared": int(shared.sum()),
            "shared_fraction": float(shared.sum() / max(1, fired[1].sum())),
            "shared_of_either": float(shared.sum() / max(1, len(channels))),
            "unshared_median_charge": float(np.median(alone)) if len(alone) else None,
            "charge_pairs": charge[:, :: 1 + len(channels) // _PAIRS].round().tolist(),
        },
        "time_offset": quartiles
        and {
            "median": quartiles[1],
            "quartiles": quartiles[::2],
            "histogram": _histogram(offset, _TIME_BINS),
        },
        "adc": {
            name: np.bincount(hits.adc, minlength=top).tolist()
            for name, hits in zip(("ours", "reference"), both, strict=True)
        },
    }


def _charge(hits: _Hits, setup: Setup) -> NDArray[np.float64]:
    charge = np.zeros(len(hits.adc))
    for number, tpc in enumerate(setup.detector.tpcs):
        own = hits.pixel[:, 1] == number
        charge[own] = tpc.electronics.decoded(hits.adc[own])
    return charge


def _totals(values: NDArray[Any]) -> dict[str, Any]:
    ours, reference = (round(float(side.sum())) for side in values)
    return {"ours": ours, "reference": reference, "ratio": ours / reference if reference else None}


def _histogram(values: NDArray[Any], edges: NDArray[Any]) -> dict[str, Any]:
    """The outer bins also hold what lies beyond them."""
    counts, _ = np.histogram(values.clip(edges[0], edges[-1]), edges)
    return {"edges": edges.round(6).tolist(), "counts": counts.tolist()}


def draw(result: dict[str, Any], figure: Figure) -> None:
    """Electrons per segment, ADC spectra, charge per channel and the offset in time."""
    figure.set_size_inches(11, 8)
    (electrons, spectra), (charge, times) = figure.subplots(2, 2)
    found = result["electrons"]
    electrons.stairs(found["histogram"]["counts"], found["histogram"]["edges"], fill=True)
    electrons.set(xlabel=f"electrons, ours less larnd-sim's{_OUTER}", ylabel="segments")
    electrons.set_title(f"{found['segments']} short, contained segments")

    for name, label in (("ours", "tred-stages"), ("reference", "larnd-sim")):
        spectra.stairs(
            result["adc"][name], np.arange(len(result["adc"][name]) + 1) - 0.5, label=label
        )
    lowest = np.add(*result["adc"].values()).nonzero()[0][0]
    spectra.set(xlabel="ADC counts", ylabel="hits", yscale="log", xlim=(lowest - 5, None))
    spectra.set_title("{ours} hits against {reference}".format(**result["hits"]))
    spectra.legend()

    ours, theirs = np.array(result["channels"]["charge_pairs"]) / 1e3
    charge.plot(theirs, ours, ".", markersize=3, alpha=0.5)
    charge.plot(*[[0, max(ours.max(), theirs.max())]] * 2, color="0.4", linewidth=0.8)
    charge.set_xscale("symlog", linthresh=10, linscale=0.6)
    charge.set_yscale("symlog", linthresh=10, linscale=0.6)
    charge.set(xlabel="larnd-sim's charge on a channel, ke", ylabel="ours, ke")
    charge.set_title(f"{result['channels']['shared_fraction']:.1%} of larnd-sim's channels shared")

    for compared, label in ((result, "larnd-sim"), (result["other_seed"], "another seed")):
        if compared and (offset := compared["time_offset"]):
            bins = offset["histogram"]
            times.stairs(
                bins["counts"], bins["edges"], label=f"{label}: {offset['median']:+.2f} µs"
            )
            times.legend(title="median against")
    times.set(xlabel=f"first hit, ours less the other, µs{_OUTER}", ylabel="channels")
    times.set_title("Offset in time" if result["time_offset"] else "The file has no event times")
