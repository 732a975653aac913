"""Descriptions of frames, and of Wire-Cell's files with the refusals and notices of a run."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from tred_stages.cli.inspection import Facts, span
from tred_stages.detector.model import Medium
from tred_stages.detector.wires.assembly import SHORTEST_DRIFT, assemble
from tred_stages.detector.wires.faces import CathodeUnknownError
from tred_stages.detector.wires.geometry import VIEWS
from tred_stages.errors import InputError
from tred_stages.formats.arrays import ArrayFile
from tred_stages.formats.wirecell.json_file import MICROSECOND
from tred_stages.formats.wirecell.noise import (
    amplifier_notices,
    is_by_group,
    read_group_spectra,
    read_spectra,
)
from tred_stages.formats.wirecell.response import read_wire_response
from tred_stages.formats.wirecell.wires import read_wires
from tred_stages.resolve import field_notices
from tred_stages.resolve.wires.responses import AnodeFile, solved
from tred_stages.settings import Settings


def geometry(path: Path) -> Facts:
    """Describe a wires file, and the settings that it needs."""
    file, needs = read_wires(path), []
    lines = {
        f"{n}s": f"{len(np.unique(getattr(file, n))):,}" for n in ("anode", "plane", "channel")
    }
    lines["wires"] = f"{len(file.plane):,}"
    for name, values in zip("xyz", file.ends.T.round(6) + 0.0, strict=True):
        lines[name] = span(values.min(), values.max(), "cm")
    try:
        detector = assemble(path.name, file)
        drifts = [round(tpc.high[0] - tpc.low[0], 2) for tpc in detector.tpcs]
        lines["TPCs"] = f"{len(drifts)}, with a drift of {span(min(drifts), max(drifts), 'cm')}"
    except CathodeUnknownError as error:
        detector, needs = assemble(path.name, file, SHORTEST_DRIFT), [str(error)]
    try:
        solved(Settings(), detector)
    except InputError as error:
        needs.append(str(error))
    return Facts("Wire-Cell wires", lines | {"use": "detector.wires"}, [*detector.notices, *needs])


def response(path: Path) -> Facts:
    """Describe a field response of Wire-Cell's."""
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


def noise(path: Path, entries: list[Any]) -> Facts:
    """Describe a file of noise spectra, whose JSON holds `entries`."""
    if is_by_group([entry for entry in entries if isinstance(entry, dict)]):
        return _coherent_noise(path)
    spectra = read_spectra(path)
    lines = {
        view: f"{len(each)} spectra, for wires of {span(each[0].length, each[-1].length, 'cm')}"
        for view, each in zip(VIEWS, spectra, strict=True)
    }
    lines["use"] = "continuous.noise_file"
    if times := [each.shaping for view in spectra for each in view if each.credible]:
        lines["use"] += f", with a response.shaping of {span(min(times), max(times), 'µs')}"
    return Facts("Wire-Cell noise spectra", lines, amplifier_notices(spectra))


def _coherent_noise(path: Path) -> Facts:
    groups = read_group_spectra(path)
    lines = {"spectra": f"{len(groups):,}", "use": "continuous.coherent_file"}
    if any(each.group is not None for each in groups):
        lines["use"] += ", with a continuous.coherent_groups_file"
    notices = amplifier_notices([[each.spectrum for each in groups]])
    return Facts("Wire-Cell spectra of groups of channels", lines, notices)


def frames(file: ArrayFile) -> Facts | None:
    """Describe a file that `tred-stages frame` wrote, in either format; None for other arrays."""
    if {"adc", "event", "sample0", "period"} <= set(file.names):
        (event,), (first,), (period,) = (
            _numbers(file, n, 1) for n in ("event", "sample0", "period")
        )
        window = _window(file, "adc", first * period, period)
        return Facts("tred-stages frame (.npz)", {f"event {event}": window})
    lines = {}
    for name in file.names:
        if found := re.fullmatch(r"frame_(.*)_(-?[0-9]+)", name):
            time, tick, first = _numbers(file, name.replace("frame", "tickinfo", 1), 3)
            clock = (time + first * tick) / MICROSECOND, tick / MICROSECOND
            lines[f"frame {found[2]}, tag {found[1]}"] = _window(file, name, *clock)
    return Facts("Wire-Cell frames", lines) if lines else None


def _numbers(file: ArrayFile, name: str, count: int) -> list[float]:
    if (values := file.read(name, count)).size < count:
        raise InputError(f"{file.path}: '{name}' holds {values.size} numbers, not {count}")
    return values.ravel().tolist()


def _window(file: ArrayFile, name: str, start: float, period: float) -> str:
    if len(shape := file.shape(name)) != 2:
        raise InputError(f"{file.path}: '{name}' has the shape {shape}, not (channels, samples)")
    return (
        f"{shape[0]:,} channels × {shape[1]:,} samples of {period:g} µs, "
        f"from {start:.15g} to {start + shape[1] * period:.15g} µs"
    )
