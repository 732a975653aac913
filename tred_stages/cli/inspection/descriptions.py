"""Descriptions of inputs, of the files that settings name, and of config files."""

from pathlib import Path

import numpy as np

from tred_stages.cli.inspection import Facts, span
from tred_stages.formats.arrays import ArrayFile
from tred_stages.formats.census import Census
from tred_stages.formats.distortion import read_distortion
from tred_stages.formats.larndsim.channels import read_bad_channels
from tred_stages.formats.larndsim.layout import read_layout
from tred_stages.formats.larndsim.properties import read_properties, silence_notices
from tred_stages.formats.larndsim.response import GRID, MOST_VALUES, read_table
from tred_stages.formats.segments import SegmentFile
from tred_stages.resolve.survey import CLEAR_FIT, FIT, file_notices, other_readings, preset_shares
from tred_stages.settings import Settings
from tred_stages.settings.load import load_settings
from tred_stages.settings.schema import flatten


def config(path: Path) -> Facts:
    """Describe a config file: the settings that differ from the defaults, as they are read."""
    given, defaults = (
        flatten(s.model_dump(mode="json")) for s in (load_settings(path), Settings())
    )
    lines = {name: str(value) for name, value in given.items() if value != defaults[name]}
    return Facts("settings (YAML)", (lines or {"settings": "all defaults"}) | {"use": "--config"})


def pixel_response(path: Path) -> Facts:
    """Describe a response table's shape and grid. A bare table's integral tells its tick."""
    current, stated = read_table(path)
    lines = {"shape": "{} × {} sub-cells, {:,} ticks".format(*current.shape)}
    for setting, (*_, unit) in GRID.items():
        needed = f"not in the file: set response.{setting}"
        lines[setting] = f"{stated[setting]:g} {unit}" if setting in stated else needed
    total = current[0, 0].sum()
    if "tick" in stated:
        lines["integral"] = f"{total * stated['tick']:.4g} above the pad's centre"
    elif total > 0:
        lines["tick"] += f"; {1 / total:.3g} µs makes the integral 1"
    return Facts("pixel response", lines | {"use": "response.file"})


def distortion(path: Path) -> Facts:
    """Describe a distortion map."""
    file = read_distortion(path)
    lines = {
        axis: f"{span(nodes[0], nodes[-1], 'cm')}, {len(nodes):,} nodes"
        for axis, nodes in zip("xyz", file.nodes, strict=True)
    }
    lines["displacement"] = f"up to {np.linalg.norm(file.displacement, axis=-1).max():.4g} cm"
    field = file.field
    lines["field"] = "not in the file" if field is None else span(field.min(), field.max(), "kV/cm")
    return Facts(
        "distortion map (.npz)", lines | {"use": "transport.distortion_file"}, file.notices
    )


def channel_values(path: Path) -> Facts:
    """Describe a file of larnd-sim's thresholds, gains or pedestals."""
    values = ArrayFile(path).read("values", MOST_VALUES)
    lines = {"pixels": f"{values.size:,}"}
    if values.size:
        lines["values"] = f"{span(values.min(), values.max())}, in the file's unit"
    return Facts("values per channel (.npz)", lines)


def bad_channels(path: Path) -> Facts:
    """Describe larnd-sim's list of disabled channels."""
    file = read_bad_channels(path)
    lines = {"chips": f"{len(np.unique(file.addresses[:, :3], axis=0)):,}"}
    lines["channels"] = f"{len(file.addresses):,}"
    if file.on_all_chips:
        lines["All"] = ", ".join(map(str, file.on_all_chips))
    return Facts("bad channels", lines)


def properties(path: Path) -> Facts:
    """Describe larnd-sim's detector properties."""
    file = read_properties(path)
    lines = {"modules": str(len(file.modules))}
    for name, unit, values in (
        ("drift", "cm", [module.drift_length for module in file.modules if module.drift_length]),
        ("field", "kV/cm", [module.medium.field for module in file.modules]),
        ("lifetime", "µs", [module.medium.lifetime for module in file.modules]),
        ("threshold", "electrons", [module.electronics.threshold for module in file.modules]),
    ):
        lines[name] = span(min(values), max(values), unit) if values else "left to the layout"
    notices = [*file.notices, *silence_notices(path, file.assumed)]
    return Facts("larnd-sim detector properties", lines | {"use": "detector.properties"}, notices)


def layout(path: Path) -> Facts:
    """Describe larnd-sim's pixel layout."""
    file = read_layout(path)
    lines = {
        "pitch": f"{file.pitch:g} cm",
        "anodes": str(len(file.anodes)),
        **{f"anode {each.number}": f"at x = {each.centre[0]:g} cm" for each in file.anodes},
        **({"drift": f"{file.drift_length:g} cm"} if file.drift_length else {}),
        "tiles": str(sum(len(anode.tiles) for anode in file.anodes)),
        "pixels": "{} × {} (y × z) on an anode".format(*file.anodes[0].pixels),
        "use": "detector.layout",
    }
    return Facts("larnd-sim pixel layout", lines, file.notices)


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
    if census.rows > census.skipped:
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
