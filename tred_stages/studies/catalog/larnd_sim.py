"""Agreement with larnd-sim, on the segments in one of its files.

A reference file brings its own response and settings, so the comparison is like for like. For a
file of packets the user must give them. Both sides add noise, so other seeds of ours show how well
two equal simulations would agree.
"""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from tred_stages.api import Simulation, read_segments
from tred_stages.errors import InputError
from tred_stages.formats.larndsim.geometry import ChannelMap, channel_map
from tred_stages.formats.larndsim.output import read_larnd_constants, read_larnd_hits
from tred_stages.formats.larndsim.packets import SECOND
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve import Setup, resolve
from tred_stages.results.packets.copied import event_times
from tred_stages.results.packets.schedule import Schedule, schedule
from tred_stages.results.summary import loss_notices
from tred_stages.settings.load import load_settings
from tred_stages.settings.schema import flatten
from tred_stages.stages.packets import larnd_constants
from tred_stages.studies.context import Context
from tred_stages.studies.larnd_reference import PIXEL, Reference, read_reference
from tred_stages.transport.tables import Segments

_TIME_BINS = np.linspace(-5.05, 5.05, 102)  # µs
_ELECTRON_BINS = np.linspace(-3, 3, 61)
_OUTER = " (outer bins hold the rest)"
_PAIRS = 3000  # the most pairs of channels that the figure shows
_RUNS = 5  # our runs for each run of the reference, so that our noise adds little to the error
_PHYSICS = ("detector.", "response.", "transport.", "readout.")
_COLLECTING = 5000.0  # electrons on a pixel, above which its net charge is compared


@dataclass(frozen=True)
class _Hits:
    """One simulation's hits."""

    pixel: NDArray[np.int64]  # [n, 4] event, TPC, iy, iz; then the run, if there are several
    time: NDArray[np.float64]  # µs, by the same convention on both sides
    adc: NDArray[np.int64]
    charge: NDArray[np.float64]  # electrons

    @classmethod
    def of_packets(
        cls, pixel: NDArray[Any], time: NDArray[Any], adc: NDArray[Any], setup: Setup
    ) -> _Hits:
        """Hits from packets, with the charge that their ADC values stand for."""
        charge = np.zeros(len(adc))
        for number, tpc in enumerate(setup.detector.tpcs):
            own = pixel[:, 1] == number
            charge[own] = tpc.electronics.decoded(adc[own])
        return cls(pixel, time, adc, charge)

    @classmethod
    def of_runs(cls, runs: Sequence[NDArray[np.void]]) -> _Hits:
        """Hits from several runs, each a table like that of hits.h5."""
        hits, run = np.concatenate(runs), np.repeat(range(len(runs)), list(map(len, runs)))
        pixel = np.column_stack([*(hits[name] for name in PIXEL), run])
        return cls(pixel, hits["t"], hits["adc"], hits["charge"])


def measure(context: Context) -> dict[str, Any]:
    """Simulate the file's segments, and compare electrons, hits and channels."""
    file = SegmentFile(context.input).selected(context.settings) if context.given_input else None
    if file and (reference := read_reference(file, context.scratch)):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return _against_reference(context, file, reference)
    if file is None or not file.table.drifted:
        raise InputError(
            "study larnd-sim: needs --input FILE, with the packets of larnd-sim or a reference"
        )
    return _against_packets(context, file)


def _against_reference(context: Context, file: SegmentFile, reference: Reference) -> dict[str, Any]:
    own = context.settings.model_dump(exclude_defaults=True)
    simulation = Simulation(reference.settings, own)
    setup, first = simulation.setup, context.settings.seed
    matching, used = (
        flatten(s.model_dump()) for s in (load_settings(reference.settings), setup.settings)
    )
    current = simulation.current(file.path)
    quiet = simulation.read_out(current, {"readout.noise": False})
    notices = [
        f"{name} is not that of {file.path.name}, so this is not like for like"
        for name, value in used.items()
        if name.startswith(_PHYSICS) and value != matching.get(name)
    ] + [*setup.notices, *loss_notices(quiet.summary)]
    for notice in notices:
        context.say(f"note: {notice}")

    noisy = reference.hits_noise_on
    theirs = [noisy[noisy["seed"] == seed] for seed in np.unique(noisy["seed"])]
    seeds = range(first, first + len(theirs) * (2 if context.quick else _RUNS))
    context.say(f"reading out with {len(seeds)} seeds")
    ours = [simulation.read_out(current, {"seed": seed}).hits for seed in seeds]

    def compare(*sides: Sequence[NDArray[np.void]]) -> dict[str, Any]:
        one, other = (_Hits.of_runs(runs[: len(theirs)]) for runs in sides)
        return _compare(one, other, setup, timed=True)

    return compare(ours, theirs) | {
        "hits": _means(*([len(run) for run in runs] for runs in (ours, theirs))),
        "charge": _means(*([run["charge"].sum() for run in runs] for runs in (ours, theirs))),
        "noise_off": compare([quiet.hits], [reference.hits_noise_off]),
        "net_charge": _net_charge(simulation, file, reference),
        "electrons": _electrons(simulation, file, reference.electrons),
        "other_seed": compare(ours, ours[len(theirs) :]),
        "notices": notices,
    }


