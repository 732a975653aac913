"""The description of a file of hits."""

from pathlib import Path

import numpy as np

from tred_stages.cli.inspection import Facts, span
from tred_stages.formats.hits.reader import read_hit_file


def hit_facts(path: Path) -> Facts:
    """Read and check all of a file that `compare` takes."""
    file = read_hit_file(path)
    lines = {"events": f"{len(np.unique(file.event)):,}", "hits": f"{len(file.t):,} rows"}
    if untimed := len(np.unique(file.event[~file.timed])):
        lines["events"] += f", of which {untimed:,} have no start time"
    if len(file.t):
        for name, unit in (("y", "cm"), ("z", "cm"), ("t", "µs"), ("charge", "electrons")):
            lines[name] = span(getattr(file, name).min(), getattr(file, name).max(), unit)
        lines["charge"] += f", median {np.median(file.charge):.6g}"
        if file.tpc is not None:
            lines["tpc"] = span(int(file.tpc.min()), int(file.tpc.max()))
        if file.field:
            lines["field"] = f"{file.field:g} kV/cm"
        if file.speed:
            lines["drift speed"] = f"{file.speed:.4g} cm/µs"
        lines["use"] = "tred-stages compare, with the settings of their detector"
    return Facts(file.kind, lines, file.notices)
