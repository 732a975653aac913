"""Descriptions of Wire-Cell's files, with the refusals and notices that a run would give."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from tred_stages.cli.inspection import Facts, span
from tred_stages.detector.model import Medium
from tred_stages.detector.wires.assembly import SHORTEST_DRIFT, assemble
from tred_stages.detector.wires.faces import CathodeUnknownError
from tred_stages.detector.wires.geometry import VIEWS
from tred_stages.errors import InputError
from tred_stages.formats.wirecell.noise import amplifier_notices, read_spectra
from tred_stages.formats.wirecell.response import read_wire_response
from tred_stages.formats.wirecell.wires import read_wires
from tred_stages.resolve import field_notices
from tred_stages.resolve.wires.responses import AnodeFile, solved
from tred_stages.settings import Settings


def geometry(path: Path) -> Facts:
    """Wires, and the settings that they need."""
    file, needs = read_wires(path), []
    lines = {
        f"{n}s": f"{len(np.unique(getattr(file, n))):,}" for n in ("anode", "plane", "channel")
    }
    lines["wires"] = f"{len(file.plane):,}"
    for name, values in zip("xyz", file.ends.T, strict=True):
        lines[name] = span(values.min(), values.max(), "cm")
    try:
        detector = assemble(path.name, file)
        drifts = [tpc.high[0] - tpc.low[0] for tpc in detector.tpcs]
        lines["TPCs"] = f"{len(drifts)}, with a drift of {span(min(drifts), max(drifts), 'cm')}"
    except CathodeUnknownError as error:
        detector, needs = assemble(path.name, file, SHORTEST_DRIFT), [str(error)]
    try:
        solved(Settings(), detector)
    except InputError as error:
        needs.append(str(error))
    return Facts("Wire-Cell wires", lines | {"use": "detector.wires"}, [*detector.notices, *needs])


def response(path: Path) -> Facts:
    """A field response."""
    file = read_wire_response(path)
    lines = {
        view: f"{2 * len(table) // cells} wires, {table.shape[1]:,} ticks"
        for view, table, cells in zip(VIEWS, file.tables, file.sub_cells, strict=True)
    }
    lines |= {"tick": f"{file.tick:g} µs", "plane": f"{file.plane:g} cm"}
    lines["speed"] = f"{file.speed:g} cm/µs"
    lines["arrival"] = (
        f"on {VIEWS[file.collector]} after {file.arrival:.4g} µs, as from "
        f"{file.plane_for(file.speed):.3g} cm"
    )
    notices = AnodeFile(path, file, file.plane, None).notices(file.speed)
    notices += field_notices([Medium()], [file.speed])
    return Facts("Wire-Cell field response", lines | {"use": "response.file"}, notices)


def noise(path: Path) -> Facts:
    """Noise spectra."""
    spectra = read_spectra(path)
    lines = {
        view: f"{len(each)} spectra, for wires of {span(each[0].length, each[-1].length, 'cm')}"
        for view, each in zip(VIEWS, spectra, strict=True)
    }
    lines["use"] = "continuous.noise_file"
    if times := [each.shaping for view in spectra for each in view if each.credible]:
        lines["use"] += f", with a response.shaping of {span(min(times), max(times), 'µs')}"
    return Facts("Wire-Cell noise spectra", lines, amplifier_notices(spectra))
