"""What a `packets.h5` says about itself. No torch here."""

from __future__ import annotations

import json
from pathlib import Path

import h5py

FORMAT_VERSION = 1  # of what we add to the LArPix format
PACKETS_FILE = "packets.h5"


def packets_keys(folder: Path) -> tuple[str | None, str | None]:
    """The keys of a result folder's packets and of the hits in them, if they can be read."""
    return _attribute(folder, "key"), _attribute(folder, "hits_key")


def packet_notices(folder: Path) -> list[str]:
    """What the user should know about a result folder's packets, if it has any."""
    return list(json.loads(_attribute(folder, "notices") or "[]"))


def _attribute(folder: Path, name: str) -> str | None:
    try:
        with h5py.File(folder / PACKETS_FILE, "r") as file:
            return str(file.attrs[name])
    except (OSError, KeyError):
        return None
