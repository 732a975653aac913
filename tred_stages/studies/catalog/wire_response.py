"""The solved response of wires, beside that of a Wire-Cell file if the settings name one."""

from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from numpy.typing import NDArray

from tred_stages.chain import Chain
from tred_stages.detector.wires.geometry import COLLECTION, VIEWS
from tred_stages.resolve import Setup, resolve
from tred_stages.response.kernel import unfold
from tred_stages.settings.load import load_settings
from tred_stages.studies.context import Context, wire_settings

TAKES_INPUT = False

_NEIGHBOURS = 3  # wires that are compared: the nearest, and the next ones on one side
_DELAYS = np.arange(-1000, 1001) / 50  # µs
_SHOWN = (-17.0, 7.0)  # µs around the collection peak


def measure(context: Context) -> dict[str, Any]:
    """Each view's shaped current on the nearest wires, averaged over a pitch."""
    settings = wire_settings(context)
    setup = resolve(load_settings(settings))
    grid, file = setup.groups[0].grid, setup.settings.response.file
    same_grid = {"response.file": None, "response.tick": grid.tick, "response.plane": grid.plane}
    solved = _currents(resolve(load_settings(settings, same_grid)))
    result = {"tick_us": grid.tick, "solved": _described(solved, grid.tick), "file": None}
    if file is not None:
        given = _currents(setup)
        fits = [_best_delay(*pair, grid.tick) for pair in zip(solved, given, strict=True)]
        deviations, delays = (
            dict(zip(VIEWS, each, strict=True)) for each in zip(*fits, strict=True)
        )
        result["file"] = _described(given, grid.tick) | {
            "delay_us": delays,
            "deviation": deviations,
        }
    return result


def _currents(setup: Setup) -> NDArray[np.float64]:
    """The shaped currents [views, neighbours, ticks] in the first TPC, in electrons per µs."""
    tables = []
    for view in range(len(VIEWS)):
        group = next(n for n, group in enumerate(setup.groups) if view in group.planes)
        response = Chain.of(setup, torch.device("cpu")).branches[group].response
        mean = unfold(response.table, response.grid.sub_cells).mean(1) / response.grid.tick
        tables.append(mean[response.reach :][:_NEIGHBOURS].numpy())
    currents = np.zeros((len(tables), _NEIGHBOURS, max(table.shape[1] for table in tables)))
    for padded, table in zip(currents, tables, strict=True):
        padded[: len(table), : table.shape[1]] = table
    return currents


def _best_delay(
    solved: NDArray[np.float64], given: NDArray[np.float64], tick: float
) -> tuple[float, float]:
    """Delay the `solved` currents until they best match the `given` ones.

    Returns the largest difference that remains, relative to the peak, and the delay in µs.
    """

    def deviation(delay: float) -> float:
        ticks = np.arange(given.shape[1]) - delay / tick
        moved = [np.interp(ticks, np.arange(len(wire)), wire) for wire in solved]
        return float(np.abs(moved - given).max() / np.abs(given).max())

    return min((deviation(delay), delay) for delay in _DELAYS.tolist())


def _peak_tick(currents: NDArray[np.float64]) -> float:
    """Where the collection wire's pulse peaks: the top of a parabola through three ticks."""
    pulse = currents[COLLECTION, 0]
    top = int(pulse.argmax())
    before, at, after = pulse[top - 1 : top + 2]
    return float(top + (before - after) / (2 * (before - 2 * at + after)))


def _described(currents: NDArray[np.float64], tick: float) -> dict[str, Any]:
    return {
        "peak_us": (_peak_tick(currents) + 0.5) * tick,
        "currents": dict(zip(VIEWS, currents.round(7).tolist(), strict=True)),
    }


def draw(result: dict[str, Any], figure: Figure) -> None:
    """The currents; the file's are moved back by each plane's delay."""
    styles, file = {"solved": "-", "file": "--"}, result["file"]
    for axes, view in zip(figure.subplots(1, len(VIEWS)), VIEWS, strict=True):
        for name in filter(result.get, styles):
            zero = result["solved"]["peak_us"] + (file["delay_us"][view] if name == "file" else 0)
            for wire, current in enumerate(result[name]["currents"][view]):
                time = (np.arange(len(current)) + 0.5) * result["tick_us"] - zero
                axes.plot(time, current, f"C{wire}{styles[name]}", label=f"wire {wire}, {name}")
        title = f"plane {view}"
        if file:
            title += f": within {file['deviation'][view]:.1%} of the peak,\n"
            title += f"with the file moved {file['delay_us'][view]:.1f} µs earlier"
        axes.set(title=title, xlim=_SHOWN, xlabel="time from the collection peak, µs")
    figure.axes[0].set_ylabel("shaped current of one electron, 1/µs")
    figure.axes[-1].legend()
