"""The figure of a study of variations, in the shape of a slide."""

from collections.abc import Sequence
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tred_stages.plots.style import COLOURS, figure_file
from tred_stages.results.variations import HIT_EDGES, Contrast, Sample, Shift

MOST_DRAWN = 30  # variations
_SLIDE = (13.33, 7.5)  # inches
_COLOURS = COLOURS[:6]  # Black is for the reference, and yellow is too faint for a line.
_LINES = ("-", "--", ":", "-.", (0, (5, 1, 1, 1, 1, 1)))
_HIT_BINS, _MOST_EVENT_BINS = 30, 30
_SHOWN_SHARE = 0.99  # of the hits, in their spectrum
_LABEL_WIDTH = 36  # characters


def write_variations(contrasts: Sequence[Contrast], paths: Sequence[Path]) -> None:
    """Draw the first MOST_DRAWN of `contrasts` into each of `paths`."""
    for path in paths:
        with figure_file(path, *_SLIDE) as figure:
            draw_variations(figure, contrasts[:MOST_DRAWN])


def draw_variations(figure: Figure, contrasts: Sequence[Contrast]) -> None:
    """The shifts of energy and of hits on the left, and the spectra on the right."""
    axes = figure.subplot_mosaic("EHs;EHh", width_ratios=(1, 1, 1.5))
    styles: list[dict[str, Any]] = [
        {"color": _COLOURS[n % len(_COLOURS)], "linestyle": _LINES[n // len(_COLOURS)]}
        for n in range(len(contrasts))
    ]
    _draw_shifts(axes["E"], [each.energy for each in contrasts], styles, "energy")
    _draw_shifts(axes["H"], [each.hits for each in contrasts], styles, "hits")
    labels = [_plain(each.sample.label) for each in contrasts]
    axes["E"].set_yticks(range(len(labels)), labels, size=12 if len(labels) <= 12 else 8)
    axes["H"].set_yticks(range(len(labels)), [""] * len(labels))

    references = list(dict.fromkeys(each.reference for each in contrasts))
    curves = [(each, {"color": "black", "linewidth": 2.2}) for each in references]
    curves += [(each.sample, style) for each, style in zip(contrasts, styles, strict=True)]
    _draw_event_spectra(axes["s"], curves)
    _draw_hit_spectra(axes["h"], curves)

    against = references[0].label if len(references) == 1 else "the nominal at the same scan values"
    shown = [(axes["h"].patches[0], against if len(references) == 1 else "nominal")]
    if len(contrasts) <= 12:
        shown += zip(axes["h"].patches[len(references) :], labels, strict=True)
    axes["h"].legend([line for line, _ in shown], [_plain(shown[0][1]), *labels][: len(shown)])
    events = len({event for sample, _ in curves for event in sample.hits})
    title = f"Shifts from {against}, at the nominal calibration. Events with hits: {events:,}"
    figure.suptitle(title, size=15, parse_math=False)


def _draw_shifts(
    axes: Axes, shifts: Sequence[Shift], styles: Sequence[dict[str, Any]], quantity: str
) -> None:
    """A bar for each shift, with its error and its value."""
    values, errors = np.nan_to_num([(100 * each.value, 100 * each.error) for each in shifts]).T
    rows, colours = np.arange(len(shifts)), [style["color"] for style in styles]
    axes.barh(rows, values, 0.6, xerr=errors, color=colours, capsize=3)
    axes.axvline(0, color="black", linewidth=1)
    # Each value stands on the side of zero that its bar leaves free.
    for row, value, error, shift in zip(rows, values, errors, shifts, strict=True):
        side = -1 if value > 0 else 1
        edge = side * max(0, error - abs(value))
        axes.annotate(
            str(shift),
            (edge, row),
            (6 * side, 0),
            textcoords="offset points",
            ha="right" if side < 0 else "left",
            va="center",
            size=10 if len(shifts) <= 12 else 8,
        )
    reach = 1.1 * (np.abs(values) + errors).max() or 1.0
    axes.set(xlim=(-reach, reach), ylim=(len(shifts) - 0.5, -0.5))
    axes.set_xlabel(f"shift of {quantity} (%)", size=13)
    axes.grid(axis="y", visible=False)


def _draw_event_spectra(axes: Axes, curves: Sequence[tuple[Sample, dict[str, Any]]]) -> None:
    energies = [list(sample.energy.values()) for sample, _ in curves]
    bins = int(np.clip(np.sqrt(max(map(len, energies))), 5, _MOST_EVENT_BINS))
    edges = np.histogram_bin_edges(np.concatenate(energies), bins)
    for values, (_, style) in zip(energies, curves, strict=True):
        axes.stairs(np.histogram(values, edges)[0], edges, **style)
    axes.set_xlabel("reconstructed energy of an event (MeV)", size=13)
    axes.set_ylabel("events", size=13)


def _draw_hit_spectra(axes: Axes, curves: Sequence[tuple[Sample, dict[str, Any]]]) -> None:
    below = np.sum([sample.spectrum for sample, _ in curves], 0).cumsum()
    needed = int(np.searchsorted(below, _SHOWN_SHARE * below[-1]))
    merged = min(needed // _HIT_BINS + 1, len(below) // _HIT_BINS)  # fine bins in a drawn one
    stop = merged * _HIT_BINS
    for sample, style in curves:
        counts = sample.spectrum[:stop].reshape(_HIT_BINS, merged).sum(1)
        axes.stairs(counts, HIT_EDGES[: stop + 1 : merged], **style)
    axes.set_xlabel("reconstructed energy of a hit (MeV)", size=13)
    axes.set_ylabel("hits", size=13)


def _plain(label: str) -> str:
    """A user's name, wrapped, in which Matplotlib sees no formula."""
    return fill(label.encode(errors="replace").decode(), _LABEL_WIDTH).replace("$", r"\$")
