"""What a `packets.h5` says about itself. No torch here."""

from __future__ import annotations

import json
from pathlib import Path

from tred_stages.results.attributes import file_attribute

FORMAT_VERSION = 1  # of what we add to the LArPix format
PACKETS_FILE = "packets.h5"


def packets_keys(folder: Path) -> tuple[str | None, str | None]:
    """The keys of a result folder's packets and of the hits in them, if they can be read."""
    return file_attribute(folder / PACKETS_FILE, "key"), file_attribute(
        folder / PACKETS_FILE, "hits_key"
    )


def packet_notices(folder: Path) -> list[str]:
    """What the user should know about a result folder's packets, if it has any."""
    return list(json.loads(file_attribute(folder / PACKETS_FILE, "notices") or "[]"))
