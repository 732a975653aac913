"""The look that all figures share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.figure import Figure

from tred_stages.errors import InputError
from tred_stages.files.writing import replacing

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
# Two colour scales that suit colour-blind readers too: for amounts, and for values of either sign.
SEQUENTIAL, DIVERGING = "viridis", "PuOr_r"
TRUE_COLOUR = "#E8A08C"  # of true segments: pale, so that hits stand out over them

_STYLE: dict[Any, Any] = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "grid.alpha": 0.3,
    "legend.fontsize": "small",
    "image.cmap": SEQUENTIAL,
}
_FORMATS = ("png", "pdf", "svg")


@contextmanager
def styled_figure(width: float, height: float) -> Iterator[Figure]:
    """An empty figure of that size in inches. Draw and save it within the block."""
    with matplotlib.rc_context(_STYLE):
        yield Figure(figsize=(width, height), layout="constrained")


@contextmanager
def figure_file(path: Path, width: float, height: float) -> Iterator[Figure]:
    """An empty figure, which is saved at the end of the block in the format of its suffix."""
    kind = path.suffix.lower().removeprefix(".")
    if kind not in _FORMATS:
        raise InputError(f"{path}: a picture's name must end in .{', .'.join(_FORMATS)}")
    with styled_figure(width, height) as figure:
        yield figure
        for text in figure.texts:  # Titles name files, whose bytes need not be UTF-8.
            text.set_text(text.get_text().encode(errors="replace").decode())
        with replacing(path) as temporary:
            figure.savefig(temporary, format=kind, dpi=120)
