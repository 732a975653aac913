"""What our HDF5 result files say about themselves. No torch here."""

from __future__ import annotations

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py

# These can change while the file stays as it is, so only the summary records them.
_OF_THE_RUN = ("output", "memory_gb", "device", "scan", "export")


def provenance(summary: Mapping[str, Any]) -> dict[str, str]:
    """The attributes that tell how a result was made."""
    settings = {name: v for name, v in summary["settings"].items() if name not in _OF_THE_RUN}
    if "cache" in settings:
        settings["cache"] = {"step": settings["cache"]["step"]}
    texts = {"settings": json.dumps(settings), "versions": json.dumps(summary["versions"])}
    return texts | {"key": summary["key"]}


def file_attribute(path: Path, name: str) -> str | None:
    """An attribute of an HDF5 file, if there is a readable one."""
    try:
        with h5py.File(path, "r") as file:
            return str(file.attrs[name])
    except (OSError, KeyError):
        return None
