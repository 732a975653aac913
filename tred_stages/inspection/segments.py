"""The description of an input: events, extent, and the presets that contain it."""

from __future__ import annotations

from pathlib import Path

from tred_stages.formats.census import Census
from tred_stages.formats.segments import SegmentFile
from tred_stages.inspection.facts import Facts, span
from tred_stages.stages.survey import CLEAR_FIT, FIT, file_notices, other_readings, preset_shares


def segment_facts(path: Path) -> Facts:
    """Read and check all of a file of segments or deposits."""
    file, census = SegmentFile(path), Census()
    for part in file.slices():
        census.add(part)
    events = census.events
    lines = {"events": f"{len(events):,}"}
    lines["deposits" if file.table.deposits else "segments"] = f"{census.rows:,}"
    if census.rows:
        lines["events"] += f", numbered {events[0]}" + f" to {events[-1]}" * (len(events) > 1)
        if census.electrons:
            lines["electrons"] = f"{census.electrons:,.0f}"
        else:
            lines["energy"] = f"{census.energy:,.6g} MeV"
        if not file.table.deposits:
            lines["track"] = f"{census.track:,.6g} cm"
        for name, low, high in zip(("x", "y", "z", "t0"), census.low, census.high, strict=True):
            lines[name] = span(low, high, "µs" if name == "t0" else "cm")
    if len(points := census.points()):
        shares = preset_shares(points)
        held = [f"{name} {share:.0%}" for name, share in shares.items() if share >= 0.005]
        lines["presets"] = f"{', '.join(held)} of the energy" if held else "none holds any energy"
        best = next(iter(shares))
        guesses = [] if file.table.fixed_units else other_readings(points)
        lines["use"] = f"--detector {best}"
        if FIT < shares[best] <= CLEAR_FIT:
            fitting = " or ".join(name for name, share in shares.items() if share > FIT)
            lines["use"] = f"--detector {fitting}, if the file was made for it; none holds it all"
        if shares[best] <= FIT:
            lines["use"] = "; ".join(
                ["no preset fits: describe the detector in a config", *guesses]
            )
    return Facts(file.table.kind, lines, file_notices(file, census))
