"""A shower with and without the far field, and the hits that it adds."""

import warnings
from collections import Counter
from typing import Any

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from tred_stages.api import Simulation
from tred_stages.errors import InputError
from tred_stages.generate.benchmarks import contained_shower
from tred_stages.generate.spill import first_rows
from tred_stages.generate.tables import write_rows
from tred_stages.resolve import resolve
from tred_stages.studies.context import Context
from tred_stages.studies.measure import clock
from tred_stages.studies.workload import require_pixels

_SHOWER_MEV, _QUICK_MEV, _QUICK_ROWS = 10_000.0, 1000.0, 1000
_PAD = ["event_id", "tpc", "iy", "iz"]
_CASES = {"without": False, "with": True}


def measure(context: Context) -> dict[str, Any]:
    """Run the input both ways, with the same noise. By default it is one generated shower."""
    setup, path = resolve(context.settings), context.given_input
    require_pixels(setup, "far-field")
    if path is None:
        path = write_rows(
            context.scratch / "shower.h5",
            contained_shower(setup.detector, _QUICK_MEV if context.quick else _SHOWER_MEV),
        )
    elif context.quick:
        path = first_rows(path, _QUICK_ROWS, context.scratch / "first.h5")
    results, seconds = {}, {}
    for name, on in _CASES.items():
        context.say(f"{name} the far field")
        simulation = Simulation(context.settings, {"response.far_field": on, "export.truth": False})
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "the far field is off")
            start = clock()
            results[name] = simulation.run(path).hits
            seconds[name] = clock() - start
    if not len(results["with"]):
        raise InputError(f"{path}: gives no hits in the detector {setup.detector.name}")

    before, after = (Counter(hits[_PAD].tolist()) for hits in results.values())
    added = after.keys() - before.keys()
    places = Counter(pad[:2] for pad in added or after)
    event, tpc = min(places, key=lambda place: (-places[place], place))
    return {
        "hits": {name: len(hits) for name, hits in results.items()},
        # These two count hits on pads that fire only with the far field, and only without it. On
        # other pads the far field moves the resets, which changes their hits too.
        "added_hits": sum(after[pad] for pad in added),
        "removed_hits": sum(before[pad] for pad in before.keys() - after.keys()),
        "pads": {"without": len(before), "with": len(after)},
        "pads_only_with": len(added),
        "pads_only_without": len(before.keys() - after.keys()),
        "seconds": seconds,
        "shown": {
            "event": event,
            "tpc": tpc,
            **{name: _pads(hits, event, tpc) for name, hits in results.items()},
        },
    }


def _pads(hits: NDArray[np.void], event: int, tpc: int) -> list[list[float]]:
    """Each pad that fired: its y, its z, and the charge of its hits."""
    own = hits[(hits["event_id"] == event) & (hits["tpc"] == tpc)]
    places, pad = np.unique(np.column_stack([own["y"], own["z"]]), axis=0, return_inverse=True)
    table = np.column_stack([places, np.bincount(pad.ravel(), own["charge"])])
    return [list(row) for row in table.tolist()]


def draw(result: dict[str, Any], figure: Figure) -> None:
    """Draw the anode on which the far field adds the most pads, with and without it."""
    shown = result["shown"]
    tables = {name: np.reshape(shown[name], (-1, 3)) for name in _CASES}
    charges = np.concatenate([table[:, 2] for table in tables.values()]).clip(min=1)
    norm, panels = (
        LogNorm(charges.min(), charges.max()),
        figure.subplots(1, 2, sharex=True, sharey=True),
    )
    for axes, (name, (y, z, charge)) in zip(
        panels, ((n, t.T) for n, t in tables.items()), strict=True
    ):
        dots = axes.scatter(z, y, 6, charge.clip(min=1), marker="s", norm=norm, linewidths=0)
        axes.set(xlabel="z (cm)", title=f"{name}: {len(y):,} pads", aspect="equal")
    old = {(y, z) for y, z, _ in shown["without"]}
    y, z = np.reshape([row[:2] for row in shown["with"] if tuple(row[:2]) not in old], (-1, 2)).T
    panels[1].scatter(z, y, 6, "tab:red", marker="s", linewidths=0, label="only with the far field")
    figure.legend(loc="outside lower right")
    panels[0].set_ylabel("y (cm)")
    figure.colorbar(dots, ax=panels, label="charge in hits (electrons)")
    hits, added = result["hits"], result["added_hits"]
    figure.suptitle(
        f"Event {shown['event']}, TPC {shown['tpc']}. In the whole input {hits['without']:,} hits "
        f"become {hits['with']:,}, of which {added:,} are on new pads."
    )
