"""The current that one electron induces on its own pixel, and on the next two."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tred_stages.chain import Chain
from tred_stages.devices import choose_device
from tred_stages.resolve import resolve
from tred_stages.response.field_response import FieldResponse
from tred_stages.studies.context import Context

TAKES_INPUT = False

_PANELS = {"its own electrode": ("centre", "edge"), "neighbours": ("+1", "+2")}
_LINES = ("-", "--")
# A panel shows the time during which a current is above this share of the panel's largest.
_SHOWN = 0.004


def measure(context: Context) -> dict[str, Any]:
    """The currents on paths through the sub-cells nearest to an electrode's centre and edge."""
    setup, device = resolve(context.settings), choose_device(context.settings.device)
    return {"responses": [_paths(each.response) for each in Chain.of(setup, device).branches]}


def _paths(response: FieldResponse) -> dict[str, Any]:
    grid = response.grid
    table = response.table if grid.axes == 1 else response.table[:, 0]
    cells = grid.sub_cells
    rows = {"centre": 0, "edge": cells // 2 - 1, "+1": cells, "+2": 2 * cells}
    paths = {name: table[row] for name, row in rows.items() if row < len(table)}
    return {
        "pitch_cm": grid.pitch,
        "tick_us": grid.tick,
        "plane_cm": grid.plane,
        "electrons": {name: float(charge.sum()) for name, charge in paths.items()},
        "electrons_per_us": {name: (charge / grid.tick).tolist() for name, charge in paths.items()},
    }


def draw(result: dict[str, Any], figure: Figure) -> None:
    """One row for each response of the detector."""
    responses = result["responses"]
    figure.set_figheight(1.4 + 3.4 * len(responses))
    for row, response in zip(
        figure.subplots(len(responses), 2, squeeze=False), responses, strict=True
    ):
        tick = response["tick_us"]
        for axes, (title, names) in zip(row, _PANELS.items(), strict=True):
            currents = {n: c for n, c in response["electrons_per_us"].items() if n in names}
            axes.set_title(f"{title}, at a pitch of {response['pitch_cm']:.4g} cm")
            axes.set(xlabel="time after crossing the response plane (µs)", ylabel="current (e/µs)")
            if not currents:
                continue
            for (name, current), line in zip(currents.items(), _LINES, strict=False):
                label = f"{name}: {round(response['electrons'][name], 3) + 0:g} e in all"
                axes.plot((np.arange(len(current)) + 0.5) * tick, current, line, label=label)
            height = np.abs(list(currents.values())).max(0)
            shown = np.flatnonzero(height >= _SHOWN * height.max())
            axes.set_xlim(shown[0] * tick, (shown[-1] + 10) * tick)
            axes.legend()
