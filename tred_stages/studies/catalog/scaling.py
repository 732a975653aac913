"""Time and memory at 1, 10 and 100 times the track length, and in a composed ND-LAr spill."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tred_stages.generate.spill import interactions, placed
from tred_stages.generate.tables import write_rows
from tred_stages.resolve import resolve
from tred_stages.settings.detector import DetectorSettings
from tred_stages.store.stages import MAIN_STAGES
from tred_stages.studies.context import Context
from tred_stages.studies.figure import error_bars
from tred_stages.studies.measure import spread
from tred_stages.studies.processes import run_stages, settings_file
from tred_stages.studies.workload import require_pixels, require_tracks

_SPILL_SEGMENTS, _IN_ONE_TPC = 56_000, 23_000
_QUICK_SHARE = 100


def measure(context: Context) -> dict[str, Any]:
    """Transport to readout through the stores, in a new process each time.

    100× is ten copies of 10×, and the spill is 100× as one event, so each ratio compares like
    with like.
    """
    setup = resolve(context.settings)
    require_pixels(setup, "scaling")
    settings = context.settings.model_copy(update={"detector": DetectorSettings(name="ndlar")})
    shrink = _QUICK_SHARE if context.quick else 1
    tenth = interactions(setup, context.input, _SPILL_SEGMENTS // shrink // 10)
    rows = placed(tenth * 10, resolve(settings).detector, _IN_ONE_TPC // shrink, settings.seed)
    spill = rows.copy()
    spill["event_id"] = 0
    cases = {"1": rows[: len(rows) // 100], "10": rows[: len(rows) // 10], "100": rows}
    cases["spill"] = spill

    config = settings_file(context.scratch / "settings.yaml", settings)
    files = {name: write_rows(context.scratch / f"{name}.h5", cases[name]) for name in cases}
    runs: dict[str, list[dict[str, Any]]] = {name: [] for name in cases}
    for repeat in range(context.repeats):
        for name, path in files.items():
            context.say(f"{_label(name)}, {len(cases[name]):,} segments, repeat {repeat + 1}")
            runs[name].append(run_stages(config, path, context.scratch / "response.zarr"))
            require_tracks(runs[name][-1]["ledger"]["track_cm"], context.input)
    points = {name: _point(each) for name, each in runs.items()}

    def ratios(above: str, below: str) -> dict[str, float]:
        return {
            part: points[above]["ms_per_cm"][part]["median"] / times["median"]
            for part, times in points[below]["ms_per_cm"].items()
        }

    return {
        "detector": "ndlar",
        "segments_in_one_tpc": _IN_ONE_TPC // shrink,
        "points": points,
        "time_per_cm_at_ten_times": ratios("100", "10"),
        "time_per_cm_in_a_spill": ratios("spill", "100"),
    }


def _point(runs: list[dict[str, Any]]) -> dict[str, Any]:
    ledger, stages = runs[0]["ledger"], [run["stages"] for run in runs]
    cm = ledger["track_cm"]

    def per_cm(names: tuple[str, ...], figure: str) -> list[float]:
        return [1000 * sum(each[name][figure] for name in names) / cm for each in stages]

    core = ("rasterize", "convolve")
    return {
        **{name: int(ledger.get(name, 0)) for name in ("events", "segments", "hits")},
        "track_cm": cm,
        "seconds": spread(np.array(per_cm(MAIN_STAGES[1:], "wall_s")) * cm / 1000),
        "ms_per_cm": {
            "all_stages": spread(per_cm(MAIN_STAGES[1:], "wall_s")),
            "rasterize_convolve": spread(per_cm(core, "compute_s")),
        },
        "stage_ms_per_cm": {name: spread(per_cm((name,), "wall_s")) for name in MAIN_STAGES[1:]},
        "peak_mb": spread(each["readout"]["peak_mb"] for each in stages),
        "stores_kb_per_cm": per_cm(core, "store_mb")[0],
    }


def _label(name: str) -> str:
    return f"{name}×" if name.isdecimal() else "composed spill"


def draw(result: dict[str, Any], figure: Figure) -> None:
    """Time per cm beside memory."""
    time, memory = figure.subplots(1, 2)
    points = list(result["points"].values())
    place = np.arange(len(points), dtype=float)
    parts = {"all_stages": "all stages, with disk", "rasterize_convolve": "rasterize + convolve"}
    series = [
        (time, place + shift, 0.4, [point["ms_per_cm"][name] for point in points], label, "%.2f")
        for (name, label), shift in zip(parts.items(), (-0.2, 0.2), strict=True)
    ]
    series.append((memory, place, 0.6, [point["peak_mb"] for point in points], "", "%.0f"))
    for axes, x, width, spreads, label, form in series:
        medians = [each["median"] for each in spreads]
        bars = axes.bar(x, medians, width, yerr=error_bars(spreads), capsize=3, label=label)
        axes.bar_label(bars, fmt=form, fontsize="small")
    names = [f"{_label(n)}\n{p['track_cm'] / 100:,.3g} m" for n, p in result["points"].items()]
    for axes, y in ((time, "time per cm of track (ms)"), (memory, "peak of the process (MB)")):
        axes.set_xticks(place, names)
        axes.set(xlabel="track length in ND-LAr", ylabel=y)
        axes.margins(y=0.2)
    time.legend()
