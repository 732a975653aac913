"""Fill in the report's template."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib import colormaps
from matplotlib.colors import to_hex

from tred_stages.files.writing import write_text
from tred_stages.plots.event import charge_range
from tred_stages.plots.particles import particle_colours
from tred_stages.plots.report.charts import light_charts, pixel_charts, wire_charts
from tred_stages.plots.scene import Array, ResultView, Scene
from tred_stages.plots.style import SEQUENTIAL, TRUE_COLOUR
from tred_stages.results.folder import packet_notices
from tred_stages.results.light import light_totals
from tred_stages.results.summary import loss_notices
from tred_stages.settings import Settings
from tred_stages.settings.schema import all_settings, flatten

_EVENTS_SHOWN = 4
_MOST_DRAWN = 6000  # hits, and segments, of one event
_FATES = {
    "ionized": "freed by all rows that were not skipped",
    "recombined": "lost to recombination",
    "outside": "escaped recombination, but outside every TPC",
    "attached": "lost to impurities on the way",
    "arrived": "reach an anode: the rest",
    "rasterized": "put on the grid",
    "induced": "on the electrodes; charge at an edge, or born near the anode, induces less",
    "in_hits": "in the readout, with noise",
}


def write_report(folder: Path, key: str = "") -> Path:
    """Write `report.html` into a result folder. `key` is that of the job that does so."""
    view = ResultView(folder)
    folder, scenes = view.folder, []
    if not view.wires:
        charts, events = pixel_charts(view)
        scenes = view.scenes([event for event, _ in events.most_common(_EVENTS_SHOWN)])
    else:
        charts = wire_charts(view)
    stages = view.summary["stages"]
    if view.has_light:
        totals = light_totals(folder)
        charts += light_charts(view, totals)
        stages = stages | totals.stages
    environment = Environment(
        loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined
    )
    page = environment.get_template("report.html").render(
        key=key,
        name=view.name,
        detector=view.detector.name,
        summary=view.summary,
        notices=[
            *view.summary["notices"],
            *loss_notices(view.summary),
            *packet_notices(folder),
            *view.notes,
        ],
        fates=_FATES,
        stages=stages,
        charts=charts,
        scenes=[_scene_data(scene) for scene in scenes],
        palette=[to_hex(colour) for colour in colormaps[SEQUENTIAL](np.linspace(0, 1, 32))],
        true_colour=TRUE_COLOUR,
        charge_name=view.charge_name,
        settings=_setting_rows(view),
    )
    # A file name may hold bytes that are no text.
    write_text(folder / "report.html", page.encode(errors="replace").decode())
    return folder / "report.html"


def _scene_data(scene: Scene) -> dict[str, Any]:
    def thinned(rows: Array) -> list[Any]:
        return rows[:: max(1, -(-len(rows) // _MOST_DRAWN))].round(1).tolist()

    legend, entries = particle_colours(scene.particles)
    hits = thinned(np.column_stack([scene.hits, scene.charge / 1000, entries]))
    label = f"Event {scene.event}: {len(scene.hits):,} hits"
    return {
        "label": label + f" ({len(hits):,} drawn)" * (len(hits) < len(scene.hits)),
        "hits": hits,
        "particles": legend,
        "segments": thinned(scene.segments),
        "outlines": scene.outlines.round(1).tolist(),
        "range": [round(end, 1) for end in charge_range(scene.charge)],
    }


def _setting_rows(view: ResultView) -> list[dict[str, str]]:
    """Each setting's value, and whether that is the user's, the detector's or the default."""
    defaults, known = flatten(Settings().model_dump(mode="json")), all_settings()
    parts = {"transport": "medium", "readout": "electronics"}
    rows = []
    for name, value in flatten(view.summary["settings"]).items():
        section, _, field = name.partition(".")
        origin = "default" if value == defaults[name] else "given"
        if value is None and section in parts:
            each = {getattr(getattr(t, parts[section]), field, None) for t in view.detector.tpcs}
            if None not in each:
                value, origin = sorted(each) if len(each) > 1 else each.pop(), "detector"
        text = value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
        about = (known[name].description or "").replace("`", "")
        rows.append({"name": name, "value": text, "origin": origin, "about": about})
    return rows
