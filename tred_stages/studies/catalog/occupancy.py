"""Segments in each event, and in each TPC of an event."""

from collections import Counter
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from tred_stages.generate.source import transported
from tred_stages.resolve import resolve
from tred_stages.studies.context import Context
from tred_stages.studies.measure import spread


def measure(context: Context) -> dict[str, Any]:
    """Count an event's rows, and those that leave charge in each TPC."""
    setup = resolve(context.settings)
    plane_tpcs = np.array(setup.detector.plane_tpcs)
    by_event: Counter[int] = Counter()
    by_tpc: Counter[tuple[int, int]] = Counter()
    for part in transported(setup, context.input, torch.device("cpu")):
        by_event.update(part.segments.event.tolist())
        places = [
            np.stack([p.event.numpy(), plane_tpcs[p.plane.numpy()], p.row.numpy()], 1)
            for p in part.moved.pieces
        ]
        by_tpc.update((e, tpc) for e, tpc, _ in np.unique(np.concatenate(places), axis=0).tolist())
    events, places_with_charge = sorted(by_event), sorted(by_tpc)
    return {
        "events": events,
        "segments_per_event": spread(by_event[event] for event in events),
        "event_tpcs": places_with_charge,
        "segments_per_tpc": spread(by_tpc[place] for place in places_with_charge),
    }


def draw(result: dict[str, Any], figure: Figure) -> None:
    """Draw histograms of the segments per event, and per TPC."""
    panels = (
        ("segments_per_event", "segments in an event", "events"),
        ("segments_per_tpc", "segments with charge in one TPC of an event", "TPCs with charge"),
    )
    for axes, (name, x, y) in zip(figure.subplots(1, 2), panels, strict=True):
        counts = result[name]
        width = counts["max"] // 30 + 1  # whole counts to a bin
        axes.hist(counts["values"], np.arange(0, counts["max"] + width + 1, width) - 0.5)
        axes.set(xlabel=x, ylabel=y, title=f"median {counts['median']:,g}, most {counts['max']:,g}")
        axes.locator_params("y", integer=True)