def _net_charge(simulation: Simulation, file: SegmentFile, reference: Reference) -> dict[str, Any]:
    """Our net charge over larnd-sim's, less 1, on the pixels that collect enough."""
    blocks, net = simulation.waveforms(read_segments(file.path)), Counter[tuple[int, ...]]()
    for corner, charge in zip(blocks.corners.tolist(), blocks.flat.sum(1).tolist(), strict=True):
        net[tuple(corner[:4])] += charge
    theirs = reference.waveforms.sum(1, dtype=float)
    pixels, theirs = reference.pixels[theirs > _COLLECTING], theirs[theirs > _COLLECTING]
    deviation = np.array([net[pixel] for pixel in pixels[list(PIXEL)].tolist()]) / theirs - 1
    return {
        "pixels": len(theirs),
        "rms": float(np.sqrt(np.mean(deviation**2))) if len(theirs) else None,
        "reference": theirs.round().tolist(),
        "deviation": deviation.round(5).tolist(),
    }


def _means(*sides: Sequence[float]) -> dict[str, Any]:
    """The mean of a quantity per run on both sides, with the standard error of their ratio."""
    ours, reference = (float(np.mean(side)) for side in sides)
    ratio = ours / reference
    variances = [np.var(side, ddof=1) / len(side) if len(side) > 1 else 0 for side in sides]
    error = math.sqrt(variances[0] + variances[1] * ratio**2) / reference
    return {
        "ours": round(ours, 1),
        "reference": round(reference, 1),
        "ratio": ratio,
        "error": error,
    }


def _against_packets(context: Context, file: SegmentFile) -> dict[str, Any]:
    if "n_electrons" not in file.table.names:
        raise InputError(f"{file.path}: the segments have no field 'n_electrons'")
    channels = channel_map(context.settings.detector)
    if channels is None:
        raise InputError("study larnd-sim: needs detector.layout, to find the packets' pixels")
    events = schedule(file, event_times(file), context.settings.export)
    theirs = _their_hits(file, channels, events, resolve(context.settings))

    context.say("simulating the segments")
    simulation = Simulation(context.settings)
    setup = simulation.setup
    notices = _other_constants(file, setup)
    stated = np.concatenate([rows["n_electrons"] for rows in file.own_slices()])
    electrons = _electrons(simulation, file, stated)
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


def _their_hits(file: SegmentFile, channels: ChannelMap, events: Schedule, setup: Setup) -> _Hits:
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
    time = (
        hits["timestamp"] * setup.settings.readout.clock
        - events.trigger[events.place(hits["event_id"])]
    )
    time = (time + SECOND / 2) % SECOND - SECOND / 2
    return _Hits.of_packets(np.column_stack([hits["event_id"], pixels]), time, hits["adc"], setup)


