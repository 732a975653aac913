"""How sources of settings give a scan: `scan: {NAME: [values]}`, or `scan.NAME` by itself."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from tred_stages.errors import InputError
from tred_stages.settings.schema import flatten

Scan = dict[str, list[Any]]

# These say where and how a run is made, and all points share one run.
_FIXED = ("inputs", "output", "scan", "memory_gb", "device", "cache.dir", "cache.keep")


def take_scan(values: dict[str, Any], where: str, check: Callable[[str, Any], Any]) -> Scan:
    """Remove one source's scan from its `values`, and pass each of its values through `check`."""
    whole = values.pop("scan", None) or {}
    if not isinstance(whole, Mapping):
        raise InputError(f"{where}scan: name a setting, as in scan.readout.threshold=[5000,7000]")
    dotted = [name for name in values if name.startswith("scan.")]
    given = flatten(whole) | {name.removeprefix("scan."): values.pop(name) for name in dotted}
    scan: Scan = {}
    for name, listed in given.items():
        if name in _FIXED or name.startswith("scan."):
            raise InputError(f"{where}scan: {name} is the same for all points of a scan")
        if isinstance(listed, str):
            listed = [text.strip() for text in listed.split(",")]
        if listed is not None and not (isinstance(listed, list | tuple) and listed):
            raise InputError(f"{where}scan: give {name} a list of values, not {listed!r}")
        scan[name] = [check(name, value) for value in listed or ()]
    return scan


def overlay_scan(earlier: Scan, given: Mapping[str, Any]) -> Scan:
    """The scan after one more source. A plain value there ends an earlier scan of its setting."""
    kept = {name: values for name, values in earlier.items() if name not in given}
    return {name: values for name, values in (kept | given["scan"]).items() if values}