def _our_hits(
    simulation: Simulation, file: SegmentFile, events: Schedule
) -> tuple[_Hits, list[str]]:
    """The hits, and the notices about the input."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = simulation.run(file.path)
    hits, known = result.hits, simulation.setup.notices
    notices = [notice for notice in result.summary["notices"] if notice not in known]
    start = events.start[events.place(hits["event_id"])]
    time = hits["t"] - simulation.settings.export.timestamp_offset - start
    pixel = np.column_stack([hits[name] for name in PIXEL])
    return _Hits.of_packets(pixel, time, hits["adc"], simulation.setup), notices


def _electrons(simulation: Simulation, file: SegmentFile, theirs: NDArray[Any]) -> dict[str, Any]:
    """Our electrons less larnd-sim's, for segments that are one piece within one TPC."""
    tpcs, transport = simulation.setup.detector.tpcs, simulation.transport(file.stem)
    differences = []
    for rows in file.slices():
        start, end = rows["start"], rows["end"]
        low, high = np.minimum(start, end), np.maximum(start, end)
        contained = np.any([((low > t.low) & (high < t.high)).all(1) for t in tpcs], 0)
        short = np.linalg.norm(end - start, axis=1) <= simulation.settings.transport.max_piece
        skipped = np.isin(rows["pdg"], simulation.settings.transport.skip_pdg)
        ours = np.zeros(len(start))
        for pieces in transport(Segments.from_numpy(rows, simulation.device)).pieces:
            row = pieces.row.numpy(force=True) - rows["row"][0]
            np.add.at(ours, row, pieces.electrons.numpy(force=True))
        differences.append((ours - theirs[rows["row"]])[contained & short & ~skipped])
    found = np.concatenate(differences)
    return {
        "segments": len(found),
        "largest_difference": float(np.abs(found).max()) if len(found) else None,
        "histogram": _histogram(found, _ELECTRON_BINS),
    }


def _compare(ours: _Hits, reference: _Hits, setup: Setup, timed: bool) -> dict[str, Any]:
    """Compare two sets of hits, channel by channel. A channel is one pixel in one event."""
    both = (ours, reference)
    channels, number = np.unique(np.vstack([h.pixel for h in both]), axis=0, return_inverse=True)
    counts, charge, first = np.zeros((3, 2, len(channels)))
    first += np.inf
    for side, own in enumerate(np.split(number, [len(ours.adc)])):
        np.add.at(counts[side], own, 1)
        np.add.at(charge[side], own, both[side].charge)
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


def _totals(values: NDArray[Any]) -> dict[str, Any]:
    ours, reference = (round(float(side.sum())) for side in values)
    return {"ours": ours, "reference": reference, "ratio": ours / reference if reference else None}


def _histogram(values: NDArray[Any], edges: NDArray[Any]) -> dict[str, Any]:
    """A histogram whose outer bins also hold what lies beyond them."""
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
    filled = np.add(*result["adc"].values()).nonzero()[0]
    spectra.set(
        xlabel="ADC counts", ylabel="hits", yscale="log", xlim=(filled[0] - 5, filled[-1] + 5)
    )
    spectra.set_title("{ours} hits in a run, against {reference}".format(**result["hits"]))
    spectra.legend()

    (_draw_net if "net_charge" in result else _draw_channels)(charge, result)

    for compared, label in ((result, "larnd-sim"), (result["other_seed"], "another seed")):
        if compared and (offset := compared["time_offset"]):
            bins = offset["histogram"]
            times.stairs(
                bins["counts"], bins["edges"], label=f"{label}: {offset['median']:+.2f} µs"
            )
            times.legend(title="median against")
    times.set(xlabel=f"first hit, ours less the other, µs{_OUTER}", ylabel="channels")
    times.set_title("Offset in time" if result["time_offset"] else "The file has no event times")


def _draw_net(axes: Axes, result: dict[str, Any]) -> None:
    net = result["net_charge"]
    axes.semilogx(np.divide(net["reference"], 1e3), np.multiply(net["deviation"], 100), ".")
    axes.set(xlabel="larnd-sim's net charge on a pixel, ke", ylabel="ours over that, less 1, %")
    axes.set_title(f"{net['pixels']} pixels, {net['rms'] or 0:.2%} r.m.s.")


def _draw_channels(axes: Axes, result: dict[str, Any]) -> None:
    ours, theirs = np.array(result["channels"]["charge_pairs"]) / 1e3
    axes.plot(theirs, ours, ".", markersize=3, alpha=0.5)
    axes.plot(*[[0, max(ours.max(), theirs.max())]] * 2, color="0.4", linewidth=0.8)
    axes.set_xscale("symlog", linthresh=10, linscale=0.6)
    axes.set_yscale("symlog", linthresh=10, linscale=0.6)
    axes.set(xlabel="larnd-sim's charge on a channel, ke", ylabel="ours, ke")
    axes.set_title(f"{result['channels']['shared_fraction']:.1%} of larnd-sim's channels shared")
